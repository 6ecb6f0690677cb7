"""Congestion control that does not take random loss for congestion.

The controller works in steps. It sets a rate, waits for reports on the packets that were sent at
that rate, and then chooses the next. The steps make a cycle: raise the rate until the path objects,
lower it to drain the queue, and cruise just under the capacity that was found.

A path objects in one of two ways. A queue makes probes arrive further apart than they left, and
the bytes *sent* between them, over the time between their *arrivals*, give the capacity whatever
share was lost. A policer or a shallow queue drops packets instead. That loss is told from random
loss by comparing it with the baseline: the loss of the steps that were well under the capacity.

This module turns steps into a capacity and a rate. `path` judges queues and loss, `raises` times
the cycle, and `sharing` leaves room for other flows.
"""

import enum
import random
from collections import deque

from fecstream.feedback.loss import Loss
from fecstream.feedback.path import Path
from fecstream.feedback.raises import RAISE_GAIN, STARTUP_GAIN, Raises
from fecstream.feedback.restarts import Restarts
from fecstream.feedback.sharing import Share
from fecstream.feedback.steps import MOST_ASSUMED_LOSS, Sample, Step

INITIAL_RATE, LEAST_RATE = 5e6, 32e3

_LOWER_GAIN, _AFTER_LOSS_GAIN, _DEEPEST_GAIN = 0.8, 0.7, 0.5
_CRUISE_GAIN, _SHALLOW_CRUISE_GAIN = 0.992, 0.95
_NEARLY, _ALL_BUT_NOISE = 0.95, 0.98
_FEWEST_PACKETS = 12


class _Phase(enum.Enum):
    RAISE = enum.auto()
    LOWER = enum.auto()
    CRUISE = enum.auto()


