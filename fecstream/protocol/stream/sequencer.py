"""From one sender's frames, in any order, to its messages and gaps."""

from fecstream.protocol.counters import Drop, drop
from fecstream.protocol.sessions import Bookmark
from fecstream.protocol.stream.events import Datagram, Event, Gap, ReceiverStats
from fecstream.protocol.stream.frames import (
    FRAGMENT_MASK,
    FRAME,
    MORE,
    SEQUENCE_SHIFT,
    Fragments,
)


class Sequencer:
    """Moves a cursor over source positions. Nothing behind it is ever delivered again.

    Unordered delivery is the same walk, except that messages leave before the cursor gets there.
    """

    def __init__(
        self, sender: int, start: Bookmark, ordered: bool, events: list[Event], stats: ReceiverStats
    ) -> None:
        self.position, self.sequence = start.position, start.sequence
        self.joined_late = False
        """If so, what was sent before the first delivered message is no loss."""
        self._sender, self._ordered, self._events, self._stats = sender, ordered, events, stats
        # Frames ahead of the cursor. A message stands at its last frame; the others are None.
        self._ahead: dict[int, Datagram | None] = {}
        self._fragments: dict[int, Fragments] = {}  # by the position of the first

    @property
    def frontier(self) -> int:
        """The position after the furthest frame that is here."""
        return max(self._ahead, default=self.position - 1) + 1

    def add(self, positions: list[int], frames: list[bytes], recovered: bool) -> None:
        ahead, cursor, sender, unpack = self._ahead, self.position, self._sender, FRAME.unpack_from
        for position, frame in zip(positions, frames, strict=True):
            if position < cursor or position in ahead:
                continue
            label, length = unpack(frame) if len(frame) >= FRAME.size else (0, len(frame))
            data = frame[FRAME.size : FRAME.size + length]
            if len(data) != length or not frame:
                drop(self._stats, Drop.MALFORMED)
                continue
            message = Datagram(data, sender, label >> SEQUENCE_SHIFT, recovered)
            if fragment := label & FRAGMENT_MASK:
                ahead[position] = None
                if not (joined := self._join(position, fragment, message)):
                    continue
                position, message = joined
            ahead[position] = message
            if not self._ordered:
                self._deliver(message)
        self._advance()

    def skip_to(self, position: int) -> None:
        """Give up on whatever is missing before `position`."""
        if position <= self.position:
            return
        for stop in [*sorted(held for held in self._ahead if held < position), position]:
            if stop > self.position:
                if not self.joined_late:
                    self._stats.source_packets_due += stop - self.position
                    self._stats.source_packets_lost += stop - self.position
                self.position = stop
                self._advance()

    def account_through(self, sequence: int) -> None:
        """Report the undelivered messages before `sequence` as lost."""
        if sequence > self.sequence and not self.joined_late:
            self._events.append(Gap(self._sender, self.sequence, sequence - self.sequence))
            self._stats.messages_lost += sequence - self.sequence
        self.sequence = max(self.sequence, sequence)
        self.joined_late = False

    def forget_broken_messages(self) -> None:
        """Drop the fragments of each message in which the cursor has skipped one."""
        for first, fragments in list(self._fragments.items()):
            if first + len(fragments.parts) < self.position:
                del self._fragments[first]

    def _advance(self) -> None:
        ahead, position = self._ahead, self.position
        while position in ahead:
            message = ahead.pop(position)
            position += 1
            if message is None or message.sequence < self.sequence:
                continue
            if message.sequence > self.sequence or self.joined_late:
                self.account_through(message.sequence)
            self.sequence += 1
            if self._ordered:
                self._deliver(message)
        self._stats.source_packets_due += position - self.position
        self.position = position

    def _deliver(self, message: Datagram) -> None:
        self._events.append(message)
        self._stats.messages_received += 1
        self._stats.messages_recovered += message.recovered

    def _join(self, position: int, fragment: int, part: Datagram) -> tuple[int, Datagram] | None:
        """Add a fragment. If that completes its message, return it with its last position."""
        first = position - (fragment & ~MORE)
        fragments = self._fragments.setdefault(first, Fragments())
        data = fragments.add(fragment, part.data, part.recovered)
        if data is None:
            return None
        del self._fragments[first]
        whole = part._replace(data=data, recovered=fragments.recovered)
        return first + fragments.count - 1, whole
