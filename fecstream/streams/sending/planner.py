"""When a live stream's repair is due, and over which frames.

Two rules decide. Repair goes out evenly among the source, in the ratio that the present rate needs,
which mends most losses a few packets later. And at each frame's deadline, the repair sent since is
topped up to what that frame needs, which covers pauses, a falling rate and the last message.

A repair symbol costs a pass over its window. So at rates where the band code's blocks are as
frugal, the planner asks for those instead.
"""

import math
from collections import deque
from typing import NamedTuple

from fecstream.codec.errors import check_number
from fecstream.codec.window import Window, longest_window
from fecstream.rates import RateMeter
from fecstream.streams.sending.redundancy import LossModel

# As shares of the latency:
_DEADLINE = 0.9  # the rest is for timers, jitter and decoding
_TIMER_SLACK = 0.02
_WINDOW_SPAN = 2.0  # a longer window mends a little more, but an outage spoils it for longer
_BLOCK_DELAY = 0.7  # the rest is for coding a block and sending its repair

_LEAST_BLOCK, _LARGEST_BLOCK, _LARGEST_BLOCK_BYTES = 256, 4096, 2**23
# The extra repair, for each frame, at which blocks are taken up and are given up.
_BLOCKS_FROM, _BLOCKS_UNTIL = 0.02, 0.04


class Repair(NamedTuple):
    window: Window
    symbols: int


class Blocks(NamedTuple):
    size: int
    max_delay: float


class _Batch(NamedTuple):
    time: float
    first: int
    repair_before: int


class RepairPlanner:
    """Call `poll` and send its repair. Then send up to `room` frames, `note_source`, and repeat."""

    def __init__(self, latency: float, model: LossModel, frame_size: int) -> None:
        self.blocks: Blocks | None = None
        """If set, new frames should go in such blocks. Only `poll` changes it."""
        self._latency = check_number("latency", latency, 1e-4, 1e6)
        self._longest_window = longest_window(frame_size)
        self._largest_block = min(_LARGEST_BLOCK, _LARGEST_BLOCK_BYTES // frame_size)
        self._meter = RateMeter(_DEADLINE * latency)
        self._in_window: deque[_Batch] = deque()
        self._before_deadline: deque[_Batch] = deque()
        self._end = self._unpaid = self._repair_sent = 0
        self._credit, self._delay = 0.0, _DEADLINE * latency
        self.expect(model)

    def expect(self, model: LossModel, needs_blocks: bool = False) -> None:
        """Plan for this loss from now on, and for the frames whose deadline is yet to come."""
        self._model, self._needs_blocks = model, needs_blocks
        self._chosen_for: int | None = None  # the block size at which the code was last chosen

    def forget_before(self, position: int) -> None:
        """Earlier frames need no more repair."""
        for batches in self._in_window, self._before_deadline:
            while batches and (batches[1].first if len(batches) > 1 else self._end) <= position:
                batches.popleft()

    @property
    def room(self) -> int:
        """How many frames may go before the next `poll`."""
        return self.blocks.size if self.blocks else self._longest_window // 4 - self._unpaid

    @property
    def deadline(self) -> float:
        """When `poll` is due, if no frame comes first."""
        return self._before_deadline[0].time + self._delay if self._before_deadline else math.inf

    def note_source(self, first: int, count: int, now: float) -> None:
        """Learn that `count` frames were sent, at positions from `first` on."""
        self._meter.add(count, now)
        if self.blocks:
            return
        if first != self._end:
            self._in_window.clear()
            self._before_deadline.clear()
        batch = _Batch(now, first, self._repair_sent)
        self._in_window.append(batch)
        self._before_deadline.append(batch)
        self._end = first + count
        self._unpaid += count

    def poll(self, now: float, waiting: int = 0) -> Repair | None:
        """The repair to send now. `waiting` frames are queued, and will follow at once."""
        per_deadline = self._meter.count(now) + waiting
        self._choose_code(per_deadline)
        if self.blocks:
            return self.flush()
        if self._unpaid:
            self._credit += self._unpaid * self._window_ratio(per_deadline)
        self._unpaid = 0
        even = int(self._credit)
        self._credit -= even
        self._slide(now)
        due = now - self._delay + _TIMER_SLACK * self._latency
        return self._repair(max(even, self._top_up(due)))

    def flush(self) -> Repair | None:
        """All the repair that the frames so far still need, as before the stream's end."""
        self._unpaid = 0
        return self._repair(self._top_up(math.inf))

    def block_repair(self, k: int) -> int:
        """The repair for a block that closed with `k` frames."""
        return self._model.block_repair(k)

    def _window_ratio(self, per_deadline: int) -> float:
        frames = max(1, min(per_deadline, self._longest_window // 2))
        return self._model.repair_after(frames) / frames

    def _choose_code(self, per_deadline: int) -> None:
        size = min(int(per_deadline * _BLOCK_DELAY / _DEADLINE), self._largest_block)
        if self._chosen_for is not None and abs(size - self._chosen_for) <= self._chosen_for // 8:
            return
        self._chosen_for = size
        least = _LEAST_BLOCK // 2 if self.blocks else _LEAST_BLOCK
        extra = _BLOCKS_UNTIL if self.blocks else _BLOCKS_FROM
        allowed = self._window_ratio(per_deadline) + extra
        is_frugal = size >= least and self.block_repair(size) <= allowed * size
        delay = self._latency * _BLOCK_DELAY
        self.blocks = (
            Blocks(self._largest_block, delay) if is_frugal or self._needs_blocks else None
        )

    def _slide(self, now: float) -> None:
        oldest = now - _WINDOW_SPAN * self._latency
        while self._in_window and self._is_past(self._in_window[0], oldest, self._longest_window):
            self._in_window.popleft()

    def _top_up(self, due: float) -> int:
        """Retire the batches sent by `due`, or soon out of reach. Returns the repair they lack."""
        lacking, batches = 0, self._before_deadline
        while batches and self._is_past(batches[0], due, self._longest_window // 2):
            batch = batches.popleft()
            sent_since = self._repair_sent - batch.repair_before
            lacking = max(
                lacking, int(self._model.repair_after(self._end - batch.first)) - sent_since
            )
        return lacking

    def _is_past(self, batch: _Batch, time: float, frames: int) -> bool:
        return batch.time <= time or self._end - batch.first > frames

    def _repair(self, symbols: int) -> Repair | None:
        if not symbols or not self._in_window:
            return None
        self._repair_sent += symbols
        first = max(self._in_window[0].first, self._end - self._longest_window)
        return Repair(Window(first, self._end), symbols)
