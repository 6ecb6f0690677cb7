"""What the congestion controller knows of one path, and what counts as a sign of congestion there.

A receiver says when its own buffers overflow. That loss is never taken for random, nor an outage.
"""

import math

from fecstream.feedback.delay import QueueWatch
from fecstream.feedback.disruptions import Disruptions
from fecstream.feedback.loss import Loss
from fecstream.feedback.steps import Baseline, Sample, Step

_LOOP_SECONDS, _LOOP_BITS = 0.02, 250_000  # spent in waiting for probes
SHORTEST_STEP = 0.025
_LEAST_QUEUE, _HALF_PACKET_BITS = 0.004, 6000
_STARTUP_QUEUE = 0.02  # a false alarm costs most at the start, when noise is not yet known
_OWN_QUEUE = 0.9  # of the sent rate; if more passes at the start, the queue is another flow's
_DEEP_QUEUE, _DEEP_BITS = 0.025, 72_000
_OUTAGE_MEMORY, _OVERFLOW_MEMORY = 10.0, 2.0  # seconds
_BORNE_OVERFLOW = 0.04  # a share of the packets
_CLEAN = 0.02  # TCP cannot compete at more loss than this
_IN_ORDER = 0.01  # seconds; more reordering than this can hide the loss of a step


class Path:
    """Rates are in bits per second, and count lost packets too."""

    def __init__(self, capacity: float, queue: float) -> None:
        self.capacity = capacity
        """What this flow can have of the bottleneck."""
        self.has_found_limit = False
        """False while the path has taken all that it was given."""
        self.is_shallow = False
        """Whether the last raise lost packets, and no long queue warned of that."""
        self.round_trip = self.step_began = 0.0
        self.queue, self.baseline, self.disruptions = QueueWatch(queue), Baseline(), Disruptions()
        self._overflowed_at = -math.inf

    def add(self, sample: Sample, round_trip: float) -> Sample | None:
        """Returns the sample as it counts for the present step, if it does."""
        self.round_trip = round_trip
        self.queue.add(sample.sent_at, sample.received_at, self.response)
        if sample.has_overflowed:
            self._overflowed_at = sample.sent_at
        counted = self.disruptions.without_outages(sample)
        return counted if counted and counted.sent_at >= self.step_began else None

    def end_step(self, step: Step, share: float, is_raise: bool) -> None:
        """The queue that a raise makes is the flow's own, whoever else is there."""
        may_be_tcp = step.loss.share < _CLEAN and self.disruptions.reordering < _IN_ORDER
        self.queue.end_step(self.least_queue, share, may_be_tcp and not is_raise)
        if step.has_paused:  # to find out by slowing down would cost a live stream too much
            self.baseline.take_as_random(step.loss)

    @property
    def shortest_step(self) -> float:
        least = max(SHORTEST_STEP, 4 * self.disruptions.reordering)
        return max(self.round_trip / (2 if self.has_found_limit else 4), least)

    @property
    def response(self) -> float:
        """About how long it takes to see what a change of rate does."""
        return self.round_trip + max(self.shortest_step + _LOOP_SECONDS, _LOOP_BITS / self.capacity)

    @property
    def least_queue(self) -> float:
        """A shorter one may be only the timing of the packets."""
        least = max(_LEAST_QUEUE, self.round_trip / 16) / (2 if self.is_shallow else 1)
        return least + _HALF_PACKET_BITS / self.capacity + 2 * self.disruptions.reordering

    @property
    def has_queue(self) -> bool:
        return self.queue.exceeds(self.least_queue)

    @property
    def has_had_long_queue(self) -> bool:
        deep = max(self.round_trip / 2, _DEEP_QUEUE, _DEEP_BITS / self.capacity)
        return self.queue.longest > deep

    @property
    def is_clean(self) -> bool:
        """Is there so little random loss that TCP may be sharing the link?"""
        return self.baseline.share < _CLEAN

    def has_queued_raise(self, step: Step) -> bool:
        """A live stream's own bursts make queues too, but none that last."""
        if step.has_paused:
            return self.queue.lasting_steps > 1
        if self.has_found_limit:
            return self.has_queue
        is_own = step.passed_rate < _OWN_QUEUE * step.sent_rate
        return is_own and self.queue.exceeds(max(self.least_queue, _STARTUP_QUEUE))

    def overflow(self, step: Step) -> float:
        """The share that the receiver's own buffers dropped, unless it is small."""
        share = 1 - self.baseline.share_carried(step.loss)
        return share if self._overflowed_at > self.step_began and share > _BORNE_OVERFLOW else 0.0

    def random_part(self, loss: Loss) -> Loss:
        """What will go on of a recent `loss`, now that the rate has answered it."""
        baseline, now = self.baseline, self.step_began
        if now < self._overflowed_at + _OVERFLOW_MEMORY and baseline.share < loss.share:
            return baseline.loss._replace(share=baseline.share)
        if now < self.disruptions.outage_at + _OUTAGE_MEMORY:  # the baseline omits them
            return loss
        return baseline.loss if baseline.loss.packets and baseline.is_exceeded_by(loss) else loss
