"""When packets may leave. No I/O and no clock.

Two token buckets, counted in bytes. The deep one fills at the asked rate and holds the average:
time lost to a stall stays in it as credit. The shallow one fills a little faster and bounds how
that credit is spent, so that catching up is never one long burst. A sender that is not in debt may
overdraw both by a quantum, so a lone packet leaves at once and a backlog leaves in batches.
"""

import math
from collections import deque

_CATCH_UP_SECONDS = 0.05
_CATCH_UP_SPEED = 1.25
_BURST_SECONDS = 0.005  # with a quantum, 75 kB at 100M: a 208 KiB socket buffer holds 129 kB
_LONGEST_TIMER_STEP = 0.02  # Windows' is 15.6 ms
_WAKINGS_COMPARED = 4
_QUANTUM_SECONDS = 0.001
_LARGEST_QUANTUM = 2**18  # four full segmented sends
_LARGEST_BUDGET = 2**20  # packed, then sent while still in the cache
_ROUNDING_SECONDS = 1e-6  # so that waiting exactly `delay` is always enough


class Pacer:
    """Holds packets to a rate in bits per second; `math.inf` is unpaced.

    After a pause it runs a quarter faster, until it has made up at most 50 ms.
    """

    def __init__(self, rate: float = math.inf) -> None:
        self.rate = rate
        self._average_credit, self._burst_credit = 0.0, math.inf  # below 0, debt
        self._updated = math.inf  # credit accrues only from the first packet on
        self._burst_seconds = _BURST_SECONDS
        self._sleeps = deque([0.0], _WAKINGS_COMPARED)

    def note_sleep(self, seconds: float) -> None:
        """Learn how long a wait of a millisecond or two really took.

        A stall makes one long. If all are, the timer is coarse, and a burst must last its step.
        """
        self._sleeps.append(seconds)
        step = min(*self._sleeps, _LONGEST_TIMER_STEP)
        self._burst_seconds = max(_BURST_SECONDS, _CATCH_UP_SPEED * step)

    def set_rate(self, rate: float, now: float) -> None:
        """The time until `now` counts at the old rate. Credit and debt carry over, in bytes."""
        if rate != self.rate:
            self._refill(now)
            if math.inf in (rate, self.rate):
                self._average_credit, self._burst_credit, self._updated = 0.0, math.inf, math.inf
            self.rate = rate

    def budget(self, now: float) -> int:
        """The bytes that may leave now. Unless it is 0, one packet of any size may."""
        if self.rate == math.inf:
            return _LARGEST_BUDGET
        if self.delay(now):
            return 0
        quantum = min(_QUANTUM_SECONDS * self.rate / 8, _LARGEST_QUANTUM)
        credit = min(self._average_credit, self._burst_credit)
        return int(max(1, min(credit + quantum, _LARGEST_BUDGET)))

    def charge(self, size: int, now: float) -> None:
        if self.rate != math.inf:
            self._refill(now)
            self._updated = now
            self._average_credit -= size
            self._burst_credit -= size

    def delay(self, now: float) -> float:
        """Seconds until there is a budget."""
        if self.rate == math.inf:
            return 0.0
        self._refill(now)
        wait = -min(self._average_credit, self._burst_credit / _CATCH_UP_SPEED) / (self.rate / 8)
        return wait if wait > _ROUNDING_SECONDS else 0.0

    def _refill(self, now: float) -> None:
        speed, earned = self.rate / 8, 0.0
        if now > self._updated:
            earned, self._updated = (now - self._updated) * speed, now
        self._average_credit = min(self._average_credit + earned, _CATCH_UP_SECONDS * speed)
        burst_credit = self._burst_credit + earned * _CATCH_UP_SPEED
        self._burst_credit = min(burst_credit, self._burst_seconds * speed)
