"""What a stream's sender makes of reports: its rate, its repair, and what to send again."""

import math
import random
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fecstream.core import Transmit
from fecstream.errors import NetworkError
from fecstream.feedback.loss import Loss
from fecstream.feedback.sender import Feedback, Heard
from fecstream.streams.config import SenderConfig
from fecstream.streams.events import SenderStats
from fecstream.streams.format import (
    MAX_ROOM,
    MAX_TIMEOUT,
    NO_PROMISE,
    ReceiverProgress,
    Status,
)
from fecstream.streams.sending.audience import Audience
from fecstream.streams.sending.coding import Coder, Path
from fecstream.streams.sending.floor import RateFloor
from fecstream.streams.sending.redundancy import LossModel
from fecstream.streams.sending.requests import RequestPolicy
from fecstream.streams.sending.resending import Round, SentFrames
from fecstream.values import Address
from fecstream.wire.counters import Drop, PacketStats, drop
from fecstream.wire.header import Run
from fecstream.wire.objects import measure
from fecstream.wire.packer import Packer
from fecstream.wire.protection import MAX_LOSS

_PATIENCE = 3.0  # with a silent receiver, unless the stream is reliable
_LONGEST_KEPT = 5.0
_LONGEST_UNANSWERED_END = 3.0  # a receiver that has the end may have closed
_SHORTEST_GAP, _LONGEST_GAP = 0.005, 0.025  # between probes, while answers are awaited
_LOSSY, _ROOM_PER_PROBE = 0.02, 5000
_REMEMBERED_PROBES = 2**13
_MOST_RESENT = 2**16  # bytes at a time, since scattered frames are looked up one by one
# As shares of the latency:
_WINDOW_SETTLES = 0.5
_LONGEST_ENDING = 1.5

_NO_REPAIR = LossModel(0.0)


class _Probed(NamedTuple):
    at: float
    settled: int


