"""From one sender's frames, in any order, to its messages and gaps."""

from collections.abc import Iterator

from fecstream.streams.events import Gap, Messages, Output, ReceiverStats
from fecstream.streams.frames import (
    FRAME,
    MORE,
    SEQUENCE_SHIFT,
    Fragments,
    Frames,
    parse,
    per_step,
)
from fecstream.wire.counters import Drop, drop
from fecstream.wire.sessions import Checkpoint

Steps = Iterator[None]
"""Work that is done as it is iterated. Each step is short, so a loop can run between them."""


class Sequencer:
    """Moves a cursor over source positions. Nothing behind it is ever delivered again."""

    def __init__(self, sender: int, start: Checkpoint, events: list[Output], stats: ReceiverStats):
        self.position, self.sequence = start.position, start.sequence
        self.joined_late = False
        """If so, what was sent before the first delivered message is no loss."""
        self.skipped_until = 0
        """The end of the last hole that was given up."""
        self._sender, self._events, self._stats = sender, events, stats
        self._ahead: Frames = {}
        self._recovered: set[int] = set()  # positions among them
        self._joining = (-1, Fragments())  # the split message at the cursor, by first position
        self._longest = FRAME.size  # among a sample of the frames

    @property
    def frontier(self) -> int:
        """The position after the furthest frame that is here."""
        return max(self._ahead, default=self.position - 1) + 1

    def add(self, new: Frames, recovered: bool) -> None:
        """Take frames that have not been added before. `advance` is due next."""
        if new and (min(new) < self.position or min(map(len, new.values())) < FRAME.size):
            drop(self._stats, Drop.MALFORMED, sum(len(each) < FRAME.size for each in new.values()))
            new = {
                at: each
                for at, each in new.items()
                if at >= self.position and len(each) >= FRAME.size
            }
        self._arrived(new, recovered)
        self._ahead.update(new)
        self._recovered.update(new if recovered else ())
        self._longest = max(self._longest, len(next(iter(new.values()), b"")))

    def advance(self, past: int = 0) -> Steps:
        """Move the cursor as far as it will go. What is missing before `past` is given up."""
        held = sorted(at for at in self._ahead if at < past) if past > self.position else []
        left = step = per_step(self._longest)
        for stop in *held, past:
            if stop > self.position:
                self._skip_hole(stop)
            while self.position in self._ahead:
                if not left:
                    yield
                    left = step
                left -= self._walk(left)

    def take_next(self, position: int, frames: list[bytes]) -> int:
        """Deliver `frames` for as long as each is the next message, whole. Returns their number."""
        if position != self.position or self._ahead or self.joined_late:
            return 0
        head, label, messages = FRAME.size, self.sequence << SEQUENCE_SHIFT, []
        for frame in frames:
            if len(frame) < head or FRAME.unpack_from(frame) != (label, len(frame) - head):
                break
            messages.append(frame[head:])
            label += 1 << SEQUENCE_SHIFT
        if count := len(messages):
            self._events.append(Messages(self._sender, self.sequence, messages, set()))
            self._stats.messages_received += count
            self.position += count
            self.sequence += count
            self._stats.source_packets_due += count
        return count

    def account_through(self, sequence: int) -> None:
        """Report the undelivered messages before `sequence` as lost."""
        if sequence > self.sequence and not self.joined_late:
            self._events.append(Gap(self._sender, self.sequence, sequence - self.sequence))
            self._stats.messages_lost += sequence - self.sequence
        self.sequence = max(self.sequence, sequence)
        self.joined_late = False

    def _skip_hole(self, end: int) -> None:
        if not self.joined_late:
            self._stats.source_packets_due += end - self.position
            self._stats.source_packets_lost += end - self.position
        self.position = self.skipped_until = end

    def _walk(self, most: int) -> int:
        """Walk over up to `most` frames that follow the cursor without a hole. Returns how many."""
        take, unpack, head = self._ahead.pop, FRAME.unpack_from, FRAME.size
        rebuilt, position = self._recovered, self.position
        run = Messages(self._sender, self.sequence)
        next_label, step = self.sequence << SEQUENCE_SHIFT, 1 << SEQUENCE_SHIFT
        end = position + most
        while position < end and (frame := take(position, None)):
            label, length = unpack(frame)
            if label == next_label and head + length <= len(frame):  # the next message, whole
                if position in rebuilt:
                    rebuilt.remove(position)
                    run.recovered.add(label >> SEQUENCE_SHIFT)
                run.data.append(frame[head : head + length])
                next_label += step
            else:
                run = self._step(run, position, frame)
                next_label = run.end << SEQUENCE_SHIFT
            position += 1
        self._pass(run)
        count, self.position = position - self.position, position
        self._stats.source_packets_due += count
        return count

    def _step(self, run: Messages, position: int, frame: bytes) -> Messages:
        """Walk over any frame. Returns `run`, or a new one if there is a gap."""
        sequence, fragment, data = parse(frame)
        is_recovered = position in self._recovered
        self._recovered.discard(position)
        if data is None:
            drop(self._stats, Drop.MALFORMED)
        elif fragment:
            if self._joining[0] != (first := position - (fragment & ~MORE)):
                self._joining = (first, Fragments())
            fragments = self._joining[1]
            data, is_recovered = fragments.add(fragment, data, is_recovered), fragments.recovered
        if data is None or sequence < run.end:
            return run
        if sequence > run.end:
            self._pass(run)
            self.account_through(sequence)
            run = Messages(self._sender, sequence)
        run.append(data, is_recovered)
        return run

    def _arrived(self, frames: Frames, recovered: bool) -> None:
        """In order, there is nothing to do until the cursor gets there."""

    def _pass(self, run: Messages) -> None:
        if run.data:
            self.sequence += len(run.data)
            self.joined_late = False
            self._passed(run)

    def _passed(self, run: Messages) -> None:
        self._deliver(run)

    def _deliver(self, run: Messages) -> None:
        self._events.append(run)
        self._stats.messages_received += len(run.data)
        self._stats.messages_recovered += len(run.recovered)


class UnorderedSequencer(Sequencer):
    """Delivers each message as it arrives. The cursor follows only to find the gaps."""

    def __init__(self, sender: int, start: Checkpoint, events: list[Output], stats: ReceiverStats):
        super().__init__(sender, start, events, stats)
        self._fragments: dict[int, Fragments] = {}  # by the position of the first

    def advance(self, past: int = 0) -> Steps:
        yield from super().advance(past)
        if not past:
            return
        for first, fragments in list(self._fragments.items()):
            if first + len(fragments.parts) < self.position:  # the cursor has skipped one
                del self._fragments[first]

    def _arrived(self, frames: Frames, recovered: bool) -> None:
        run = None
        for position, frame in frames.items():
            sequence, fragment, data = parse(frame)
            is_recovered = recovered
            if data is not None and fragment:
                fragments = self._fragments.setdefault(
                    first := position - (fragment & ~MORE), Fragments()
                )
                data, is_recovered = fragments.add(fragment, data, recovered), fragments.recovered
                if data is not None:
                    del self._fragments[first]
            if data is None:
                continue
            if run is None or sequence != run.end:
                if run:
                    self._deliver(run)
                run = Messages(self._sender, sequence)
            run.append(data, is_recovered)
        if run:
            self._deliver(run)

    def _passed(self, run: Messages) -> None:
        """They were delivered when they arrived."""
