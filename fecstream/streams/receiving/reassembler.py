"""From one sender's frames, in any order, to its messages and gaps."""

from collections import deque
from dataclasses import dataclass, field

from fecstream.streams.events import Gap, Messages, Output, ReceiverStats
from fecstream.streams.receiving.buffer import FrameBuffer
from fecstream.wire import table
from fecstream.wire.admission import Checkpoint
from fecstream.wire.frames import MAX_MESSAGE_SIZE, MORE
from fecstream.wire.table import FRAGMENT, ORIGIN, POSITION, RECOVERED, SEQUENCE, Table


class Reassembler:
    """Moves a cursor over a stream's positions. Nothing behind it is ever delivered again.

    Unless it is `ordered`, messages are delivered as they arrive, and the cursor only finds gaps.
    """

    def __init__(
        self,
        sender: int,
        start: Checkpoint,
        buffer: FrameBuffer,
        stats: ReceiverStats,
        ordered: bool,
    ) -> None:
        self.position, self.sequence = start.position, start.sequence
        self.joined_late = False
        """If so, what was sent before the first delivered message is no loss."""
        self.skipped_until = 0
        """The end of the last hole that was given up."""
        self._sender, self._buffer, self._stats, self._ordered = sender, buffer, stats, ordered
        self._at_cursor, self._on_arrival = _Joiner(sender), _Joiner(sender)
        self._arrived: deque[Table] = deque()  # to be delivered out of order
        self._given_up: Checkpoint | None = None

    def note_arrival(self, frames: Table) -> None:
        """They must stay in the buffer until `step` has no more to do."""
        if not self._ordered:
            step = self._buffer.frames_per_step
            self._arrived.extend(frames[n : n + step] for n in range(0, len(frames), step))

    def give_up(self, position: int, sequence: int = 0) -> None:
        """Wait no longer for frames before `position`, nor for messages before `sequence`."""
        earlier = self._given_up or Checkpoint()
        position, sequence = max(position, earlier.position), max(sequence, earlier.sequence)
        self._given_up = Checkpoint(position=position, sequence=sequence)

    def step(self, events: list[Output]) -> bool:
        """Add to `events` what a short step brings. False if there is no more to do."""
        if self._arrived:
            for run in self._on_arrival.join(self._arrived.popleft()):
                self._deliver(run, events)
            return True
        if (frames := self._buffer.read_run(self.position)) is not None:
            self._walk(frames, events)
            return True
        if self._given_up is None:
            return False
        if self.position < self._given_up.position:
            self._skip_hole(self._given_up.position)
            return True
        self._report_lost_before(self._given_up.sequence, events)
        self._at_cursor.forget_passed(self.position)
        self._on_arrival.forget_passed(self.position)
        self._given_up = None
        return False

    def _walk(self, frames: Table, events: list[Output]) -> None:
        for run in self._at_cursor.join(frames):
            if run.first < self.sequence:  # no honest sender goes back
                continue
            if run.first > self.sequence:
                self._report_lost_before(run.first, events)
            self.sequence, self.joined_late = run.end, False
            if self._ordered:
                self._deliver(run, events)
        self.position += len(frames)
        self._stats.source_packets_due += len(frames)
        self._at_cursor.forget_passed(self.position)

    def _skip_hole(self, limit: int) -> None:
        end = next(self._buffer.holes(self.position, limit)).stop
        if not self.joined_late:
            self._stats.source_packets_due += end - self.position
            self._stats.source_packets_lost += end - self.position
        self.position = self.skipped_until = end

    def _report_lost_before(self, sequence: int, events: list[Output]) -> None:
        if sequence > self.sequence and not self.joined_late:
            events.append(Gap(self._sender, self.sequence, sequence - self.sequence))
            self._stats.messages_lost += sequence - self.sequence
        self.sequence, self.joined_late = max(self.sequence, sequence), False

    def _deliver(self, run: Messages, events: list[Output]) -> None:
        events.append(run)
        self._stats.messages_received += len(run.data)
        self._stats.messages_recovered += len(run.recovered)


@dataclass(slots=True)
class _Fragments:
    """The parts of one split message that are here so far."""

    parts: dict[int, bytes] = field(default_factory=dict)
    count: int = 0
    """How many there are in all, once the last is here."""
    size: int = 0
    recovered: bool = False

    def add(self, fragment: int, part: bytes, recovered: bool) -> bytes | None:
        """Returns the message when `part` completes it."""
        self.size += len(part)
        if self.size > MAX_MESSAGE_SIZE:
            return None
        index = fragment & ~MORE
        self.parts[index] = part
        self.recovered |= recovered
        if not fragment & MORE:
            self.count = index + 1
        if len(self.parts) == self.count and max(self.parts) < self.count:
            return b"".join([self.parts[index] for index in range(self.count)])
        return None


class _Joiner:
    """Makes runs of messages out of frames, and keeps fragments until their message is whole."""

    def __init__(self, sender: int) -> None:
        self._sender = sender
        self._partial: dict[int, _Fragments] = {}  # by the position of the first fragment

    def join(self, frames: Table) -> list[Messages]:
        payloads, (is_plain, recovered) = table.payloads_of(frames), table.survey(frames)
        if is_plain:
            first = frames.item(0, SEQUENCE)
            return [Messages(self._sender, first, payloads, set(recovered.tolist()))]
        runs: list[Messages] = []
        for row, payload in zip(frames.tolist(), payloads, strict=True):
            message, is_recovered = self._complete(row, payload)
            if message is not None:
                if not runs or runs[-1].end != row[SEQUENCE]:
                    runs.append(Messages(self._sender, row[SEQUENCE]))
                runs[-1].append(message, is_recovered)
        return runs

    def forget_passed(self, cursor: int) -> None:
        """Drop the messages that lack a fragment behind the cursor."""
        for first, fragments in list(self._partial.items()) if self._partial else ():
            if first + len(fragments.parts) < cursor:
                del self._partial[first]

    def _complete(self, row: list[int], part: bytes) -> tuple[bytes | None, bool]:
        """The message that this frame completes, if any, and whether some of it was recovered."""
        fragment, is_recovered = row[FRAGMENT], row[ORIGIN] == RECOVERED
        if not fragment:
            return part, is_recovered
        first = row[POSITION] - (fragment & ~MORE)
        fragments = self._partial.get(first) or self._partial.setdefault(first, _Fragments())
        if (message := fragments.add(fragment, part, is_recovered)) is not None:
            del self._partial[first]
        return message, fragments.recovered
