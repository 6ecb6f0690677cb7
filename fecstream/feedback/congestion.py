"""Congestion control that does not take random loss for congestion.

The controller works in steps. It sets a rate, waits for reports on the packets that were sent at
that rate, and then chooses the next. The steps make a cycle: raise the rate until the path objects,
lower it to drain the queue, and cruise just under the capacity that was found.

A path objects in one of two ways. A queue makes probes arrive further apart than they left, and
the bytes *sent* between them, over the time between their *arrivals*, give the capacity whatever
share was lost. A policer or a shallow queue drops packets instead. That loss is told from random
loss by comparing it with the baseline: the loss of the steps that were well under the capacity.

Flows converge on equal shares because raising the rate gains a small flow more than a large one,
and that gain tells a flow its share: the larger it is, the more it yields to a standing queue.
Both the cycle and the yielding go by time, since a small flow's steps take longer.

A receiver says when its own buffers overflow. That loss is never taken for random, nor an outage.
"""

import enum
import math
import random
from collections import deque

from fecstream.feedback.delay import QueueWatch
from fecstream.feedback.disruptions import Disruptions
from fecstream.feedback.loss import Loss
from fecstream.feedback.restarts import Restarts
from fecstream.feedback.steps import Baseline, Sample, Step

INITIAL_RATE, LEAST_RATE = 5e6, 32e3

_GENTLE_GAIN, _RAISE_GAIN, _FAST_GAIN = 1.1, 1.25, 1.5
_OPENING_GAIN, _STARTUP_GAIN = 4.0, 2.5
_SMALL_FLIGHT = 2.4e6  # bits in a round trip; up to here, even a large overshoot costs little
_LOWER_GAIN, _AFTER_LOSS_GAIN, _DEEPEST_GAIN = 0.8, 0.7, 0.5
_CRUISE_GAIN, _SHALLOW_CRUISE_GAIN = 0.98, 0.95
_MOST_YIELD = 0.1  # of the capacity, at each step of a standing queue
_NEARLY = 0.95
_STANDING_YIELD = 0.4  # for a queue as long as a response, in each response
_CYCLE, _CYCLE_FOR_SHARE = 4, 4  # responses between raises; more for a flow with a large share
_LOOP_SECONDS, _LOOP_BITS = 0.02, 250_000  # spent in waiting for probes
_TCP_RECOVERY = 22  # steps, after a raise has made the queue overflow
_LONGEST_PAUSE = 20.0  # seconds between raises
_OWN_LOSS = 0.01  # that a raise may cost, over the cycle

_SHORTEST_STEP, _FEWEST_PACKETS = 0.025, 12
_LEAST_QUEUE, _HALF_PACKET_BITS = 0.004, 6000
_STARTUP_QUEUE = 0.02  # a false alarm costs most at the start, when noise is not yet known
_DEEP_QUEUE, _DEEP_BITS = 0.025, 72_000
_OUTAGE_MEMORY, _OVERFLOW_MEMORY = 10.0, 2.0  # seconds
_BORNE_OVERFLOW = 0.04  # a share of the packets
_CLEAN = 0.02  # TCP cannot compete at more loss than this
_IN_ORDER = 0.01  # seconds; more reordering than this can hide the loss of a step


class _Phase(enum.Enum):
    RAISE = enum.auto()
    LOWER = enum.auto()
    CRUISE = enum.auto()


