"""One sender's stream at a receiver: its open blocks, and when to give up on them."""

import heapq
from collections import deque
from typing import NamedTuple

from fecstream.protocol.block import Block
from fecstream.protocol.counters import Drop, drop
from fecstream.protocol.stream.events import ReceiverStats
from fecstream.protocol.stream.frames import MARK, MAX_AGE_MS
from fecstream.protocol.stream.sequencer import Sequencer
from fecstream.protocol.wire import Kind, Run

MAX_OPEN_BLOCKS = 8192
LONG_SILENCE = 2.0
"""After this long without a packet, what has arrived is delivered. Idle senders send marks."""


class Milestone(NamedTuple):
    """At time `heard`, a packet showed that all before `position` had been sent."""

    position: int
    sequence: int  # 0 unless a mark gave it
    heard: float


class IncomingStream:
    def __init__(
        self, first: Run, sequencer: Sequencer, stats: ReceiverStats, listening_since: float
    ) -> None:
        self.session, self.started = first.header.session, first.started
        self.sequencer = sequencer
        self.packets = 0
        self.memory = 0
        self.last_heard = listening_since
        self.horizon = sequencer.position
        """The furthest block heard of."""
        self._stats = stats
        # Until a packet gives the sender's age, and so tells a late join from a lost opening.
        self._listening_since = None if sequencer.position else listening_since
        self._blocks: dict[int, Block] = {}
        self._finished: dict[int, int] = {}  # the k of whole blocks, until the cursor passes
        self._charges: dict[int, int] = {}
        self._starts: list[int] = []  # a heap, of both
        self._milestones: deque[Milestone] = deque(maxlen=MAX_OPEN_BLOCKS)
        self._rebuilt: set[int] = set()  # recent positions, whose packets may yet arrive
        self._ending: Milestone | None = None

    @property
    def has_ended(self) -> bool:
        return self._ending is not None and self.sequencer.position >= self._ending.position

    def add(self, run: Run, now: float) -> Block | None:
        """Take in a run. Returns its block if that is now worth solving."""
        header = run.header
        self.packets += len(run.ids)
        self.last_heard = now
        if self._listening_since is not None and not header.k:
            listened_ms = min(MAX_AGE_MS - 1, 1000 * (now - self._listening_since))
            self.sequencer.joined_late = header.repair > listened_ms and not self.sequencer.sequence
            self._listening_since = None
        block = None
        if header.kind is Kind.STREAM_MARK:
            self._add_mark(run, now)
        else:
            self._pass(Milestone(header.block, 0, now))
            block = self._add_symbols(run)
        self._retire()
        if len(self._starts) > MAX_OPEN_BLOCKS:
            self.give_up_oldest()
        return block

    def is_waiting_for(self, start: int, block: Block) -> bool:
        return self._blocks.get(start) is block

    def collect(self, start: int, block: Block) -> None:
        """Deliver what solving `block` has recovered."""
        self._charge(start, 2 * block.memory)
        if block.source is None:
            return
        missing = [index for index in range(len(block.source)) if index not in block.ids]
        positions = [start + index for index in missing]
        if not self.sequencer.joined_late:
            self._rebuilt.update(positions)
            self._stats.source_packets_lost += len(missing)
        frames = [block.source[index].tobytes() for index in missing]
        self.sequencer.add(positions, frames, recovered=True)
        self._finish(start)
        self._retire()

    def expire(self, now: float, max_wait: float) -> None:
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
        self._skip_to(position, self.sequencer.frontier if is_silent else 0)
        if sequence:
            self.sequencer.account_through(sequence)

    def give_up_oldest(self) -> None:
        """Make room: stop waiting for the first open block."""
        start = self._starts[0]
        self._skip_to(self._end_of_first() or self.sequencer.frontier)
        if self._starts and self._starts[0] == start:
            self._retire_first()

    def close(self) -> None:
        """Deliver all that is here, and report all that is known to be missing."""
        self._skip_to(self.sequencer.frontier, self.horizon)
        while self._starts:
            self._retire_first()
        sequence = max((milestone.sequence for milestone in self._milestones), default=0)
        self.sequencer.account_through(self._ending.sequence if self._ending else sequence)

    def _add_mark(self, run: Run, now: float) -> None:
        body = run.bodies[:1].to_list()[0]
        if len(body) < MARK.size:
            drop(self._stats, Drop.MALFORMED, len(run.ids))
            return
        sequence, ended = MARK.unpack_from(body)
        milestone = Milestone(run.header.block, sequence, now)
        self._pass(milestone)
        if ended:
            self._ending = milestone

    def _pass(self, milestone: Milestone) -> None:
        if milestone.position > self.horizon:
            self.horizon = milestone.position
            self._milestones.append(milestone)

    def _add_symbols(self, run: Run) -> Block | None:
        start, k = run.header.block, run.header.k
        if (block := self._blocks.get(start)) is None:
            end = start + (k or int(run.ids.max()) + 1)
            if start in self._finished or end <= self.sequencer.position:
                self._count_stragglers(run)
                return None
            block = self._blocks[start] = Block(self._stats)
            heapq.heappush(self._starts, start)
        if (chunk := block.add(run)) is None:
            return None
        # A source symbol is held twice: in its block, and as a message.
        self._charge(start, 2 * block.memory)
        if not k:
            self.sequencer.add((chunk.ids + start).tolist(), chunk.symbols.to_list(), False)
        if block.is_intact:
            self._stats.packets_unneeded += len(chunk.ids) if k else 0
            self._finish(start)
            return None
        return block if block.is_worth_solving else None

    def _count_stragglers(self, run: Run) -> None:
        if run.header.k:
            self._stats.packets_unneeded += len(run.ids)
            return
        drop(self._stats, Drop.LATE, len(run.ids))
        overtaken = self._rebuilt.intersection((run.ids + run.header.block).tolist())
        self._rebuilt -= overtaken
        self._stats.source_packets_lost -= len(overtaken)

    def _charge(self, start: int, memory: int) -> None:
        self.memory += memory - self._charges.get(start, 0)
        self._charges[start] = memory

    def _finish(self, start: int) -> None:
        block = self._blocks.pop(start)
        assert block.shape is not None
        block.count_as_finished()
        self._finished[start] = block.shape.k

    def _skip_to(self, *positions: int) -> None:
        self.sequencer.skip_to(max(positions))
        self.sequencer.forget_broken_messages()
        self._retire()

    def _retire(self) -> None:
        """Let go of the blocks that the cursor has passed."""
        while self._starts and 0 < self._end_of_first() <= self.sequencer.position:
            self._retire_first()

    def _retire_first(self) -> None:
        end = self._end_of_first()
        start = heapq.heappop(self._starts)
        self.memory -= self._charges.pop(start, 0)
        if self._finished.pop(start, 0):
            return
        block = self._blocks.pop(start)
        # With all its repair lost, a block is known to be whole only by where the next begins.
        if block.shape is None and len(block.ids) == end - start:
            self._stats.blocks_intact += 1
        else:
            self._stats.blocks_failed += 1

    def _end_of_first(self) -> int:
        """Where the first open block ends at the latest, or 0 if it may still grow."""
        start = self._starts[0]
        if start in self._finished:
            return start + self._finished[start]
        if shape := self._blocks[start].shape:
            return start + shape.k
        return min(self._starts[1:3], default=self.horizon if self.horizon > start else 0)
