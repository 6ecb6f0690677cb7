"""One sender's stream at a receiver: its frames, their recovery, and when to give up on them."""

import math
from collections import deque
from typing import Any, NamedTuple

from fecstream.core import Job
from fecstream.streams.config import ReceiverConfig
from fecstream.streams.events import Output, ReceiverStats
from fecstream.streams.receiving.blocks import BlockRecovery
from fecstream.streams.receiving.buffer import FrameBuffer, MemoryAccount
from fecstream.streams.receiving.origin import Origin
from fecstream.streams.receiving.reassembler import Reassembler
from fecstream.values import Address
from fecstream.wire import frames
from fecstream.wire.admission import Checkpoint
from fecstream.wire.counters import Drop, drop
from fecstream.wire.frames import MARK, Frames
from fecstream.wire.header import Kind, Run

MAX_OPEN_BLOCKS = 8192
LONG_SILENCE = 2.0
"""After this long without a packet, what has arrived is delivered. Idle senders send marks."""


class Milestone(NamedTuple):
    """At time `heard`, a packet showed that all for the positions before this one had been sent."""

    position: int
    sequence: int  # 0 unless a mark gave it
    heard: float


class IncomingStream:
    """Its methods only take note. What follows from them is done by `step`."""

    def __init__(
        self,
        first: Run,
        start: Checkpoint,
        config: ReceiverConfig,
        stats: ReceiverStats,
        total: MemoryAccount,
        listening_since: float,
    ) -> None:
        self.session, self.started = first.header.session, first.started
        self.origin = Origin(start)
        self.packets, self.last_heard = 0, listening_since
        self.max_wait = config.max_wait
        self.memory = MemoryAccount(total)
        self.is_closing = False
        self._stats = stats
        self._buffer = FrameBuffer(self.memory)
        self._blocks = BlockRecovery(self._buffer, self.memory, stats)
        self._reassembler = Reassembler(self.session, start, self._buffer, stats, config.ordered)
        # Until a packet gives the sender's age, and so tells a late join from a lost opening.
        self._listening_since = None if start.position else listening_since
        self._horizon = start.position  # of the latest milestone
        self._milestones: deque[Milestone] = deque(maxlen=MAX_OPEN_BLOCKS)
        self._rebuilt: set[int] = set()  # recent positions, whose packets may yet arrive
        self._ending: Milestone | None = None

    @property
    def has_ended(self) -> bool:
        return self._ending is not None and self._reassembler.position >= self._ending.position

    def add(self, run: Run, origin: Address, now: float) -> None:
        header = run.header
        self.origin.note(run, origin, now)
        self.packets += len(run.ids)
        self.last_heard = now
        if self._listening_since is not None and not header.k:
            is_older = header.age > 1000 * (now - self._listening_since)
            self._reassembler.joined_late = is_older and not self._reassembler.sequence
            self._listening_since = None
        if header.kind is Kind.STREAM_MARK:
            self._add_mark(run, now)
        else:
            self._note_milestone(header.block, 0, now)
            if header.k:
                self._blocks.add_repair(run, self._reassembler.position)
            else:
                self._add_source(run)

    def poll_job(self) -> Job[Any] | None:
        return self._blocks.poll_job(self._add_recovered)

    def step(self, events: list[Output]) -> bool:
        """Add to `events` what a short step brings. False if there is no more to do."""
        reassembler = self._reassembler
        if reassembler.step(events):
            return True
        self._blocks.retire(reassembler.position, self._horizon, reassembler.skipped_until)
        self._buffer.discard_before(self._blocks.oldest_needed(reassembler.position))
        if len(self._blocks) > MAX_OPEN_BLOCKS:
            self.give_up_oldest()
            return True
        if self.has_ended and not self.is_closing:
            self.close()
            return True
        return False

    def expire(self, now: float) -> None:
        """Give up on what later packets have overtaken for `max_wait`.

        The wait is measured between arrivals, so a pause at either end does not count as waiting.
        """
        is_silent = now - self.last_heard >= max(LONG_SILENCE, self.max_wait)
        clock = now if self._ending or is_silent else self.last_heard
        position = sequence = 0
        while self._milestones and clock - self._milestones[0].heard >= self.max_wait:
            position, reached, _ = self._milestones.popleft()
            sequence = max(sequence, reached)
        if position:
            self._rebuilt = {rebuilt for rebuilt in self._rebuilt if rebuilt >= position}
        if position := max(position, self._buffer.end if is_silent else 0):
            self._reassembler.give_up(position, sequence)

    def give_up_oldest(self) -> None:
        """Make room: stop waiting for the earliest positions."""
        self._reassembler.give_up(self._blocks.abandon_oldest(self._horizon) or self._buffer.end)

    def close(self) -> None:
        """Deliver all that is here, and report all that is known to be missing."""
        self.is_closing = True
        marks = [self._ending] if self._ending else self._milestones
        sequence = max((mark.sequence for mark in marks), default=0)
        self._reassembler.give_up(max(self._buffer.end, self._horizon), sequence)

    def release(self) -> Checkpoint:
        """After the last step of closing: free its memory, and say how far it got."""
        reassembler = self._reassembler
        self._blocks.retire(math.inf, self._horizon, reassembler.skipped_until)
        self._buffer.discard_before(self._buffer.end)
        return Checkpoint(
            self.has_ended, reassembler.position, reassembler.sequence, self.origin.marks
        )

    def _add_mark(self, run: Run, now: float) -> None:
        body = run.bodies[:1].to_list()[0]
        if len(body) < MARK.size:
            drop(self._stats, Drop.MALFORMED, len(run.ids))
            return
        sequence, ended = MARK.unpack_from(body)
        self._note_milestone(run.header.block, sequence, now)
        if ended:
            self._ending = Milestone(run.header.block, sequence, now)
        elif self._reassembler.joined_late:  # this is where we came in: later losses are real
            self._reassembler.give_up(run.header.block, sequence)

    def _note_milestone(self, position: int, sequence: int, now: float) -> None:
        if position > self._horizon:
            self._horizon = position
            self._milestones.append(Milestone(position, sequence, now))

    def _add_source(self, run: Run) -> None:
        arrived = frames.unpack(run.header.block, run.ids, run.bodies)
        new = self._buffer.unseen(arrived, self._reassembler.position)
        if len(new.positions) < len(run.ids):
            drop(self._stats, Drop.MALFORMED, len(run.ids) - len(arrived.positions))
            self._count_unwanted(arrived.positions, new.positions)
        if new.positions and self._blocks.add_source(run.header.block, new):
            self._buffer.add(new, recovered=False)
            self._reassembler.note_arrival(new.positions)

    def _add_recovered(self, recovered: Frames) -> None:
        new = self._buffer.unseen(recovered, self._reassembler.position)
        if new.positions:
            self._buffer.add(new, recovered=True)
            self._reassembler.note_arrival(new.positions)
        if not self._reassembler.joined_late:
            self._rebuilt.update(new.positions)
            self._stats.source_packets_lost += len(new.positions)

    def _count_unwanted(self, arrived: list[int], new: list[int]) -> None:
        unwanted = set(arrived).difference(new)
        late = sum(at in self._buffer.recovered or at not in self._buffer.labels for at in unwanted)
        drop(self._stats, Drop.LATE, late)
        drop(self._stats, Drop.DUPLICATE, len(arrived) - len(new) - late)
        overtaken = self._rebuilt & unwanted  # by their repair: the link did not lose them
        self._rebuilt -= overtaken
        self._stats.source_packets_lost -= len(overtaken)
