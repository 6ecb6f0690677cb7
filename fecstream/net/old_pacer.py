"""When packets may leave. No I/O and no clock.

Two token buckets, counted in bytes. The deep one fills at the asked rate and holds the average:
time lost to a stall stays in it as credit. The shallow one fills a little faster and bounds how
that credit is spent, so that catching up is never one long burst. A sender that is not in debt may
overdraw both by a quantum, so a lone packet leaves at once and a backlog leaves in batches.
"""

import math

from fecstream.errors import ArgumentError
from fecstream.packets import Integers

_CATCH_UP_SECONDS = 0.05
_CATCH_UP_SPEED = 1.25
_BURST_SECONDS = 0.005  # with a quantum, 75 kB at 100M: a 208 KiB socket buffer holds 129 kB
_QUANTUM_SECONDS = 0.001
_QUANTUM_BYTES = 2**18  # four full segmented sends
_MOST_PACKETS = 4096  # bounds the work of one call
_ROUNDING_SECONDS = 1e-6  # so that waiting exactly `delay` is always enough


class Pacer:
    """Holds packets to a rate in bits per second; `math.inf` is unpaced.

    After a pause it runs a quarter faster, until it has made up at most 50 ms.
    """

    def __init__(self, rate_bits_per_second: float) -> None:
        self.rate = rate_bits_per_second

    @property
    def rate(self) -> float:
        """Bits per second. Setting another rate forgets both credit and debt."""
        return self._bytes_per_second * 8

    @rate.setter
    def rate(self, rate: float) -> None:
        if not rate > 0:
            raise ArgumentError(f"rate must be above 0, not {rate}")
        if rate / 8 != getattr(self, "_bytes_per_second", None):
            self._bytes_per_second: float = rate / 8
            self._average_due = self._burst_due = -math.inf  # when each bucket is out of debt

    def admit(self, lengths: Integers, now: float) -> int:
        """Say how many of the next packets may leave now, and charge for them."""
        speed = self._bytes_per_second
        if speed == math.inf or not len(lengths):
            return len(lengths)
        if self.delay(now):
            return 0
        self.charge(0, now)  # which caps the credit
        credit = min(now - self._average_due, (now - self._burst_due) * _CATCH_UP_SPEED) * speed
        quantum = min(_QUANTUM_SECONDS * speed, _QUANTUM_BYTES)

        totals = lengths[:_MOST_PACKETS].cumsum()
        count = max(1, int(totals.searchsorted(int(credit + quantum), "right")))
        self.charge(int(totals[count - 1]), now)
        return count

    def charge(self, size: int, now: float) -> None:
        """Pay for `size` bytes. One packet may leave whenever there is no `delay`."""
        if self._average_due == -math.inf:
            self._average_due = now
        seconds = size / self._bytes_per_second
        self._average_due = max(self._average_due, now - _CATCH_UP_SECONDS) + seconds
        burst_due = max(self._burst_due, now - _BURST_SECONDS / _CATCH_UP_SPEED)
        self._burst_due = burst_due + seconds / _CATCH_UP_SPEED

    def delay(self, now: float) -> float:
        """Seconds until more packets may leave."""
        if self._bytes_per_second == math.inf:
            return 0.0
        wait = max(self._average_due, self._burst_due) - now
        return wait if wait > _ROUNDING_SECONDS else 0.0
