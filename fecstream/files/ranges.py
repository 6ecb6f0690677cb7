"""A set of byte ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator


class Ranges:
    """Half-open ranges, kept as their sorted edges: even places open one, odd places close it."""

    def __init__(self) -> None:
        self._edges: list[int] = []

    def __len__(self) -> int:
        return len(self._edges) // 2

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def add(self, start: int, end: int) -> None:
        self._paint(start, end, inside=True)

    def remove(self, start: int, end: int) -> None:
        self._paint(start, end, inside=False)

    def covers(self, start: int, end: int) -> bool:
        place = bisect_right(self._edges, start)
        return start >= end or (place % 2 == 1 and end <= self._edges[place])

    def within(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The parts of the ranges that lie between `start` and `end`."""
        first = bisect_right(self._edges, start) // 2 * 2
        for place in range(first, bisect_left(self._edges, end), 2):
            yield max(start, self._edges[place]), min(end, self._edges[place + 1])

    def first_gap(self, start: int, end: int) -> tuple[int, int]:
        """The first stretch between `start` and `end` that is not covered. It may be empty."""
        place = bisect_right(self._edges, start)
        if place % 2:
            start, place = self._edges[place], place + 1
        return start, min([end, *self._edges[place : place + 1]])

    @property
    def size(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

    def _paint(self, start: int, end: int, inside: bool) -> None:
        if start < end:
            first, last = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[first:last] = [start] * (first % 2 != inside) + [end] * (last % 2 != inside)
