"""From one sender's frames, in any order, to its messages and gaps."""

from collections import deque
from dataclasses import dataclass, field

from fecstream.streams.events import Gap, Messages, Output, ReceiverStats
from fecstream.streams.receiving.buffer import FrameBuffer
from fecstream.wire.admission import Checkpoint
from fecstream.wire.frames import (
    FRAGMENT_MASK,
    MAX_MESSAGE_SIZE,
    MORE,
    SEQUENCE_SHIFT,
    Frames,
    whole_labels,
)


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
        self._at_cursor, self._on_arrival = _Joiner(sender, buffer), _Joiner(sender, buffer)
        self._arrived: deque[list[int]] = deque()  # positions, to be delivered out of order
        self._given_up: Checkpoint | None = None
        self._stops: list[int] = []  # where the holes that are given up may end, the next one last

    def note_arrival(self, positions: list[int]) -> None:
        if not self._ordered:
            step = self._buffer.frames_per_step
            firsts = range(0, len(positions), step)
            self._arrived.extend(positions[first : first + step] for first in firsts)

    def give_up(self, position: int, sequence: int = 0) -> None:
        """Wait no longer for frames before `position`, nor for messages before `sequence`."""
        earlier = self._given_up or Checkpoint()
        position, sequence = max(position, earlier.position), max(sequence, earlier.sequence)
        self._given_up = Checkpoint(position=position, sequence=sequence)

    def step(self, events: list[Output]) -> bool:
        """Add to `events` what a short step brings. False if there is no more to do."""
        if self._arrived:
            for run in self._on_arrival.join(self._buffer.read(self._arrived.popleft())):
                self._deliver(run, events)
            return True
        if positions := self._buffer.run_from(self.position):
            self._walk(positions, events)
            return True
        if self._given_up is None:
            return False
        if self.position < self._given_up.position:
            self._skip_hole(self._given_up.position)
            return True
        self._report_lost_before(self._given_up.sequence, events)
        self._at_cursor.forget_passed(self.position)
        self._on_arrival.forget_passed(self.position)
        self._given_up, self._stops = None, []
        return False

    def _walk(self, positions: range, events: list[Output]) -> None:
        for run in self._at_cursor.join(self._buffer.read(positions)):
            if run.first < self.sequence:  # no honest sender goes back
                continue
            if run.first > self.sequence:
                self._report_lost_before(run.first, events)
            self.sequence, self.joined_late = run.end, False
            if self._ordered:
                self._deliver(run, events)
        self.position = positions.stop
        self._stats.source_packets_due += len(positions)
        self._at_cursor.forget_passed(self.position)

    def _skip_hole(self, limit: int) -> None:
        while self._stops and self._stops[-1] <= self.position:
            self._stops.pop()
        if not self._stops:
            held = (at for at in self._buffer.labels if self.position < at < limit)
            self._stops = [limit, *sorted(held, reverse=True)]
        end = self._stops.pop()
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

    def __init__(self, sender: int, buffer: FrameBuffer) -> None:
        self._sender, self._recovered = sender, buffer.recovered
        self._partial: dict[int, _Fragments] = {}  # by the position of the first fragment

    def join(self, frames: Frames) -> list[Messages]:
        positions, labels, payloads = frames
        first = labels[0] >> SEQUENCE_SHIFT
        if labels == [*whole_labels(first, len(labels))]:
            rebuilt = self._recovered and self._recovered.intersection(positions)
            if not rebuilt:
                return [Messages(self._sender, first, payloads, set())]
            sequences = {n for n, at in enumerate(positions, first) if at in rebuilt}
            return [Messages(self._sender, first, payloads, sequences)]
        runs: list[Messages] = []
        for position, label, payload in zip(*frames, strict=True):
            message, is_recovered = self._complete(position, label & FRAGMENT_MASK, payload)
            if message is not None:
                if not runs or runs[-1].end != label >> SEQUENCE_SHIFT:
                    runs.append(Messages(self._sender, label >> SEQUENCE_SHIFT))
                runs[-1].append(message, is_recovered)
        return runs

    def forget_passed(self, cursor: int) -> None:
        """Drop the messages that lack a fragment behind the cursor."""
        for first, fragments in list(self._partial.items()) if self._partial else ():
            if first + len(fragments.parts) < cursor:
                del self._partial[first]

    def _complete(self, position: int, fragment: int, part: bytes) -> tuple[bytes | None, bool]:
        """The message that this frame completes, if any, and whether some of it was recovered."""
        if not fragment:
            return part, position in self._recovered
        first = position - (fragment & ~MORE)
        fragments = self._partial.get(first) or self._partial.setdefault(first, _Fragments())
        if (message := fragments.add(fragment, part, position in self._recovered)) is not None:
            del self._partial[first]
        return message, fragments.recovered
