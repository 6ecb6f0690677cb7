"""The evidence on which a receiver stops waiting."""

from collections import deque
from typing import NamedTuple

_MOST = 8192


class Milestone(NamedTuple):
    """At time `heard`, a packet showed that the positions before this one had been sent."""

    position: int
    sequence: int  # 0 unless a mark gave it
    heard: float


class Milestones:
    def __init__(self, position: int) -> None:
        self.newest = self.overdue = Milestone(position, 0, 0.0)
        """The furthest of all, and of those that have been waited on for long enough."""
        self._waiting: deque[Milestone] = deque(maxlen=_MOST)

    def add(self, position: int, sequence: int, now: float, resolution: float) -> None:
        """One that comes within `resolution` seconds of the last is merged with it."""
        newest = self.newest
        if position <= newest.position and sequence <= newest.sequence:
            return
        if self._waiting and now < newest.heard + resolution:
            now = self._waiting.pop().heard
        self.newest = Milestone(max(position, newest.position), max(sequence, newest.sequence), now)
        self._waiting.append(self.newest)

    def first_beyond(self, position: int, sequence: int) -> Milestone | None:
        """The first that a cursor has yet to pass."""
        waiting = self._waiting
        while waiting and waiting[0].position <= position and waiting[0].sequence <= sequence:
            waiting.popleft()
        return waiting[0] if waiting else None

    def expire(self, wait: float, now: float) -> None:
        while self._waiting and self._waiting[0].heard + wait <= now:
            self.overdue = self._waiting.popleft()
