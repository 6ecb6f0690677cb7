"""Which sessions a receiver follows, and which it has finished with."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, Protocol, TypeVar

from fecstream.wire.counters import Drop, PacketStats, drop
from fecstream.wire.header import Run

MAX_SESSIONS = 1024
MAX_REMEMBERED = 65_536
_OPENINGS_A_SECOND, _SAVED_SECONDS = 500, 2


class Followed(Protocol):
    @property
    def packets(self) -> int: ...


Session = TypeVar("Session", bound=Followed)


class Checkpoint(NamedTuple):
    """How far a session had got when the receiver let go of it."""

    ended: bool = False
    position: int = 0
    sequence: int = 0
    marks: int = 0


class SessionTable(Generic[Session]):
    """A bounded table in which newcomers can push out only each other.

    So a flood of strangers neither disturbs a transfer under way nor locks the next one out.
    """

    def __init__(self, stats: PacketStats) -> None:
        self.closed = ClosedSessions()
        self._stats, self._limiter = stats, RateLimiter()
        self._established: dict[int, Session] = {}
        self._newcomers: OrderedDict[int, Session] = OrderedDict()

    def __len__(self) -> int:
        return len(self._established) + len(self._newcomers)

    def all(self) -> list[Session]:
        return self.newcomers() + self.established()

    def established(self) -> list[Session]:
        return list(self._established.values())

    def newcomers(self) -> list[Session]:
        """The stalest first."""
        return list(self._newcomers.values())

    def get(self, session: int) -> Session | None:
        if session in self._newcomers:
            self._newcomers.move_to_end(session)
            return self._newcomers[session]
        return self._established.get(session)

    def holds(self, session: int, state: Session) -> bool:
        return state is (self._established.get(session) or self._newcomers.get(session))

    def admit(self, run: Run, now: float, evict: Callable[[Session], None]) -> bool:
        """May the session of `run` be added? To make room, `evict` must `remove` a newcomer."""
        if not self.allows_state_for(run, now, run.header.session):
            return False
        if len(self) >= MAX_SESSIONS:
            stalest = next(iter(self._newcomers.values()), None)
            drop(self._stats, Drop.SESSION_LIMIT, stalest.packets if stalest else len(run.ids))
            if stalest is None:
                return False
            evict(stalest)
        return True

    def allows_state_for(self, run: Run, now: float, who: Hashable) -> bool:
        """May a stranger make the receiver remember something new? If not, `run` is dropped."""
        is_allowed = self._limiter.allows(who, now)
        drop(self._stats, Drop.SESSION_LIMIT, 0 if is_allowed else len(run.ids))
        return is_allowed

    def add(self, session: int, state: Session) -> None:
        self._newcomers[session] = state

    def establish(self, session: int) -> None:
        if session in self._newcomers:
            self._established[session] = self._newcomers.pop(session)

    def remove(self, session: int) -> None:
        self._newcomers.pop(session, None)
        self._established.pop(session, None)


class RateLimiter:
    """Limits how fast newcomers may make state, which costs far more than a refusal.

    Whoever was refused and comes again has an allowance apart, so a flood that never repeats
    itself costs a real sender one run of packets, which repair makes good.
    """

    def __init__(self) -> None:
        self._refused: set[Hashable] = set()
        self._due = [-math.inf, -math.inf]  # when each allowance will be whole again

    def allows(self, who: Hashable, now: float) -> bool:
        lane = who in self._refused
        if (due := max(self._due[lane], now) + 1 / _OPENINGS_A_SECOND) <= now + _SAVED_SECONDS:
            self._due[lane] = due
            return True
        if len(self._refused) >= MAX_REMEMBERED:
            self._refused.clear()
        self._refused.add(who)
        return False


class ClosedSessions:
    """Bookmarks of past sessions, so that nothing of them is delivered again.

    When it is full, it forgets the session that started first. With a key, packets carry that
    start time, and from then on any unknown session that is no younger counts as ended.
    """

    def __init__(self, capacity: int = MAX_REMEMBERED) -> None:
        self._capacity = capacity
        self._checkpoints: dict[int, Checkpoint] = {}
        self._by_age: list[tuple[int, int, int]] = []
        self._recorded = 0
        self._forgotten_through = 0

    def recall(self, session: int, started: int) -> Checkpoint:
        unknown = Checkpoint(ended=0 < started <= self._forgotten_through)
        return self._checkpoints.get(session, unknown)

    def record(self, session: int, started: int, checkpoint: Checkpoint) -> None:
        if session not in self._checkpoints:
            self._recorded += 1
            heapq.heappush(self._by_age, (started, self._recorded, session))
        self._checkpoints[session] = checkpoint
        if len(self._checkpoints) > self._capacity:
            started, _, oldest = heapq.heappop(self._by_age)
            self._forgotten_through = max(self._forgotten_through, started)
            del self._checkpoints[oldest]
