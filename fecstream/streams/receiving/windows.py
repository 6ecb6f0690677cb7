"""Recovering a stream's lost frames from sliding-window repair."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fecstream.codec.window import MAX_WINDOW, Window, WindowDecoder
from fecstream.core import Job, Lane
from fecstream.packets import Packets
from fecstream.streams.events import ReceiverStats
from fecstream.streams.receiving.buffer import FrameBuffer, MemoryAccount
from fecstream.wire import table
from fecstream.wire.counters import Drop, drop
from fecstream.wire.header import Run
from fecstream.wire.table import POSITION, RECOVERED, Table

_SYMBOL_COST, _FRAME_COST = 256, 128  # what Python spends, beside the bytes
_INLINE_EQUATIONS, _INLINE_WINDOW = 2**19, 2**21  # bytes; each is about a millisecond's work
_LATENCIES_KEPT = 3


class _Repair(NamedTuple):
    window: Window
    number: int
    symbol: bytes


class WindowRecovery:
    """Takes one symbol to a job. A decoder exists only while recent windows have holes."""

    def __init__(
        self, seed: int, buffer: FrameBuffer, memory: MemoryAccount, stats: ReceiverStats
    ) -> None:
        self._seed, self._buffer, self._memory, self._stats = seed, buffer, memory, stats
        self._decoder: WindowDecoder | None = None
        self._repair: deque[_Repair] = deque()
        self._late: list[int] = []  # frames that came after equations that may involve them
        self._floor = self._end = self._old_end = self._decoder_cost = 0
        self._ages_at = -math.inf

    def oldest_needed(self, cursor: int) -> int:
        """The first position whose frame may yet help to recover another."""
        floor = max(self._floor, max(self._end, cursor) - 2 * MAX_WINDOW)
        return min(cursor, floor) if floor < self._end else cursor

    def note_window_frames(self, end: int) -> None:
        self._end = max(self._end, end)

    def note_arrival(self, frames: Table) -> None:
        if self._decoder and frames.item(0, POSITION) < (end := self._decoder.held.end):
            self._late += [at for at in frames[:, POSITION].tolist() if at < end]

    def add_repair(self, run: Run) -> None:
        window = Window(run.header.block, run.header.block + run.header.k)
        size = run.bodies.lengths.item(0)
        if not window.is_legal(size):
            drop(self._stats, Drop.MALFORMED, len(run.ids))
            return
        self.note_window_frames(window.end)
        # Windows only move forward, but their packets may be reordered.
        self._floor = max(self._floor, window.first - window.length)
        self._repair.extend(
            map(_Repair, itertools.repeat(window), run.ids.tolist(), run.bodies.to_list())
        )
        self._memory.charge(len(run.ids) * (size + _SYMBOL_COST))

    def poll_job(self, on_recovered: Callable[[Table], None]) -> Job[dict[int, bytes]] | None:
        """A step of decoding. Do it before polling again."""
        held = self._buffer
        while self._late:
            if (at := self._late.pop()) in held and self._decoder and at not in self._decoder:
                return self._job(self._decoder, [at], None, on_recovered)
        while self._repair:
            repair = self._repair.popleft()
            self._memory.charge(-len(repair.symbol) - _SYMBOL_COST)
            window = repair.window
            if held.next_hole(window.first) >= window.end:
                self._stats.packets_unneeded += 1
                if self._decoder and window.first >= self._decoder.held.end:
                    self._drop_decoder()
                continue
            # One that has slid past the window was misled by a stray packet.
            if self._decoder is None or window.end + MAX_WINDOW <= self._decoder.held.first:
                self._decoder = WindowDecoder(self._seed)
            self._decoder.forget_before(min(self._floor, window.first))
            new = [at for at in self._decoder.missing(window) if at in held]
            return self._job(self._decoder, new, repair, on_recovered)
        return None

    def expire(self, latency: float, now: float) -> None:
        """Let go of frames that are too old for any window."""
        if now >= self._ages_at:
            self._floor, self._old_end = max(self._floor, self._old_end), self._end
            self._ages_at = now + _LATENCIES_KEPT * latency
            if self._floor >= self._end:
                self._drop_decoder()

    def clear(self) -> bool:
        """Let go of everything. False if there was nothing."""
        had_some = self._floor < self._end or self._decoder is not None
        self._memory.charge(-sum(len(each.symbol) + _SYMBOL_COST for each in self._repair))
        self._repair.clear()
        self._floor = self._end
        self._drop_decoder()
        return had_some

    def _drop_decoder(self) -> None:
        self._memory.charge(-self._decoder_cost)
        self._decoder, self._decoder_cost, self._late = None, 0, []

    def _job(
        self,
        decoder: WindowDecoder,
        positions: list[int],
        repair: _Repair | None,
        on_recovered: Callable[[Table], None],
    ) -> Job[dict[int, bytes]]:
        held = self._buffer.read(min(positions, default=0), max(positions, default=-1) + 1)
        wanted = held[held[:, POSITION].searchsorted(positions)]
        source = table.symbols_of(wanted).to_list()

        def decode() -> dict[int, bytes]:
            solved = decoder.add_source(zip(positions, source, strict=True))
            return solved | decoder.add_repair(*repair) if repair else solved

        def done(solved: dict[int, bytes], now: float) -> None:
            cost = decoder.size + _FRAME_COST * decoder.frame_count
            self._memory.charge(cost - self._decoder_cost)
            self._decoder_cost = cost
            if solved:
                symbols = Packets.of([*solved.values()])
                recovered = table.locate(0, np.array([*solved], np.int64), symbols, RECOVERED)
                self._stats.symbols_recovered += len(recovered)
                on_recovered(recovered)

        # Frames that are older than the newest equation may each cost a pass over them all.
        passes = 1 + sum(at < decoder.held.end for at in positions)
        window_bytes = repair.window.length * len(repair.symbol) if repair else 0
        is_light = passes * decoder.equation_bytes <= _INLINE_EQUATIONS
        lane = Lane.INLINE if is_light and window_bytes <= _INLINE_WINDOW else Lane.CODING
        return Job(lane, decode, done)
