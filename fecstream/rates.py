"""How busy something has lately been."""

from collections import deque


class RateMeter:
    """Counts the items of the last `span` seconds."""

    def __init__(self, span: float) -> None:
        self._span = span
        self._batches: deque[tuple[float, int]] = deque()
        self._count = 0

    def add(self, count: int, now: float) -> None:
        self._batches.append((now, count))
        self._count += count

    def count(self, now: float) -> int:
        while self._batches and self._batches[0][0] <= now - self._span:
            self._count -= self._batches.popleft()[1]
        return self._count
