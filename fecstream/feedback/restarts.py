"""When to search for a path's rate afresh.

Stalls and outages can push the rate far below what the path carries. There each step brings so few
packets that the rate would take minutes to climb back, and the next disturbance would undo that.
"""

import math

_FALL = 6  # times below the highest rate so far
_FIRST_WAIT, _LONGEST_WAIT = 0.5, 8.0
_FIRST_ROUND_TRIPS, _MOST_ROUND_TRIPS = 10, 100


class Restarts:
    """They grow rarer while the rate stays low, since the path itself may have slowed."""

    def __init__(self) -> None:
        self._peak = self._wait = 0.0
        self.due = math.inf

    def note_capacity(self, capacity: float, round_trip: float, now: float) -> None:
        self._peak = max(self._peak, capacity)
        if capacity * _FALL > self._peak:
            self.due = math.inf
        elif self.due == math.inf:
            self._wait = max(_FIRST_WAIT, _FIRST_ROUND_TRIPS * round_trip)
            self.due = now + self._wait

    def note_restart(self, round_trip: float, now: float) -> None:
        self._wait = min(2 * self._wait, max(_LONGEST_WAIT, _MOST_ROUND_TRIPS * round_trip))
        self.due = now + self._wait
