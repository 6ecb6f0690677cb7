"""The receivers that set the rate.

A group can be held back in two ways, by a queue or by loss, so it has up to two leaders. Each
answers every probe and has a congestion controller of its own, and the lower rate holds. Any other
receiver takes a leader's place by reporting more delay or more loss than both.
"""

import math
import random

from fecstream.feedback.congestion import CongestionController
from fecstream.feedback.group import KnownReceiver, State
from fecstream.feedback.loss import Loss
from fecstream.feedback.reporter import is_lossier
from fecstream.feedback.steps import Sample

_MOST = 2
_QUEUE_MARGIN, _LOSS_MARGIN = 0.02, 0.01
_SLOW_SECONDS, _SLOW_ROUND_TRIPS = 3.0, 30


class Leader:
    def __init__(self, receiver: KnownReceiver, controller: CongestionController) -> None:
        self.receiver, self.controller = receiver, controller
        self.round_trip = receiver.round_trip
        """Close to the least of late, so without queueing."""
        self._newest = -math.inf
        self._slow_since = math.inf

    def update(self, sample: Sample, now: float) -> None:
        if sample.sent_at <= self._newest:
            return
        self._newest = sample.sent_at
        unqueued = max(self.receiver.round_trip - self.receiver.queue, 0)
        self.round_trip += (unqueued - self.round_trip) / (2 if unqueued < self.round_trip else 32)
        self.controller.update(sample, self.round_trip, self.receiver.loss.burstiness, now)

    def stays_below(self, rate: float, now: float) -> bool:
        path, is_underused = self.controller.path, self.controller.is_underused
        is_below = path.has_found_limit and not is_underused and path.capacity < rate
        self._slow_since = min(self._slow_since, now) if is_below else math.inf
        return now - self._slow_since > max(_SLOW_SECONDS, _SLOW_ROUND_TRIPS * self.round_trip)


class Leaders:
    def __init__(self, chance: random.Random, rate: float) -> None:
        self.rate = rate
        self._chance = chance
        self._leaders: dict[KnownReceiver, Leader] = {}

    def __contains__(self, receiver: KnownReceiver) -> bool:
        return receiver in self._leaders

    @property
    def receivers(self) -> list[KnownReceiver]:
        """Those to be asked. A silent one is asked until another takes its place."""
        return [each for each in self._leaders if each.state in (State.ACTIVE, State.SILENT)]

    @property
    def loss(self) -> Loss:
        return max((each.loss for each in self._leaders), default=Loss())

    @property
    def random_loss(self) -> Loss:
        leaders = self._leaders.values()
        losses = (each.controller.path.random_part(each.receiver.loss) for each in leaders)
        return max(losses, default=Loss())

    @property
    def round_trip(self) -> float | None:
        return max((each.round_trip for each in self._leaders.values()), default=None)

    @property
    def alarm_loss(self) -> float:
        return self.loss.share + _LOSS_MARGIN if self._leaders else 1.0

    @property
    def alarm_queue(self) -> float:
        queue = max((each.queue for each in self._leaders), default=0.0)
        return queue + _QUEUE_MARGIN + (self.round_trip or 0) / 4

    def update(
        self, receiver: KnownReceiver, sample: Sample, silent_before: float, now: float
    ) -> Leader | None:
        """Follow `receiver` if it leads, or should. Leaders unheard since `silent_before` go."""
        if receiver.state is not State.ACTIVE:
            return None
        for each in list(self._leaders):
            if each.state is not State.ACTIVE or each.heard_at < silent_before:
                del self._leaders[each]
        leader = self._leaders.get(receiver) or self._appoint(receiver, now)
        if leader:
            leader.update(sample, now)
            self.rate = min(each.controller.rate for each in self._leaders.values())
        return leader

    def restart_steps(self, now: float) -> None:
        for each in self._leaders.values():
            each.controller.restart_step(now)

    def _appoint(self, receiver: KnownReceiver, now: float) -> Leader | None:
        if len(self._leaders) == _MOST:
            if receiver.queue > self.alarm_queue:
                del self._leaders[min(self._leaders, key=lambda each: each.loss)]
            elif is_lossier(receiver.loss, self.alarm_loss):
                del self._leaders[max(self._leaders, key=self._dispensability)]
            else:
                return None
        controller = CongestionController(self._chance, self.rate, receiver.queue)
        controller.restart_step(now)
        leader = self._leaders[receiver] = Leader(receiver, controller)
        return leader

    def _dispensability(self, receiver: KnownReceiver) -> tuple[bool, float]:
        path = self._leaders[receiver].controller.path
        return not path.has_found_limit, path.capacity
