"""How far each receiver has got, and how much more it can take."""

import math
from dataclasses import dataclass

from fecstream.feedback.group import KnownReceiver, State

_SLOW_SECONDS, _KEPT_UP_SECONDS = 3.0, 1.0
_PATIENCE_PER_RECEIVER = 0.02  # a large group takes turns to report


@dataclass(slots=True)
class _Member:
    position: int
    limit: int
    full_at: float = -math.inf
    """When it last had no room."""
    slow_since: float = -math.inf
    bytes_before: int = 0
    """What had been sent by then."""


class Audience:
    """The receivers that the sender waits for. Limits are offsets, as `SentFrames` counts them."""

    def __init__(self, patience: float, min_rate: float) -> None:
        self.position, self.limit = 0, math.inf
        """The least of any receiver."""
        self.queue = 0.0
        """The longest queueing delay that any has reported in the last second."""
        self.is_overflowing = False
        """Has any said, in the last second, that its own buffers drop packets?"""
        self._patience, self._min_rate = patience, min_rate
        self._members: dict[KnownReceiver, _Member] = {}
        self._too_slow: set[KnownReceiver] = set()

    def __len__(self) -> int:
        return len(self._members)

    def note(self, receiver: KnownReceiver, position: int, limit: int) -> bool:
        """False if it has been left behind."""
        if receiver.state is not State.ACTIVE or receiver in self._too_slow:
            return False
        member = self._members.setdefault(receiver, _Member(position, limit))
        member.position, member.limit = position, limit
        return True

    def review(self, waiting_since: float, now: float) -> int:
        """Let go of those who are silent or too slow. Returns how many they were."""
        members, count = self._members, len(self._members)
        silent_before = now - self._patience - _PATIENCE_PER_RECEIVER * count
        for receiver in list(members):
            is_silent = max(receiver.heard_at, waiting_since) < silent_before
            has_left = receiver.state not in (State.ACTIVE, State.SILENT)
            if is_silent or has_left or receiver in self._too_slow:
                del members[receiver]
        self.position = min((member.position for member in members.values()), default=0)
        self.limit = min((member.limit for member in members.values()), default=math.inf)
        recent = [receiver for receiver in members if receiver.heard_at > now - 1]
        self.queue = max((receiver.queue for receiver in recent), default=0.0)
        self.is_overflowing = any(receiver.has_overflowed for receiver in recent)
        return count - len(members)

    def check_speeds(self, offset: int, bytes_sent: int, now: float) -> None:
        """Congestion control finds slow paths. This finds slow applications.

        While a receiver keeps running out of room, the stream goes at the speed that it reads.
        """
        for receiver, member in self._members.items() if self._min_rate else ():
            if member.limit > offset:
                continue
            seconds, has_kept_up = now - member.slow_since, now > member.full_at + _KEPT_UP_SECONDS
            member.full_at = now
            if has_kept_up or 8 * (bytes_sent - member.bytes_before) > self._min_rate * seconds:
                member.slow_since, member.bytes_before = now, bytes_sent
            elif seconds > _SLOW_SECONDS:
                self._too_slow.add(receiver)
