"""The frames that a receiver holds of one stream."""

import heapq
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass

from fecstream.core import Job, Lane
from fecstream.packets import Bytes
from fecstream.wire import table
from fecstream.wire.table import ORIGIN, POSITION, RECOVERED, Table

_FRAME_COST, _BATCH_COST = 96, 384  # what is spent on each, beside the frames' bytes
_MOST_PER_STEP, _BYTES_PER_STEP = 512, 2**20
_SPARE_ROWS = 8


@dataclass(slots=True)
class MemoryAccount:
    """The bytes that something holds. They count for its `parent` too."""

    parent: "MemoryAccount | None" = None
    used: int = 0

    def charge(self, size: int) -> None:
        self.used += size
        if self.parent:
            self.parent.used += size


class FrameBuffer:
    """Frames by position, however they came. They outlast their delivery, for codes to read.

    They are the rows `_first:_last` of a table, in order. Their bytes stay in the batches that
    they came in.
    """

    def __init__(self, memory: MemoryAccount) -> None:
        self.end = 0
        """The position after the furthest frame so far."""
        self.frames_per_step = _MOST_PER_STEP
        """How many can be read and joined in well under a millisecond."""
        self._memory, self._unneeded_before = memory, 0
        self._batches: list[tuple[int, int, Bytes]] = []  # a heap of (end, cost, bytes)
        self._table, self._first, self._last = table.empty(0), 0, 0
        self._make_room(0)

    def __contains__(self, position: int) -> bool:
        return self._next_held(position) == position

    def was_recovered(self, position: int) -> bool:
        """Of a frame that is here."""
        return bool(self._table.item(self._row_of(position), ORIGIN) == RECOVERED)

    def next_hole(self, start: int) -> int:
        """The first position from `start` on that has no frame."""
        positions, first = self._positions, self._row_of(start)
        ahead = range(self._last - first)
        return start + bisect_left(ahead, True, key=lambda n: positions[first + n] > start + n)

    def holes(self, start: int, end: int) -> Iterator[range]:
        while (first := self.next_hole(start)) < end:
            start = min(self._next_held(first) or end, end)
            yield range(first, start)

    def unseen(self, frames: Table, start: int) -> tuple[Table, int]:
        """Those from position `start` on that are not here, in order, and the longest's length."""
        return table.select_new(frames, self._table[self._first : self._last], start)

    def add(self, frames: Table) -> None:
        """Keep copies of some frames that are `unseen`. `frames` then points to the copies."""
        count, end = len(frames), frames.item(-1, POSITION) + 1
        if self._last + count > len(self._table):
            self._make_room(count)
        batch = table.insert(self._table[self._first :], self._last - self._first, frames)
        cost = len(batch) + _FRAME_COST * count + _BATCH_COST
        heapq.heappush(self._batches, (end, cost, batch))
        self._memory.charge(cost)
        self._last, self.end = self._last + count, max(self.end, end)
        self.frames_per_step = min(self.frames_per_step, _BYTES_PER_STEP * count // cost)

    def read(self, start: int, end: int) -> Table:
        """The frames at positions `start:end`. They are valid until the buffer next changes."""
        return self._table[self._row_of(start) : self._row_of(end)]

    def read_run(self, start: int) -> Table | None:
        """The frames from `start` up to the first hole, but no more than a step takes."""
        if start >= self.end or start not in self:
            return None
        return self.read(start, min(self.next_hole(start), start + self.frames_per_step))

    def discard_before(self, position: int) -> bool:
        """Free a step's worth of frames. True if there are more, for which `poll_job` has jobs.

        The bytes of frames that came together go together, so a few may stay for longer.
        """
        self._first = self._row_of(position)
        if len(self._table) > 8 * (self._last - self._first + _MOST_PER_STEP):
            self._make_room(0)
        self._unneeded_before, freed = 0, 0
        while self._batches and self._batches[0][0] <= position and not self._unneeded_before:
            freed += heapq.heappop(self._batches)[1]
            self._unneeded_before = position if freed >= _BYTES_PER_STEP else 0
        self._memory.charge(-freed)
        return bool(self._unneeded_before)

    def poll_job(self) -> Job[bool] | None:
        """Freeing thousands of batches takes milliseconds, so the loop gets turns in between."""
        if not (position := self._unneeded_before):
            return None
        return Job(Lane.INLINE, lambda: self.discard_before(position), lambda *_: None)

    def _row_of(self, position: int) -> int:
        return bisect_left(self._positions, position, self._first, self._last)

    def _next_held(self, start: int) -> int | None:
        row = self._row_of(start)
        return self._positions[row] if row < self._last else None

    def _make_room(self, count: int) -> None:
        """Move to a table that has room for `count` more frames, and as many again."""
        held = self._table[self._first : self._last]
        self._table = table.empty(2 * (len(held) + count) + _SPARE_ROWS)
        self._table[: len(held)], self._first, self._last = held, 0, len(held)
        self._positions = self._table[:, POSITION].data  # quicker than numpy for one item
