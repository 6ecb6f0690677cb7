"""How far each receiver has got, and how much more it can take."""

import math
from dataclasses import dataclass

from fecstream.feedback.group import KnownReceiver, State

_SLOW_SECONDS = 3.0
_NEARLY_FULL = 2**16
_PATIENCE_PER_RECEIVER = 0.02  # a large group takes turns to report


@dataclass(slots=True)
class _Member:
    position: int
    limit: int
    limit_when_full: int | None = None
    """At the last check of its speed, if it was holding the sender back then."""


class Audience:
    """The receivers that the sender waits for. Limits are offsets, as `SentFrames` counts them."""

    def __init__(self, patience: float, min_rate: float) -> None:
        self.position, self.limit = 0, math.inf
        """The least of any receiver."""
        self.queue = 0.0
        """The longest queueing delay that any has reported in the last second."""
        self._patience, self._min_rate = patience, min_rate
        self._members: dict[KnownReceiver, _Member] = {}
        self._too_slow: set[KnownReceiver] = set()
        self._next_speed_check = -math.inf

    def __len__(self) -> int:
        return len(self._members)

    def note(self, receiver: KnownReceiver, position: int, limit: int) -> bool:
        """False if it has been left behind."""
        if receiver.state is not State.ACTIVE or receiver in self._too_slow:
            return False
        member = self._members.setdefault(receiver, _Member(position, limit))
        member.position, member.limit = position, limit
        return True

    def review(self, offset: int, waiting_since: float, now: float) -> int:
        """Let go of those who are silent or too slow. Returns how many they were."""
        members, count = self._members, len(self._members)
        if self._min_rate and now >= self._next_speed_check:
            self._check_speeds(offset, now)
        silent_before = now - self._patience - _PATIENCE_PER_RECEIVER * count
        for receiver in list(members):
            is_silent = max(receiver.heard_at, waiting_since) < silent_before
            has_left = receiver.state not in (State.ACTIVE, State.SILENT)
            if is_silent or has_left or receiver in self._too_slow:
                del members[receiver]
        self.position = min((member.position for member in members.values()), default=0)
        self.limit = min((member.limit for member in members.values()), default=math.inf)
        recent = (receiver.queue for receiver in members if receiver.heard_at > now - 1)
        self.queue = max(recent, default=0.0)
        return count - len(members)

    def _check_speeds(self, offset: int, now: float) -> None:
        """Congestion control finds slow paths. This finds slow applications."""
        self._next_speed_check = now + _SLOW_SECONDS
        least = self._min_rate / 8 * _SLOW_SECONDS
        for receiver, member in self._members.items():
            is_full, before = member.limit < offset + _NEARLY_FULL, member.limit_when_full
            if is_full and before is not None and member.limit - before < least:
                self._too_slow.add(receiver)
            member.limit_when_full = member.limit if is_full else None
