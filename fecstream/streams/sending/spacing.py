"""Keeps an unpaced sender's large messages from overflowing a receiver's socket.

Linux's default buffer holds about 129 kB, and a large message would fill it before the receiver
had woken. So it leaves in slices, with pauses between. A sender that never lets up is asking for
all the speed that there is, and gets it.
"""

import math

LARGE_MESSAGE = 2**16
_SLICE, _PAUSE = 40 * 2**10, 0.001
_LONGEST_BURST = 4 * 2**20
_BETWEEN_BURSTS = 0.005


class BurstSpacer:
    def __init__(self) -> None:
        self.is_active = False
        self.resumes_at = -math.inf
        self._in_slice = self._in_burst = 0
        self._last_sent = -math.inf

    def start(self, now: float) -> None:
        """A large message is about to leave."""
        if now > self._last_sent + _BETWEEN_BURSTS:
            self._in_slice = self._in_burst = 0
        self.is_active = True

    def stop(self) -> None:
        """It has left, with its repair."""
        self.is_active = False

    def tick(self, now: float) -> None:
        if now >= self.resumes_at:
            self.resumes_at = -math.inf

    def budget(self, wanted: int, now: float) -> int:
        if now < self.resumes_at:
            return 0
        return wanted if self._in_burst > _LONGEST_BURST else min(wanted, _SLICE - self._in_slice)

    def charge(self, size: int, now: float) -> None:
        self._in_slice += size
        self._in_burst += size
        self._last_sent = now
        if self._in_slice >= _SLICE and self._in_burst <= _LONGEST_BURST:
            self._in_slice, self.resumes_at = 0, now + _PAUSE
