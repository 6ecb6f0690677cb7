"""When to trade latency for throughput."""

_QUIET_RATE = 25_000  # a second
_LONGEST_MEMORY = 0.1  # seconds: a shorter pause does not make a busy stream quiet


class Gauge:
    """Tells a quiet stream, whose packets can go one by one, from one that needs batches.

    It is a leaky bucket, so a quiet stream may have bursts of up to `burst` packets.
    """

    def __init__(self, burst: int) -> None:
        self._burst = burst
        self._level = self._read_at = 0.0
        self._counted = 0

    def is_quiet(self, total: int, now: float) -> bool:
        """`total` counts all packets so far."""
        left = self._level + total - self._counted - (now - self._read_at) * _QUIET_RATE
        self._level = min(max(left, 0), self._burst + _QUIET_RATE * _LONGEST_MEMORY)
        self._counted, self._read_at = total, now
        return self._level < self._burst

    def expect_flood(self, total: int, now: float) -> None:
        """Turn busy ahead of a burst that is known to be too long."""
        self.is_quiet(total, now)
        self._level = max(self._level, 2 * self._burst)