class CongestionController:
    """Finds the rate of one path. Rates are in bits per second, and count lost packets too."""

    def __init__(self, chance: random.Random, rate: float = INITIAL_RATE, queue: float = 0) -> None:
        self.rate = rate
        self.capacity = self._cruised = rate / _STARTUP_GAIN
        self.has_found_limit = False
        """False while the path has taken all that it was given."""
        self.is_underused = False
        """Whether something else held the last step well under `rate`."""
        self._chance, self._queue, self._baseline = chance, QueueWatch(queue), Baseline()
        self._disruptions, self._restarts = Disruptions(), Restarts()
        self._phase, self._gain = _Phase.RAISE, _STARTUP_GAIN
        self._began = self._round_trip = self._cycle_ends = self._next_raise = 0.0
        self._overflowed_at, self._was_full = -math.inf, False
        self._first: Sample | None = None  # of this step
        self._end_of_raise: Sample | None = None
        self._clear_raises = 0
        self._is_shallow, self._share = False, 0.5  # of the bottleneck, as far as it can tell
        self._cruise_loss, self._has_cruised = Loss(), False
        self._stretch = 1.0  # passed rate over sent rate, in the last step with a queue
        self._cuts: deque[tuple[float, Loss]] = deque(maxlen=5)  # the capacity, and what cut it

    def update(self, sample: Sample, round_trip: float, burstiness: float, now: float) -> None:
        """Take the sample of a newer probe. `round_trip` should leave out queueing."""
        self._round_trip = round_trip
        self._queue.add(sample.sent_at, sample.received_at, self._response)
        if sample.has_overflowed:
            self._overflowed_at = sample.sent_at
        counted = self._disruptions.without_outages(sample)
        if counted and counted.sent_at >= self._began:
            self._extend_step(counted, burstiness, now)

    def random_part(self, loss: Loss) -> Loss:
        """What will go on of a recent `loss`, now that the rate has answered it."""
        baseline = self._baseline
        if self._began < self._overflowed_at + _OVERFLOW_MEMORY and baseline.share < loss.share:
            return baseline.loss._replace(share=baseline.share)
        if self._began < self._disruptions.outage_at + _OUTAGE_MEMORY:  # the baseline omits them
            return loss
        return baseline.loss if baseline.loss.packets and baseline.is_exceeded_by(loss) else loss

    def restart_step(self, now: float) -> None:
        """Disregard what was sent until now, as after a blackout."""
        self._disruptions.restart()
        self._begin_step(now)

    def _begin_step(self, now: float) -> None:
        self._began, self._first, self._end_of_raise = now, None, None

    def _extend_step(self, sample: Sample, burstiness: float, now: float) -> None:
        if self._end_of_raise:
            self._review_raise(Step.between(self._end_of_raise, sample, burstiness), now)
        first = self._first = self._first or sample
        packets = sample.packets_sent - first.packets_sent
        if sample.sent_at - first.sent_at < self._shortest_step or packets < _FEWEST_PACKETS:
            return
        step = Step.between(first, sample, burstiness)
        if self._is_conclusive(step) or self._is_restart_due(now):
            was_raising = self._phase is _Phase.RAISE and self.has_found_limit
            self._finish(step, now)
            self._begin_step(now)
            self._end_of_raise = first if was_raising and self._phase is _Phase.LOWER else None

    @property
    def _shortest_step(self) -> float:
        least = max(_SHORTEST_STEP, 4 * self._disruptions.reordering)
        return max(self._round_trip / (2 if self.has_found_limit else 4), least)

    @property
    def _response(self) -> float:
        """About how long it takes to see what a change of rate does."""
        step = max(self._shortest_step + _LOOP_SECONDS, _LOOP_BITS / self.capacity)
        return self._round_trip + step

    @property
    def _least_queue(self) -> float:
        least = max(_LEAST_QUEUE, self._round_trip / 16) / (2 if self._is_shallow else 1)
        return least + _HALF_PACKET_BITS / self.capacity + 2 * self._disruptions.reordering

    @property
    def _has_queue(self) -> bool:
        return self._queue.exceeds(self._least_queue)

    def _overflow(self, step: Step) -> float:
        """The share that the receiver's own buffers dropped, unless it is small."""
        share = 1 - self._baseline.share_carried(step.loss)
        return share if self._overflowed_at > self._began and share > _BORNE_OVERFLOW else 0.0

    def _is_conclusive(self, step: Step) -> bool:
        """The more random loss there is, the more packets it takes to see a policer."""
        is_draining = self.rate < _NEARLY * self._gain * self.capacity and self.has_found_limit
        if is_draining or self._has_queue or self._baseline.is_exceeded_by(step.loss):
            return True
        if self._overflow(step):
            return True
        is_queue_starting = step.passed_rate < _NEARLY * step.sent_rate
        if is_queue_starting and step.seconds < 2 * self._shortest_step:
            return False
        excess = 1 - 1 / max(self._gain, _RAISE_GAIN)
        return step.loss.packets >= self._baseline.packets_to_notice(excess, step.loss)

    def _finish(self, step: Step, now: float) -> None:
        self.is_underused = step.sent_rate < _LOWER_GAIN * self.rate
        may_be_tcp = step.loss.share < _CLEAN and self._disruptions.reordering < _IN_ORDER
        self._queue.end_step(self._least_queue, self._share, may_be_tcp)
        if step.has_paused:  # to find out by slowing down would cost a live stream too much
            self._baseline.take_as_random(step.loss)
        match self._phase:
            case _ if overflow := self._overflow(step):
                self._after_overflow(step, overflow)
            case _Phase.RAISE:
                self._after_raising(step)
            case _Phase.LOWER:
                self._after_lowering(step)
            case _Phase.CRUISE:
                self._after_cruising(step)
        standing = self._queue.standing.take() * self.has_found_limit
        self.capacity *= max(1 - _STANDING_YIELD * self._share * standing, _LOWER_GAIN)
        self.capacity = max(self.capacity, LEAST_RATE)
        self._restarts.note_capacity(self.capacity, self._round_trip, now)
        if self._is_restart_due(now):
            self._restarts.note_restart(self._round_trip, now)
            self._start_again()
        is_raising = self._phase is _Phase.RAISE
        gain = self._gain if is_raising else min(self._gain, self._draining_gain(step))
        self.rate = max(self.capacity * gain, LEAST_RATE)

    def _is_restart_due(self, now: float) -> bool:
        """Not while the rate is being cut, which is how heavy random loss is found out."""
        is_settled = self.has_found_limit and self._phase is not _Phase.LOWER
        return is_settled and now >= self._restarts.due and not self._has_queue

    def _start_again(self) -> None:
        self.has_found_limit, self._phase, self._gain = False, _Phase.RAISE, _STARTUP_GAIN
        self._next_raise, self._is_shallow = 0.0, False
        self._cuts.clear()

    def _after_overflow(self, step: Step, share: float) -> None:
        """A receiver that stalls drops packets at any rate, so the rate gives way only by half."""
        carried = min(step.sent_rate, self.rate) * (1 - share)
        self.capacity = max(carried, self.capacity * (1 - share / 2))
        self.has_found_limit, self._clear_raises = True, 0
        self._cycle_ends = self._began + 2 * self._response
        self._phase, self._gain, self._cruise_loss = _Phase.CRUISE, _CRUISE_GAIN, Loss()

    def _after_raising(self, step: Step) -> None:
        is_lossy = self._baseline.is_exceeded_by(step.loss)
        least = max(self._least_queue, 0 if self.has_found_limit else _STARTUP_QUEUE)
        is_queued = self._queue.lasting_steps > 1 if step.has_paused else self._queue.exceeds(least)
        if not (is_lossy or is_queued):
            self._keep_raising(step)
            return
        carried = self._baseline.carried if self.has_found_limit else self._baseline.carried_at_most
        found = min(carried(step), step.sent_rate, self.rate)
        may_be_chance = not is_lossy and found > _AFTER_LOSS_GAIN * step.passed_rate
        if self._baseline.loss.packets and may_be_chance:
            found = min(step.passed_rate, step.sent_rate)
        # A full queue cannot grow, and random loss hides what it drops, so the step shows nothing.
        is_level = is_queued and step.passed_rate > _NEARLY * step.sent_rate
        self._was_full = is_level and self.has_found_limit and self._baseline.share > _CLEAN
        self._measure_share(step, found)
        if not self.has_found_limit:
            self.capacity = max(found, self.capacity / 4)
        elif self._was_full:
            self.capacity /= _CRUISE_GAIN
        elif is_lossy:  # a policer lets a burst through, so some of the gain is not real
            self.capacity = max(min(found, (self._cruised + found) / 2), self._cruised)
            self.capacity = max(self.capacity, found / _RAISE_GAIN)
        elif found < _CRUISE_GAIN * step.sent_rate:
            self.capacity = max(self.capacity, found)
        else:  # the queue did not grow, so it may have been full
            self.capacity = max(self.capacity, (self.capacity + found) / 2)
        self.has_found_limit, self._clear_raises = True, 0
        self._phase, self._gain = _Phase.LOWER, _AFTER_LOSS_GAIN if is_lossy else _LOWER_GAIN
        cycle = (_CYCLE + _CYCLE_FOR_SHARE * self._share) * self._chance.uniform(0.85, 1.15)
        self._cycle_ends = self._began + cycle * self._response

    def _measure_share(self, step: Step, found: float) -> None:
        """A flow that has all of a link gains nothing by a raise. A tiny one gains all of it."""
        if self.has_found_limit and not self._was_full:
            share = (step.sent_rate / max(found, LEAST_RATE) - 1) / (self._gain - 1)
            if share < 1.3:  # or else another flow raised its rate at the same time
                self._share += (min(max(share, 0), 1) - self._share) / 3

    def _keep_raising(self, step: Step) -> None:
        """Only what was carried counts, so a sender with little to send proves nothing."""
        if not self.has_found_limit:
            self._baseline.learn(step.loss)
            self._gain = self._startup_gain(step)
        elif step.sent_rate > _NEARLY * self.rate:
            self._clear_raises += 1
            if self._clear_raises > 2:
                self._gain = _FAST_GAIN if self._clear_raises > 4 else _RAISE_GAIN
        carried = min(self._baseline.carried(step), step.sent_rate, self.rate)
        self.capacity = max(self.capacity, carried)

    def _startup_gain(self, step: Step) -> float:
        if step.has_paused:
            return _STARTUP_GAIN
        if self._has_queue:
            return _FAST_GAIN
        flight = step.sent_rate * max(self._round_trip, _SHORTEST_STEP)
        return _OPENING_GAIN if flight < _SMALL_FLIGHT else _STARTUP_GAIN

    def _review_raise(self, raised: Step, now: float) -> None:
        """Look back on all of a raise, with the round trip that went by before it was stopped."""
        self._end_of_raise = None
        has_lost = self._was_full or self._baseline.is_exceeded_by(raised.loss)
        is_deep = self._queue.longest > max(
            self._round_trip / 2, _DEEP_QUEUE, _DEEP_BITS / self.capacity
        )
        self._is_shallow = has_lost and not is_deep
        if self._is_shallow or self._baseline.is_exceeded_by(raised.loss):
            overload = 1 / max(self._baseline.share_carried(raised.loss), 0.5) - 1
            pause = raised.seconds * overload / _OWN_LOSS
            if self._baseline.share < _CLEAN:
                pause = max(pause, _TCP_RECOVERY * (self._round_trip + self._shortest_step))
            self._next_raise = now + min(pause, _LONGEST_PAUSE) * self._chance.uniform(0.8, 1.2)

    def _after_lowering(self, step: Step) -> None:
        if self._baseline.is_exceeded_by(step.loss):
            self._cut(step)
            return
        if not self._has_queue or step.passed_rate * _NEARLY > step.sent_rate:
            self._baseline.learn(step.loss)
        self._stretch = 1.0
        self._follow_queue(step)
        self._phase, self._cruise_loss = _Phase.CRUISE, Loss()
        self._gain = _SHALLOW_CRUISE_GAIN if self._is_shallow else _CRUISE_GAIN

    def _after_cruising(self, step: Step) -> None:
        self._cruise_loss = self._cruise_loss.merged(step.loss)
        for loss in (step.loss, self._cruise_loss):
            if self._baseline.is_exceeded_by(loss):
                self._cut(step._replace(loss=loss))
                return
        if self._baseline.loss.packets:
            self._baseline.lower_to(self._cruise_loss)
        elif not self._has_queue:
            self._baseline.learn(step.loss)
        self._follow_queue(step)
        if self._is_shallow and self._has_queue:  # another flow is growing
            self.capacity *= 1 - _MOST_YIELD * self._share / 2
            self._next_raise += self._round_trip + step.seconds
        has_room = not self._is_shallow and self._queue.meter.queue < self._response / 4
        is_due = self._began >= max(self._cycle_ends, self._next_raise)
        if is_due and (has_room or not self._has_queue):
            is_gentle = self._is_shallow and self._baseline.share < _CLEAN
            self._phase, self._gain = _Phase.RAISE, _GENTLE_GAIN if is_gentle else _RAISE_GAIN
            self._has_cruised = True
            self._cruised = self.capacity * self._baseline.share_carried(self._cruise_loss)
            self._cuts.clear()

    def _cut(self, step: Step) -> None:
        """If the two cuts before this one did not help, it is the random loss that has risen."""
        self._phase, self._gain = _Phase.LOWER, _AFTER_LOSS_GAIN
        self._cuts.append((self.capacity, step.loss))
        capacity, loss = self._cuts[-min(len(self._cuts), 3)]
        is_lower = step.sent_rate < _LOWER_GAIN * capacity and not self._has_queue
        if len(self._cuts) >= 3 and is_lower and step.loss.share > 0.6 * loss.share:
            self._baseline.rise_to(self._cuts[-2][1].merged(step.loss))
            self.capacity, self._next_raise, self._is_shallow = self._cuts[0][0], 0.0, False
            self._cuts.clear()
            if not self._has_cruised:  # so the limit that ended the start was none
                self._start_again()
        else:
            carried = _NEARLY * self._baseline.carried_at_most(step)
            if carried < _DEEPEST_GAIN * self.capacity:  # perhaps a short outage, so look soon
                self._next_raise = 0.0
            self.capacity = min(max(carried, self.capacity / 4), self.capacity)

    def _follow_queue(self, step: Step) -> None:
        """A queue that grows for just one step is likely to be another flow raising its rate."""
        stretch = min(step.passed_rate / step.sent_rate, 1) if self._has_queue else 1.0
        if stretch < 0.7:
            self.capacity, stretch = max(step.passed_rate, self.capacity / 4), 1.0
        else:
            lasting = max(stretch, self._stretch)
            is_full = self._is_shallow and self._queue.is_stubborn
            self.capacity *= min(lasting, 1 - _MOST_YIELD * self._share * is_full)
        self._stretch = stretch

    def _draining_gain(self, step: Step) -> float:
        """What empties the queue in one step, counting the round trip that is not yet reported."""
        if not self._has_queue:
            return 1.0
        queue = self._queue.meter.queue + (step.sent_rate / self.capacity - 1) * self._round_trip
        return max(1 - queue / (self._round_trip + step.seconds), _DEEPEST_GAIN)
