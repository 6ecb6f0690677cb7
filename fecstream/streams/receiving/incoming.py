"""One sender's stream at a receiver: its frames, their recovery, and when to give up on them."""

import math
import random
from collections.abc import Callable
from typing import Any

from fecstream.core import Job
from fecstream.streams import format
from fecstream.streams.config import ReceiverConfig
from fecstream.streams.events import End, Output, ReceiverStats
from fecstream.streams.format import MARK_LATENCY, NO_PROMISE, RESENT
from fecstream.streams.receiving.blocks import BlockRecovery
from fecstream.streams.receiving.buffer import FrameBuffer, MemoryAccount
from fecstream.streams.receiving.milestones import Milestone, Milestones
from fecstream.streams.receiving.origin import Origin
from fecstream.streams.receiving.reassembler import Reassembler
from fecstream.streams.receiving.reporting import Reporting
from fecstream.streams.receiving.windows import WindowRecovery
from fecstream.values import Address
from fecstream.wire import table
from fecstream.wire.admission import Checkpoint
from fecstream.wire.counters import Drop, drop
from fecstream.wire.frames import MARK
from fecstream.wire.header import Kind, Run
from fecstream.wire.table import LIVE, POSITION, RECOVERED, Table

MAX_OPEN_BLOCKS = 8192
LONG_SILENCE = 2.0
"""After this long without a packet, what has arrived is delivered. Idle senders send marks."""
_HOLD, _RESOLUTION = 0.975, 0.005  # of the latency; the rest is for the timer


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
        self._sequence_at_end = start.sequence
        self.reporting: Reporting | None = None
        self._stats, self._key, self._latency = stats, config.key, 0.0
        self._buffer = FrameBuffer(self.memory)
        self._blocks = BlockRecovery(self._buffer, self.memory, stats)
        self._windows = WindowRecovery(self.session, self._buffer, self.memory, stats)
        self._reassembler = Reassembler(self.session, start, self._buffer, stats, config.ordered)
        # Until a packet gives the sender's age, and so tells a late join from a lost opening.
        self._listening_since = None if start.position else listening_since
        self._horizon = start.position  # no block before it will get another packet
        self._milestones = Milestones(start.position)
        self._rebuilt: set[int] = set()  # recent positions, whose packets may yet arrive
        self._ending: Milestone | None = None

    @property
    def has_ended(self) -> bool:
        return self._ending is not None and self._reassembler.position >= self._ending.position

    @property
    def timeout(self) -> int:
        """The seconds of silence that its sender outlasts, if that is reliable, or else 0."""
        return self.reporting.status.timeout if self.reporting else 0

    @property
    def deadline(self) -> float:
        """When a report is due, or a message will have been held for the sender's latency."""
        due = self.reporting.reporter.deadline if self.reporting else math.inf
        cursor = self._reassembler
        if self._latency and (
            next_ := self._milestones.first_beyond(cursor.position, cursor.sequence)
        ):
            return min(due, next_.heard + self.max_wait)
        return due

    def start_reporting(self, room: Callable[[], int], chance: random.Random | None) -> Reporting:
        self.reporting = Reporting(
            self.session, self._key, self._buffer, self._reassembler, room, self._stats, chance
        )
        return self.reporting

    def add(self, run: Run, origin: Address, now: float) -> None:
        header = run.header
        self.origin.note(run, origin, now)
        self.packets += len(run.ids)
        self.last_heard = now
        if self.reporting:
            self.reporting.receive(run, origin, now)
        if self._listening_since is not None and not header.k:
            is_older = header.age > 1000 * (now - self._listening_since)
            self._reassembler.joined_late = is_older and not self._reassembler.sequence
            self._listening_since = None
        if header.kind is Kind.STREAM_MARK:
            self._add_mark(run, now)
            return
        if header.kind is not Kind.STREAM:
            self._add_live(run, now)
        else:
            self._pass(header.block, 0, now)
            if header.k:
                self._blocks.add_repair(run, self._reassembler.position)
            else:
                self._add_source(run)
        if self._latency:
            self._milestones.add(self._buffer.end, 0, now, _RESOLUTION * self._latency)

    def poll_job(self) -> Job[Any] | None:
        on_recovered = self._add_recovered
        decoding = self._blocks.poll_job(on_recovered) or self._windows.poll_job(on_recovered)
        return decoding or self._buffer.poll_job()

    def step(self, events: list[Output]) -> bool:
        """Add to `events` what a short step brings. False if there is no more to do."""
        reassembler = self._reassembler
        if reassembler.step(events):
            return True
        cursor = reassembler.position
        self._blocks.retire(cursor, self._horizon, reassembler.skipped_until)
        oldest_needed = self._windows.oldest_needed(self._blocks.oldest_needed(cursor))
        if self._buffer.discard_before(oldest_needed):
            return True
        if len(self._blocks) > MAX_OPEN_BLOCKS:
            self.give_up_oldest()
            return True
        if self.has_ended and not self.is_closing:
            self.close()
            return True
        return False

    def expire(self, now: float) -> None:
        """Give up on what later packets have overtaken for `max_wait`, unless it is promised.

        Without a latency, the wait is measured between arrivals, so that a pause at either end
        does not count as waiting.
        """
        is_silent = now - self.last_heard >= max(LONG_SILENCE, self.max_wait)
        clock = now if self._latency or self._ending or is_silent else self.last_heard
        before = self._milestones.overdue
        self._milestones.expire(self.max_wait, clock)
        position, sequence, _ = overdue = self._milestones.overdue
        if overdue is not before or len(self._rebuilt) > MAX_OPEN_BLOCKS:
            recent = max(position, self._reassembler.position - MAX_OPEN_BLOCKS)
            self._rebuilt = {rebuilt for rebuilt in self._rebuilt if rebuilt >= recent}
        position = max(position, self._buffer.end if is_silent else 0)
        if position > self._promised:
            position, sequence = self._promised, 0
        if position > self._reassembler.position or sequence > self._reassembler.sequence:
            self._reassembler.give_up(position, sequence)
        self._windows.expire(self.max_wait, now)

    def give_up_oldest(self) -> None:
        """Make room: let go of what serves only recovery, or else stop waiting for the earliest."""
        if self._windows.clear():
            return
        can_ask_instead = self.reporting and len(self._blocks)
        end = self._blocks.abandon_oldest(self._horizon) or self._buffer.end
        if not can_ask_instead:
            self._reassembler.give_up(end)

    def close(self) -> None:
        """Deliver all that is here, and report all that is known to be missing."""
        self.is_closing = True
        sequence = (self._ending or self._milestones.newest).sequence
        self._reassembler.give_up(max(self._buffer.end, self._horizon), sequence)

    def take_end(self) -> End | None:
        """None if it is no news, as when stale packets of a sender that has gone open it again."""
        before, self._sequence_at_end = self._sequence_at_end, self._reassembler.sequence
        is_news = self.has_ended or self._sequence_at_end > before
        return End(self.session, self.has_ended) if is_news else None

    def release(self) -> Checkpoint:
        """After the last step of closing: free its memory, and say how far it got."""
        reassembler = self._reassembler
        self._blocks.retire(math.inf, self._horizon, reassembler.skipped_until)
        self._windows.clear()
        while self._buffer.discard_before(self._buffer.end):
            pass
        return Checkpoint(
            self.has_ended, reassembler.position, reassembler.sequence, self.origin.marks
        )

    @property
    def _promised(self) -> int:
        """From here on, the sender will resend what is missing, however long that takes."""
        is_promised = not (self._latency or self._ending)
        return self.reporting.status.oldest if self.reporting and is_promised else NO_PROMISE

    def _learn_latency(self, field: int) -> None:
        if latency := format.latency_in(field):
            self._latency, self.max_wait = latency, _HOLD * latency

    def _add_mark(self, run: Run, now: float) -> None:
        body = run.bodies[:1].to_list()[0]
        if len(body) < MARK.size:
            drop(self._stats, Drop.MALFORMED, len(run.ids))
            return
        if len(body) >= MARK.size + MARK_LATENCY.size:
            self._learn_latency(*MARK_LATENCY.unpack_from(body, MARK.size))
        sequence, ended = MARK.unpack_from(body)
        self._pass(run.header.block, sequence, now)
        if ended:
            self._ending = Milestone(run.header.block, sequence, now)
        elif self._reassembler.joined_late and run.header.block <= self._promised:
            # This is where we came in: later losses are real.
            self._reassembler.give_up(run.header.block, sequence)

    def _pass(self, position: int, sequence: int, now: float) -> None:
        """The sender has finished with every block before `position`."""
        self._horizon = max(self._horizon, position)
        self._milestones.add(position, sequence, now, _RESOLUTION * self._latency)

    def _add_live(self, run: Run, now: float) -> None:
        header = run.header
        self._learn_latency(header.seed)
        if header.kind is Kind.WINDOW_REPAIR:
            self._windows.add_repair(run)
            self._milestones.add(header.block + header.k, 0, now, _RESOLUTION * self._latency)
        elif header.seed & RESENT:
            self._add_recovered(table.locate(header.block, run.ids, run.bodies, RECOVERED))
        else:
            self._pass(header.block, 0, now)
            self._add_source(run)
            self._windows.note_window_frames(self._buffer.end)

    def _add_source(self, run: Run) -> None:
        block, is_live = run.header.block, run.header.kind is Kind.LIVE_FRAME
        arrived = table.locate(block, run.ids, run.bodies, LIVE if is_live else block)
        new, longest = self._buffer.unseen(arrived, self._reassembler.position)
        if len(new) < len(run.ids):
            drop(self._stats, Drop.MALFORMED, len(run.ids) - len(arrived))
            self._count_unwanted(arrived[:, POSITION].tolist(), new[:, POSITION].tolist())
        if len(new) and (is_live or self._blocks.add_source(block, new, longest)):
            self._keep(new)

    def _add_recovered(self, recovered: Table) -> None:
        new, _ = self._buffer.unseen(recovered, self._reassembler.position)
        if len(new):
            self._keep(new)
        if not self._reassembler.joined_late:
            self._rebuilt.update(new[:, POSITION].tolist())
            self._stats.source_packets_lost += len(new)

    def _keep(self, new: Table) -> None:
        self._buffer.add(new)
        self._reassembler.note_arrival(new)
        self._windows.note_arrival(new)

    def _count_unwanted(self, arrived: list[int], new: list[int]) -> None:
        unwanted, buffer = set(arrived).difference(new), self._buffer
        late = sum(at not in buffer or buffer.was_recovered(at) for at in unwanted)
        drop(self._stats, Drop.LATE, late)
        drop(self._stats, Drop.DUPLICATE, len(arrived) - len(new) - late)
        overtaken = self._rebuilt & unwanted  # by their repair: the link did not lose them
        self._rebuilt -= overtaken
        self._stats.source_packets_lost -= len(overtaken)
