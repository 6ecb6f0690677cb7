"""The frames that a receiver holds of one stream."""

import heapq
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

from fecstream.core import Job, Lane
from fecstream.wire.frames import Frames

_FRAME_COST, _BATCH_COST = 224, 192  # what Python spends on each, beside the payloads
_MOST_PER_STEP, _BYTES_PER_STEP = 512, 2**20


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
    """Frames by position, however they came. They outlast their delivery, for codes to read."""

    def __init__(self, memory: MemoryAccount) -> None:
        self.labels: dict[int, int] = {}
        self.payloads: dict[int, bytes] = {}
        self.recovered: set[int] = set()
        self.end = 0
        """The position after the furthest frame so far."""
        self.frames_per_step = _MOST_PER_STEP
        """How many can be read and joined in well under a millisecond."""
        self._memory, self._unneeded_before = memory, 0
        self._batches: list[tuple[int, int, list[int]]] = []  # a heap of (end, cost, positions)

    def unseen(self, batch: Frames, start: int) -> Frames:
        """Those of `batch`, from position `start` on, that are not here. Each comes once."""
        positions = batch.positions
        is_ahead = min(positions, default=-1) >= max(start, self.end)
        if is_ahead and len(set(positions)) == len(positions):
            return batch
        new = {at: n for n, at in enumerate(positions) if at >= start and at not in self.labels}
        labels, payloads = batch.labels, batch.payloads
        return Frames(
            [*new], [labels[n] for n in new.values()], [payloads[n] for n in new.values()]
        )

    def add(self, batch: Frames, recovered: bool) -> None:
        """Keep some frames that are `unseen`."""
        positions, labels, payloads = batch
        self.labels.update(zip(positions, labels, strict=True))
        self.payloads.update(zip(positions, payloads, strict=True))
        if recovered:
            self.recovered.update(positions)
        end = max(positions) + 1
        cost = sum(map(len, payloads)) + _FRAME_COST * len(positions) + _BATCH_COST
        heapq.heappush(self._batches, (end, cost, positions))
        self._memory.charge(cost)
        self.end = max(self.end, end)
        self.frames_per_step = min(self.frames_per_step, _BYTES_PER_STEP * len(positions) // cost)

    def run_from(self, start: int) -> range:
        """The positions from `start` up to the first hole, but no more than a step takes."""
        ahead = range(start, min(start + self.frames_per_step, self.end))
        hole = next(itertools.filterfalse(self.labels.__contains__, ahead), ahead.stop)
        return range(start, hole)

    def read(self, positions: Iterable[int]) -> Frames:
        held = list(positions)
        labels, payloads = map(self.labels.__getitem__, held), map(self.payloads.__getitem__, held)
        return Frames(held, list(labels), list(payloads))

    def discard_before(self, position: int) -> bool:
        """Free a step's worth of frames. True if there are more, for which `poll_job` has jobs.

        Frames that came together go together, so a few may stay for longer.
        """
        self._unneeded_before, freed = 0, 0
        while self._batches and self._batches[0][0] <= position:
            if freed >= _BYTES_PER_STEP:
                self._unneeded_before = position
                return True
            _, cost, positions = heapq.heappop(self._batches)
            freed += cost
            for at in positions:
                del self.labels[at], self.payloads[at]
            self.recovered.difference_update(positions)
            self._memory.charge(-cost)
        return False

    def poll_job(self) -> Job[bool] | None:
        """Freeing thousands of frames takes milliseconds, so the loop gets its turns in between."""
        if not (position := self._unneeded_before):
            return None
        return Job(Lane.INLINE, lambda: self.discard_before(position), lambda *_: None)
