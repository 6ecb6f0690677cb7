"""One sender's stream at a receiver: its open blocks, and when to give up on them."""

import heapq
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

from fecstream.streams.events import ReceiverStats
from fecstream.streams.frames import MARK
from fecstream.streams.receiving.open_block import OpenBlock
from fecstream.streams.receiving.sequencer import Sequencer, Steps
from fecstream.wire.counters import Drop, drop
from fecstream.wire.header import MAX_BLOCK_SYMBOLS, Kind, Run

MAX_OPEN_BLOCKS = 8192
LONG_SILENCE = 2.0
"""After this long without a packet, what has arrived is delivered. Idle senders send marks."""


class Milestone(NamedTuple):
    """At time `heard`, a packet showed that all before `position` had been sent."""

    position: int
    sequence: int  # 0 unless a mark gave it
    heard: float


@dataclass(slots=True)
class Memory:
    """What the open blocks of all streams take, in bytes."""

    used: int = 0


class IncomingStream:
    def __init__(
        self,
        first: Run,
        sequencer: Sequencer,
        stats: ReceiverStats,
        total: Memory,
        listening_since: float,
    ) -> None:
        self.session, self.started = first.header.session, first.started
        self.sequencer = sequencer
        self.packets = 0
        self.memory = 0
        self.last_heard = listening_since
        self.horizon = sequencer.position
        """The furthest block heard of."""
        self._stats, self._total = stats, total
        # Until a packet gives the sender's age, and so tells a late join from a lost opening.
        self._listening_since = None if sequencer.position else listening_since
        self._blocks: dict[int, OpenBlock] = {}  # until the cursor has passed them
        self._starts: list[int] = []  # their positions, as a heap
        self._milestones: deque[Milestone] = deque(maxlen=MAX_OPEN_BLOCKS)
        self._rebuilt: set[int] = set()  # recent positions, whose packets may yet arrive
        self._ending: Milestone | None = None

    @property
    def has_ended(self) -> bool:
        return self._ending is not None and self.sequencer.position >= self._ending.position

    def add(self, run: Run, now: float) -> Generator[None, None, OpenBlock | None]:
        """Take in a run, in steps. Returns its block if that is now worth solving."""
        header = run.header
        self.packets += len(run.ids)
        self.last_heard = now
        if self._listening_since is not None and not header.k:
            listened_ms = 1000 * (now - self._listening_since)
            self.sequencer.joined_late = header.repair > listened_ms and not self.sequencer.sequence
            self._listening_since = None
        block = None
        if header.kind is Kind.STREAM_MARK:
            yield from self._add_mark(run, now)
        else:
            self._pass(header.block, 0, now)
            block = yield from self._add_symbols(run)
            yield from self.sequencer.advance()
        self._retire()
        if len(self._starts) > MAX_OPEN_BLOCKS:
            yield from self.give_up_oldest()
        return block

    def add_next(self, start: int, first_id: int, frames: list[bytes], now: float) -> int:
        """Do what `add` would with source, while it is simply the next. Returns the count taken."""
        block = self._blocks.get(start)
        is_plain = block.awaits_repair if block else len(self._starts) < MAX_OPEN_BLOCKS
        is_under_way = self._listening_since is None and self._ending is None
        if not (is_plain and is_under_way and first_id + len(frames) <= MAX_BLOCK_SYMBOLS):
            return 0
        if count := self.sequencer.take_next(start + first_id, frames):
            self.packets += count
            self.last_heard = now
            self._charge((block or self._open_block(start)).keep(start + first_id, frames[:count]))
            if block is None:
                self._pass(start, 0, now)
                self._retire()
        return count

    def collect(self, block: OpenBlock) -> Steps:
        """Deliver what solving `block` has recovered."""
        before = block.memory
        recovered = block.recover()
        self._charge(block.memory - before)
        were_lost = not self.sequencer.joined_late
        for frames in recovered:
            yield
            if were_lost:
                self._rebuilt.update(frames)
                self._stats.source_packets_lost += len(frames)
            self.sequencer.add(frames, recovered=True)
            yield from self.sequencer.advance()
        self._retire()

    def expire(self, now: float, max_wait: float) -> Steps:
        """Give up on what later packets have overtaken for `max_wait`.

        The wait is measured between arrivals, so a pause at either end does not count as waiting.
        """
        is_silent = now - self.last_heard >= max(LONG_SILENCE, max_wait)
        clock = now if self._ending or is_silent else self.last_heard
        position = sequence = 0
        while self._milestones and clock - self._milestones[0].heard >= max_wait:
            position, reached, _ = self._milestones.popleft()
            sequence = max(sequence, reached)
        if position:
            self._rebuilt = {rebuilt for rebuilt in self._rebuilt if rebuilt >= position}
        yield from self._skip_to(position, self.sequencer.frontier if is_silent else 0)
        if sequence:
            self.sequencer.account_through(sequence)

    def give_up_oldest(self) -> Steps:
        """Make room: stop waiting for the first open block."""
        start = self._starts[0]
        yield from self._skip_to(self._end_of_first() or self.sequencer.frontier)
        if self._starts and self._starts[0] == start:
            self._retire_first()

    def close(self) -> Steps:
        """Deliver all that is here, and report all that is known to be missing."""
        yield from self._skip_to(self.sequencer.frontier, self.horizon)
        while self._starts:
            self._retire_first()
        sequence = max((milestone.sequence for milestone in self._milestones), default=0)
        self.sequencer.account_through(self._ending.sequence if self._ending else sequence)

    def _add_mark(self, run: Run, now: float) -> Steps:
        body = run.bodies[:1].to_list()[0]
        if len(body) < MARK.size:
            drop(self._stats, Drop.MALFORMED, len(run.ids))
            return
        sequence, ended = MARK.unpack_from(body)
        self._pass(run.header.block, sequence, now)
        if ended:
            self._ending = Milestone(run.header.block, sequence, now)
        elif self.sequencer.joined_late:  # this is where we came in: later losses are real
            yield from self.sequencer.advance(past=run.header.block)
            self.sequencer.account_through(sequence)

    def _pass(self, position: int, sequence: int, now: float) -> None:
        if position > self.horizon:
            self.horizon = position
            self._milestones.append(Milestone(position, sequence, now))

    def _add_symbols(self, run: Run) -> Generator[None, None, OpenBlock | None]:
        start, k = run.header.block, run.header.k
        block = self._blocks.get(start)
        if block is None and start + (k or max(run.ids.tolist()) + 1) > self.sequencer.position:
            block = self._open_block(start)
        if block is None or block.is_finished:
            self._count_stragglers(run)
            return None
        before = block.memory
        if k:
            yield from block.add_repair(run)
        else:
            self.sequencer.add(block.add_source(run), recovered=False)
        self._charge(block.memory - before)
        return block if block.assembler and block.assembler.is_worth_solving else None

    def _open_block(self, start: int) -> OpenBlock:
        block = self._blocks[start] = OpenBlock(start, self._stats)
        heapq.heappush(self._starts, start)
        self._charge(block.memory)
        return block

    def _count_stragglers(self, run: Run) -> None:
        if run.header.k:
            self._stats.packets_unneeded += len(run.ids)
            return
        drop(self._stats, Drop.LATE, len(run.ids))
        overtaken = self._rebuilt.intersection((run.ids + run.header.block).tolist())
        self._rebuilt -= overtaken
        self._stats.source_packets_lost -= len(overtaken)

    def _charge(self, size: int) -> None:
        self.memory += size
        self._total.used += size

    def _skip_to(self, *positions: int) -> Steps:
        yield from self.sequencer.advance(past=max(positions))
        self._retire()

    def _retire(self) -> None:
        """Let go of the blocks that the cursor has passed."""
        while self._starts and 0 < self._end_of_first() <= self.sequencer.position:
            self._retire_first()

    def _retire_first(self) -> None:
        end = self._end_of_first()
        block = self._blocks.pop(heapq.heappop(self._starts))
        self._charge(-block.memory)
        block.close(end, self.sequencer.skipped_until)

    def _end_of_first(self) -> int:
        """Where the first open block ends at the latest, or 0 if it may still grow."""
        start = self._starts[0]
        if k := self._blocks[start].k:
            return start + k
        return min(self._starts[1:3], default=self.horizon if self.horizon > start else 0)
