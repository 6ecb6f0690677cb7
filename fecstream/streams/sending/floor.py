"""The rate below which congestion control may not take a live stream.

A sender with time to spare shows the controller only a part of the path's capacity, so jitter or a
burst of loss can talk the rate down to less than the application needs. That would only make
messages late. So the rate holds until the path objects for longer than noise does.
"""

import math

from fecstream.feedback.delay import NoiseMeter
from fecstream.feedback.steps import MOST_ASSUMED_LOSS

_LEAST_QUEUE, _LONGER_THAN_A_STALL, _LONGER_THAN_A_BURST = 0.01, 0.25, 3.0  # seconds
_RECENTLY, _PERIOD, _TRIAL = 0.5, 1.0, 1.5
_FIRST_WAIT, _LONGEST_WAIT = 1.0, 60.0  # between trials
_HEADROOM = 1.5  # to work off a backlog


class RateFloor:
    """Once it has given way, it makes ever rarer trials of what the path carried before."""

    def __init__(self, now: float) -> None:
        self._noise = NoiseMeter()
        self._paused_at, self._bearable_at, self._queued_since = -math.inf, now, math.inf
        self._period_began, self._sent_before = now, 0
        self._carried = 0.0  # in the last period that was unhindered throughout
        self._trial_ends = self._next_trial = -math.inf
        self._wait = _FIRST_WAIT

    def note_pause(self, now: float) -> None:
        """The sender has nothing to send."""
        self._paused_at = now

    def note_path(self, queue: float, loss: float, is_overflowing: bool, now: float) -> None:
        self._noise.add(queue)
        is_queued = is_overflowing or queue >= _LEAST_QUEUE + self._noise.noise
        self._queued_since = min(self._queued_since, now) if is_queued else math.inf
        if loss < MOST_ASSUMED_LOSS:
            self._bearable_at = now

    def update(self, rate: float, bytes_sent: int, now: float) -> float:
        """The least that may follow `rate`."""
        is_congested = self._is_congested(now)
        if not is_congested and now < self._paused_at + _RECENTLY:
            self._measure(bytes_sent, now)
            return rate
        self._period_began, self._sent_before = now, bytes_sent
        if is_congested:
            self._trial_ends = -math.inf
        elif now >= self._next_trial:
            self._trial_ends, self._next_trial = now + _TRIAL, now + _TRIAL + self._wait
            self._wait = min(2 * self._wait, _LONGEST_WAIT)
        return _HEADROOM * self._carried if now < self._trial_ends else 0.0

    def _is_congested(self, now: float) -> bool:
        is_overwhelmed = now > self._bearable_at + _LONGER_THAN_A_BURST
        return is_overwhelmed or now > self._queued_since + _LONGER_THAN_A_STALL

    def _measure(self, bytes_sent: int, now: float) -> None:
        if (seconds := now - self._period_began) >= _PERIOD:
            carried = 8 * (bytes_sent - self._sent_before) / seconds
            self._carried = max(carried, (carried + self._carried) / 2)  # a stall proves nothing
            self._period_began, self._sent_before = now, bytes_sent
            self._next_trial, self._wait = now, _FIRST_WAIT
