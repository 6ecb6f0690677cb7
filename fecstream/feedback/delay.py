"""Queueing delay, from one-way delays between clocks that need not agree."""

import math
from collections import deque

_JITTER_SECONDS = 0.015  # a stall of either process delays the probes of about this long
_MOST_RECENT = 8


class QueueMeter:
    """The queue is the least recent delay, above the least of the last two periods.

    Forgetting older ones follows a new route, drifting clocks, and a queue that others keep full.
    """

    def __init__(self, queue: float = 0.0) -> None:
        """`queue` is what the first delay is known to include."""
        self.queue = queue
        self._least = self._least_before = math.inf
        self._recent: deque[tuple[float, float]] = deque(maxlen=_MOST_RECENT)

    def add(self, sent_at: float, received_at: float) -> None:
        delay, recent = received_at - sent_at, self._recent
        self._least = min(self._least, delay if recent else delay - self.queue)
        while recent and recent[0][1] < sent_at - _JITTER_SECONDS:
            recent.popleft()
        recent.append((delay, sent_at))
        self.queue = max(min(recent)[0] - min(self._least, self._least_before), 0.0)

    def forget_queue(self) -> None:
        """Count the present queue as part of the path."""
        self._least = self._least_before = min(self._recent)[0]
        self.queue = 0.0

    def start_period(self) -> None:
        self._least_before, self._least = self._least, math.inf
