"""Messages that wait to become packets."""

import bisect
import itertools
import math
from collections import deque

from fecstream.wire.objects import measure

MESSAGE_COST = 64
"""Counted beside a message's bytes, so that a queue of empty ones is bounded too."""


class Backlog:
    """A queue of messages. Those that come with a time may wait `max_age` at most."""

    def __init__(self, max_age: float) -> None:
        self.messages: list[bytes] = []
        self.max_age = max_age
        self.removed = 0
        """How many have left it, in all."""
        self._batches: deque[tuple[float, int]] = deque()  # when each came, and where it ends

    def extend(self, messages: list[bytes], now: float) -> None:
        self.messages += messages
        if now + self.max_age < math.inf:
            self._batches.append((now, self.removed + len(self.messages)))

    def take_expired(self, now: float) -> list[bytes]:
        end = self.removed
        while self._batches and self._batches[0][0] < now - self.max_age:
            end = max(end, self._batches.popleft()[1])
        return self.take(end - self.removed)

    def take(self, count: int) -> list[bytes]:
        if count >= len(self.messages):
            taken, self.messages = self.messages, []
            self._batches.clear()
        else:
            taken = self.messages[:count]
            del self.messages[:count]
        self.removed += len(taken)
        return taken


def count_within(items: list[bytes], size: float, each: int = MESSAGE_COST) -> int:
    """How many of the first items it takes to reach `size`, if `each` is added to their lengths."""
    if size == math.inf or len(items) == 1:
        return len(items)
    first = items[: int(size) // each + 1]
    if measure(first)[0] + each * len(first) <= size:
        return len(first)
    totals = [*itertools.accumulate(len(item) + each for item in first)]
    return min(len(first), bisect.bisect_left(totals, size) + 1)


def cost(messages: list[bytes]) -> int:
    return measure(messages)[0] + MESSAGE_COST * len(messages)