class CongestionController:
    """Finds the rate of one path. Rates are in bits per second, and count lost packets too."""

    def __init__(self, chance: random.Random, rate: float = INITIAL_RATE, queue: float = 0) -> None:
        self.rate = rate
        self.path = path = Path(rate / STARTUP_GAIN, queue)
        self.is_underused = False
        """Whether something else held the last step well under `rate`."""
        self._raises, self._share, self._restarts = Raises(path, chance), Share(path), Restarts()
        self._phase, self._gain = _Phase.RAISE, STARTUP_GAIN
        self._first: Sample | None = None  # of this step
        self._raised_from: Sample | None = None  # until the raise that has ended is reviewed
        self._was_full = False
        self._cruised, self._cruise_loss = 0.0, Loss()  # the rate carried before the last raise
        self._before_cut = 0.0  # the capacity, when a queue last cut it sharply
        self._stretch = 1.0  # passed rate over sent rate, in the last step with a queue
        self._cuts: deque[tuple[float, Loss]] = deque(maxlen=5)  # the capacity, and what cut it

    def update(self, sample: Sample, round_trip: float, burstiness: float, now: float) -> None:
        """Take the sample of a newer probe. `round_trip` should leave out queueing."""
        if (last := self.path.add(sample, round_trip)) is None:
            return
        if self.path.queue.was_stall():
            self._undo_cut(now)
            return
        if self._raised_from:
            self._review_raise(Step.between(self._raised_from, last, burstiness), now)
        first = self._first = self._first or last
        packets = last.packets_sent - first.packets_sent
        if last.sent_at - first.sent_at < self.path.shortest_step or packets < _FEWEST_PACKETS:
            return
        step = Step.between(first, last, burstiness)
        if self._is_conclusive(step) or self._is_restart_due(step, now):
            was_raising = self._phase is _Phase.RAISE and self.path.has_found_limit
            self._finish(step, now)
            self._begin_step(now)
            self._raised_from = first if was_raising and self._phase is _Phase.LOWER else None

    def restart_step(self, now: float) -> None:
        """Disregard what was sent until now, as after a blackout."""
        self.path.disruptions.restart()
        self._begin_step(now)

    def _begin_step(self, now: float) -> None:
        self.path.step_began, self._first, self._raised_from = now, None, None

    def _doubt_cut(self) -> None:
        self._before_cut = self.path.capacity
        self.path.queue.doubt()

    def _undo_cut(self, now: float) -> None:
        if self._phase is _Phase.LOWER:  # so the limit that ended the start was none
            self._start_again()
        self._share.scale(self._before_cut / self.path.capacity)
        self.path.capacity = self._before_cut
        self.rate = self._before_cut * self._gain
        self._begin_step(now)

    def _is_conclusive(self, step: Step) -> bool:
        """The more random loss there is, the more packets it takes to see a policer."""
        path, baseline = self.path, self.path.baseline
        is_draining = self.rate < _NEARLY * self._gain * path.capacity and path.has_found_limit
        if is_draining or path.has_queue or path.overflow(step):
            return True
        if baseline.is_exceeded_by(
            step.loss, is_early=not step.has_paused
        ):  # live repair is urgent
            return True
        is_queue_starting = step.passed_rate < _NEARLY * step.sent_rate
        if is_queue_starting and step.seconds < 2 * path.shortest_step:
            return False
        excess = 1 - 1 / max(self._gain, RAISE_GAIN)
        return step.loss.packets >= baseline.packets_to_notice(excess, step.loss)

    def _finish(self, step: Step, now: float) -> None:
        path = self.path
        before, had_found_limit = path.capacity, path.has_found_limit
        self.is_underused = step.sent_rate < _LOWER_GAIN * self.rate
        path.end_step(step, self._share.value, self._phase is _Phase.RAISE)
        match self._phase:
            case _ if overflow := path.overflow(step):
                self._after_overflow(step, overflow)
            case _Phase.RAISE:
                self._after_raising(step)
            case _Phase.LOWER:
                self._after_lowering(step)
            case _Phase.CRUISE:
                self._after_cruising(step)
        self._share.yield_to_standing_queue()
        path.capacity = max(path.capacity, LEAST_RATE)
        if had_found_limit:
            self._share.scale(path.capacity / before)
        self._restarts.note_capacity(path.capacity, path.round_trip, now)
        if self._is_restart_due(step, now):
            self._restarts.note_restart(path.round_trip, now)
            self._start_again()
        is_raising = self._phase is _Phase.RAISE
        gain = self._gain if is_raising else min(self._gain, self._draining_gain(step))
        self.rate = max(path.capacity * gain, LEAST_RATE)

    def _is_restart_due(self, step: Step, now: float) -> bool:
        """Not while heavy loss is cutting the rate, which is how it is found to be random."""
        is_cutting = self._phase is _Phase.LOWER and step.loss.share > MOST_ASSUMED_LOSS / 2
        is_settled = self.path.has_found_limit and not is_cutting
        return is_settled and now >= self._restarts.due and not self.path.has_queue

    def _start_again(self) -> None:
        self._phase, self._gain = _Phase.RAISE, STARTUP_GAIN
        self.path.has_found_limit = self.path.is_shallow = False
        self._raises.end_pause()
        self._cuts.clear()

    def _cruise(self, gain: float) -> None:
        self._phase, self._gain, self._cruise_loss = _Phase.CRUISE, gain, Loss()

    def _after_overflow(self, step: Step, share: float) -> None:
        """A receiver that stalls drops packets at any rate, so the rate gives way only by half."""
        carried = min(step.sent_rate, self.rate) * (1 - share)
        self.path.capacity = max(carried, self.path.capacity * (1 - share / 2))
        self.path.has_found_limit = True
        self._raises.wait(2)
        self._cruise(_ALL_BUT_NOISE)

    def _after_raising(self, step: Step) -> None:
        path, baseline = self.path, self.path.baseline
        is_lossy, is_queued = baseline.is_exceeded_by(step.loss), path.has_queued_raise(step)
        if not (is_lossy or is_queued):
            self._keep_raising(step)
            return
        if not path.has_found_limit and baseline.carried_at_most(step) < path.capacity:
            baseline.unlearn()  # the step before was over the limit too
        if not (path.has_found_limit or is_lossy or step.has_paused):
            self._doubt_cut()
        found = self._limit_shown_by(step, is_lossy)
        # A full queue cannot grow, and random loss hides what it drops.
        is_level = is_queued and step.passed_rate > _NEARLY * step.sent_rate
        self._was_full = is_level and path.has_found_limit and not path.is_clean
        if path.has_found_limit and not self._was_full:
            self._share.measure(self._gain, step.sent_rate / max(found, LEAST_RATE))
        path.capacity = self._capacity_after_raise(step, found, is_queued)
        path.has_found_limit = True
        self._phase, self._gain = _Phase.LOWER, _AFTER_LOSS_GAIN if is_lossy else _LOWER_GAIN
        self._raises.begin_cycle(self._share.value)

    def _limit_shown_by(self, step: Step, is_lossy: bool) -> float:
        baseline = self.path.baseline
        carried = baseline.carried if self.path.has_found_limit else baseline.carried_at_most
        found = min(carried(step), step.sent_rate, self.rate)
        may_be_chance = not is_lossy and found > _AFTER_LOSS_GAIN * step.passed_rate
        if baseline.loss.packets and may_be_chance:
            return min(step.passed_rate, step.sent_rate)
        return found

    def _capacity_after_raise(self, step: Step, found: float, is_queued: bool) -> float:
        path = self.path
        if not path.has_found_limit:
            return max(found, path.capacity / 4)
        if self._was_full or (is_queued and path.is_shallow and not path.is_clean):
            return max(path.capacity, path.baseline.carried_at_least(step))
        if not is_queued and path.queue.meter.queue < path.least_queue / 2:
            # A policer lets a burst through, so some of the gain is not real.
            return max((self._cruised + found) / 2, found / RAISE_GAIN)
        has_queue_grown = found < _ALL_BUT_NOISE * step.sent_rate  # or else it may have been full
        return max(path.capacity, found if has_queue_grown else (path.capacity + found) / 2)

    def _keep_raising(self, step: Step) -> None:
        """Only what was carried counts, so a sender with little to send proves nothing."""
        path, baseline = self.path, self.path.baseline
        if not path.has_found_limit:
            if not (path.has_queue and baseline.loss.packets):
                baseline.learn(step.loss)
            self._gain = self._raises.startup_gain(step)
        elif step.sent_rate > _NEARLY * self.rate:
            self._gain = self._raises.next_gain(self._gain)
        path.capacity = max(path.capacity, min(baseline.carried(step), step.sent_rate, self.rate))

    def _review_raise(self, raised: Step, now: float) -> None:
        """Look back on all of a raise, with the round trip that went by before it was stopped."""
        path, self._raised_from = self.path, None
        is_lossy = path.baseline.is_exceeded_by(raised.loss)
        has_lost = is_lossy or self._was_full or self._gain == _AFTER_LOSS_GAIN
        path.is_shallow = has_lost and not path.has_had_long_queue
        if is_lossy or path.is_shallow:
            self._raises.pause(raised, self._share.value, now)

    def _after_lowering(self, step: Step) -> None:
        path = self.path
        if path.baseline.is_exceeded_by(step.loss):
            self._cut(step)
            return
        if not path.has_queue or step.passed_rate * _NEARLY > step.sent_rate:
            path.baseline.learn(step.loss)
        self._stretch = 1.0
        self._follow_queue(step)
        self._cruise(_SHALLOW_CRUISE_GAIN if path.is_shallow else _CRUISE_GAIN)

    def _after_cruising(self, step: Step) -> None:
        path, baseline = self.path, self.path.baseline
        self._cruise_loss = self._cruise_loss.merged(step.loss)
        for loss in (step.loss, self._cruise_loss):
            if baseline.is_exceeded_by(loss):
                self._cut(step._replace(loss=loss))
                return
        if baseline.loss.packets:
            baseline.lower_to(self._cruise_loss)
        elif not path.has_queue:
            baseline.learn(step.loss)
        self._follow_queue(step)
        if self._share.yield_to_shallow_queue():
            self._raises.lengthen_pause(step)
        if self._raises.is_due and not self._share.is_enough:
            self._phase, self._gain = _Phase.RAISE, self._raises.first_gain
            self._cruised = path.capacity * baseline.share_carried(self._cruise_loss)
            self._cuts.clear()

    def _cut(self, step: Step) -> None:
        """If the two cuts before this one did not help, it is the random loss that has risen."""
        path = self.path
        self._phase, self._gain = _Phase.LOWER, _AFTER_LOSS_GAIN
        self._cuts.append((path.capacity, step.loss))
        capacity, loss = self._cuts[-min(len(self._cuts), 3)]
        is_lower = step.sent_rate < _LOWER_GAIN * capacity and not path.has_queue
        if len(self._cuts) >= 3 and is_lower and step.loss.share > 0.6 * loss.share:
            path.baseline.rise_to(self._cuts[-2][1].merged(step.loss))
            path.capacity, path.is_shallow = self._cuts[0][0], False
            self._raises.end_pause()
            self._cuts.clear()
            if not self._cruised:  # so the limit that ended the start was none
                self._start_again()
        else:
            carried = _NEARLY * path.baseline.carried_at_most(step)
            path.capacity = min(max(carried, path.capacity / 4), path.capacity)

    def _follow_queue(self, step: Step) -> None:
        """A queue that grows for just one step is likely to be another flow raising its rate."""
        path = self.path
        stretch = min(step.passed_rate / step.sent_rate, 1) if path.has_queue else 1.0
        if stretch < 0.7:
            self._doubt_cut()
            path.capacity, stretch = max(step.passed_rate, path.capacity / 4), 1.0
        else:
            path.capacity *= max(stretch, self._stretch)
        self._stretch = stretch

    def _draining_gain(self, step: Step) -> float:
        """What empties the queue in one step, counting the round trip that is not yet reported."""
        path = self.path
        if not path.has_queue:
            return 1.0
        queue = path.queue.meter.queue + (step.sent_rate / path.capacity - 1) * path.round_trip
        return max(1 - queue / (path.round_trip + step.seconds), _DEEPEST_GAIN)
