"""When to search for a path's rate afresh.

Stalls and outages can push the rate far below what the path carries. There each step brings so few
packets that the rate would take minutes to climb back, and the next disturbance would undo that.
A stall during the search looks like the path's limit, and would leave the rate as low.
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
        self._last_queue = 0.0

    def note_search_ended(self, queue: float) -> None:
        self._last_queue = queue

    def was_search_stalled(self, queue: float) -> bool:
        """Given the first `queue` after it. A real one has grown until then; a stall's is gone."""
        before, self._last_queue = self._last_queue, 0.0
        return queue < before / 2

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