class Control:
    """All of a sender's packets leave by its `poll_transmit`."""

    def __init__(
        self,
        config: SenderConfig,
        packer: Packer,
        coder: Coder,
        stats: SenderStats,
        now: float,
        is_group: bool,
    ) -> None:
        self.config, self._coder, self._stats = config, coder, stats
        self.report_stats = PacketStats()
        self.is_waiting = config.reliable
        """Set while the sender has more to do, but must hear from receivers first."""
        self._feedback = Feedback(
            packer,
            self.report_stats,
            now,
            packet_size=config.packet_size,
            min_rate=config.min_rate or 0,
            timeout=config.timeout,
            expected=20 if is_group else 1,
            is_live=True,
            chance=random.Random(packer.session),
        )
        self._sent = SentFrames(coder.end)
        self._audience = Audience(
            config.timeout if config.reliable else _PATIENCE, config.min_rate or 0
        )
        self._offset_at_probe = self._source_bytes = 0
        self._overhead = packer.overhead
        self._probes: dict[int, _Probed] = {}
        self._settled, self._rate = coder.end, self._feedback.rate
        self._measured: LossModel | None = None
        self._is_on_request = self._is_resend_due = self._is_held_back = self._must_wait = False
        self._floor, self._requests = RateFloor(now), RequestPolicy()
        self._timeout = math.ceil(min(config.timeout, MAX_TIMEOUT)) if config.reliable else 0
        self._ended_at: float | None = None
        self._started = self._waiting_since = self._last_frame_at = now
        self._probed_at = self._next_review = -math.inf
        coder.follow(Path(needs_blocks=True))

    @property
    def rate(self) -> float:
        """With no reports, only a sender that the path was holding back keeps to its last rate.

        A receiver that is silent for a moment may only be busy, so it is not flooded either.
        """
        is_paced = self._audience or self._is_held_back
        return min(self._rate if is_paced else self._feedback.rate, self.config.rate)

    @property
    def deadline(self) -> float:
        resend = math.inf if self._is_resend_due else self._sent.next_due
        return min(self._feedback.deadline, self._next_probe, resend)

    @property
    def credit(self) -> float:
        """The room that new frames may take."""
        if not self._audience:
            return 0 if self.config.reliable else math.inf
        return 0 if self._must_wait else self._audience.limit - self._sent.offset

    def may_end(self, now: float) -> bool:
        """Has every frame arrived, as far as waiting can bring that about?"""
        if not self._audience:
            return not self.config.reliable
        latency = self.config.latency or math.inf
        return not self._sent or now > self._last_frame_at + _LONGEST_ENDING * latency

    def note_end(self, now: float) -> None:
        self._ended_at = now

    def must_repeat_end(self, now: float) -> bool:
        """A receiver of a reliable stream leaves the audience by acknowledging the end."""
        if self._ended_at is None or not (self.config.reliable and self._audience):
            return False
        return now < self._ended_at + min(self.config.timeout, _LONGEST_UNANSWERED_END)

    def note_frames(self, labels: Sequence[int], payloads: list[bytes], now: float) -> None:
        if not self._sent and not self.is_waiting:
            self._waiting_since = now
        self._sent.add(labels, payloads, now)
        self._source_bytes += measure(payloads)[0] + self._overhead * len(payloads)
        self._last_frame_at = now

    def note_drained(self, now: float) -> None:
        """All that the coder has made has left."""
        latency, blocks = self.config.latency, self._coder.blocks
        if self._is_on_request:
            self._settled = self._sent.end
        elif latency:
            self._settled = min(blocks.position, self._sent.end_at(now - _WINDOW_SETTLES * latency))
        else:
            self._settled = blocks.position

    def tick(self, now: float) -> None:
        if now >= self._next_probe:
            self._probed_at = now
            self._feedback.tick(math.inf)  # as if its own time for a probe had come
        self._feedback.tick(now)
        self._is_resend_due = now >= self._sent.next_due
        self._review(now)

    def poll_transmit(
        self, now: float, budget: int, poll_new: Callable[[float, int], Transmit | None]
    ) -> Transmit | None:
        feedback, probes_before = self._feedback, self._feedback.probes_sent
        is_promised = self.config.reliable or self._audience or now < self._started + _PATIENCE
        oldest = self._sent.oldest if is_promised else NO_PROMISE
        feedback.body = Status(oldest, self._settled, self.is_waiting, self._timeout).encode()
        transmit = feedback.poll_transmit(
            now, budget, lambda now, budget: self._resend(now, budget) or poll_new(now, budget)
        )
        if transmit is None and not self._must_wait:
            self._floor.note_pause(now)
        if feedback.probes_sent > probes_before:
            self._probed_at, self._probes[feedback.probes_sent] = now, _Probed(now, self._settled)
            self._offset_at_probe = self._sent.offset
            self._probes.pop(feedback.probes_sent - _REMEMBERED_PROBES, None)
            self._review(now)
        return transmit

    def receive(self, run: Run, origin: Address, now: float) -> None:
        feedback = self._feedback
        for heard in feedback.receive(run, origin, now):
            progress = ReceiverProgress.decode(heard.body)
            if progress and progress.position <= self._sent.end:
                self._take(heard, progress, now)
            else:
                drop(self.report_stats, Drop.MALFORMED)
        self._review(now)
        if is_overflowing := self._audience.is_overflowing:
            self._requests.note_overflow(now)
        self._floor.note_path(self._audience.queue, self._stats.loss or 0, is_overflowing, now)
        if not feedback.have_reports_stopped:
            floor = self._floor.update(self._rate, self._stats.bytes, now)
            floor = 0 if self._must_wait else floor  # such an overflow is more than noise
            self._rate, self._is_held_back = max(feedback.rate, floor), floor < self._rate
        if loss := feedback.loss:
            self._measured, self._stats.loss = _model_of(loss), loss.share
        self._stats.round_trip = feedback.round_trip

    @property
    def _gap(self) -> float:
        wanted = self.config.latency or 5 * (self._feedback.round_trip or 0.1)
        return min(max(wanted / 20, _SHORTEST_GAP), _LONGEST_GAP)

    @property
    def _next_probe(self) -> float:
        awaits_answer = self.is_waiting or (self._sent and self._audience)
        # Where reports get lost too, a busy stream can afford to ask more often.
        is_lossy = self.config.latency and (self._stats.loss or 0) > _LOSSY
        is_busy = self._sent.offset >= self._offset_at_probe + _ROOM_PER_PROBE
        gap = _SHORTEST_GAP if is_lossy and is_busy else self._gap
        return self._probed_at + gap if awaits_answer else math.inf

    def _take(self, heard: Heard, progress: ReceiverProgress, now: float) -> None:
        limit = self._sent.offset_of(progress.position) + min(progress.room, MAX_ROOM)
        probed = self._probes.get(heard.probe)
        if not probed or not self._audience.note(heard.receiver, progress.position, limit):
            return
        in_flight = self._sent.end - self._sent.end_at(probed.at - self._gap)
        self._requests.note_answer(probed.at, in_flight, _model_of(heard.receiver.loss), now)
        holes = [range(hole.start, min(hole.stop, probed.settled)) for hole in progress.holes]
        seconds, latency = heard.receiver.round_trip + self._gap, self.config.latency or math.inf
        self._sent.request(
            holes, Round(heard.probe, seconds, latency, heard.receiver.loss.share), now
        )

    def _resend(self, now: float, budget: int) -> Transmit | None:
        self._is_resend_due = False
        if now < self._sent.next_due:
            return None
        resent = self._sent.take_due(now, min(budget, _MOST_RESENT), self._feedback.probes_sent)
        self._stats.repair_packets += len(resent.positions)
        self._stats.resent_packets += len(resent.positions)
        return Transmit(self._coder.pack_again(resent, now)) if resent.positions else None

    def _review(self, now: float) -> None:
        audience, sent = self._audience, self._sent
        if now < self._next_review:
            return
        self._next_review = now + 2e-5 * (len(audience) - 1)  # it takes a pass over them
        if not sent and not self.is_waiting:
            self._waiting_since = now
        audience.check_speeds(sent.offset, self._source_bytes, now)
        gone = audience.review(self._waiting_since, now)
        self._stats.receivers = len(audience)
        if self.config.reliable:
            self._check_delivery(gone, now)
        elif audience or now < self._started + _PATIENCE:
            sent.forget_before(sent.end_at(now - max(_LONGEST_KEPT, self.config.latency or 0)))
        else:
            sent.forget_before(sent.end)
        sent.forget_before(audience.position)
        self._coder.forget_before(audience.position if len(audience) == 1 else 0)
        self._choose_repair(now)

    def _check_delivery(self, gone: int, now: float) -> None:
        if self._ended_at is not None:  # every message has been confirmed
            return
        timeout = self.config.timeout
        if gone:
            raise NetworkError("a receiver fell silent or behind, and may not have every message")
        if not self._audience and now > self._started + timeout:
            raise NetworkError(f"no receiver has reported in {timeout:g} s")
        if now > self._sent.oldest_sent_at + 2 * timeout:
            raise NetworkError(f"some packets have not got through in {2 * timeout:g} s")

    def _choose_repair(self, now: float) -> None:
        is_reported = bool(self._audience) and not self._feedback.have_reports_stopped
        # In a group, one repair symbol mends many losses.
        self._is_on_request = len(self._audience) == 1 and self._are_requests_best(is_reported, now)
        self._must_wait = self._is_on_request and self._is_receiver_behind(now)
        loss = _NO_REPAIR if self._is_on_request else self._measured if is_reported else None
        self._coder.follow(Path(loss, needs_blocks=not self._feedback.receivers))

    def _are_requests_best(self, is_reported: bool, now: float) -> bool:
        if not (latency := self.config.latency):
            return is_reported and self._requests.is_overflowing(now)
        round_trip = self._feedback.round_trip or 0
        return self._requests.are_best(latency, round_trip, self._waiting_since, now)

    def _is_receiver_behind(self, now: float) -> bool:
        latency, round_trip = self.config.latency or math.inf, self._feedback.round_trip or 0
        return self._requests.must_wait(latency, round_trip, self._sent.oldest_sent_at, now)


def _model_of(loss: Loss) -> LossModel:
    """A little worse than measured, and rounded, so that the plan changes seldom."""
    share = min(loss.share + 2 * loss.error * (loss.share > 0), MAX_LOSS)
    return LossModel(float(f"{share:.2g}"), round(loss.burstiness + 1) / 2)
