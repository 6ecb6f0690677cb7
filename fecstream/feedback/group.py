"""What a sender knows of its receivers, and which of them it names in each probe."""

import enum
import heapq
import itertools
import math
from collections import OrderedDict
from dataclasses import dataclass
from operator import attrgetter

from fecstream.feedback.format import MAX_CALLS, Call, Report, Request
from fecstream.feedback.loss import Loss
from fecstream.values import Address

MAX_RECEIVERS = 2**14
_REPORTS_PER_PACKET, _MOST_SAVED = 0.005, 16  # the budget of all but the leaders
_FASTEST_REPORTS = 2000  # a second
_LONGEST_SPREAD = 20.0
_ACKNOWLEDGEMENTS = 3  # probes that repeat each one
_CALLS_BEFORE_SILENT = 16
_RESTART_TIMEOUT = 3.0


class State(enum.StrEnum):
    ACTIVE = "active"
    FINISHED = "finished"
    """It wants no more. The body of its report says whether it succeeded."""
    SILENT = "silent"
    """It has not answered for `timeout`. It is active again if it does."""
    RESTARTED = "restarted"
    """It fell silent, and another receiver then joined from the same host."""
    TOO_SLOW = "too slow"


@dataclass(slots=True, eq=False)
class KnownReceiver:
    id: int
    address: Address
    """Where its first report came from. Nothing is ever sent there."""
    joined_at: float
    heard_at: float
    state: State = State.ACTIVE
    loss: Loss = Loss()  # noqa: RUF009 (it is immutable)
    queue: float = 0.0
    has_overflowed: bool = False
    round_trip: float = 0.0
    newest_report: int = 0
    unanswered_calls: int = 0


class Group:
    """A bounded table of receivers, whose reports it holds to a share of the packets sent."""

    def __init__(self, timeout: float, expected: int) -> None:
        self.receivers: dict[int, KnownReceiver] = {}
        self._timeout, self._expected = timeout, expected
        self._active: OrderedDict[int, KnownReceiver] = OrderedDict()  # the longest unheard first
        self._to_acknowledge: OrderedDict[int, int] = OrderedDict()  # and how many more times
        self._newest_of_host: dict[str, KnownReceiver] = {}
        self._credit = float(_MOST_SAVED)  # in reports

    @property
    def active(self) -> int:
        return len(self._active)

    @property
    def size(self) -> int:
        """How many may have something to say."""
        return max(self.active, self._expected - len(self.receivers) + self.active, 1)

    @property
    def acknowledgements_owed(self) -> int:
        return len(self._to_acknowledge)

    def admit(self, receiver: int, origin: Address, now: float) -> KnownReceiver | None:
        """The receiver with this id, unless it is new and the table is full."""
        if receiver not in self.receivers and len(self.receivers) < MAX_RECEIVERS:
            new = self.receivers[receiver] = KnownReceiver(receiver, origin, now, now)
            self._newest_of_host[origin.host] = new
        return self.receivers.get(receiver)

    def note_report(
        self, receiver: KnownReceiver, report: Report, is_leader: bool, now: float
    ) -> None:
        if not is_leader and not receiver.unanswered_calls:
            self._credit = max(self._credit - 1, -self.size)
        receiver.newest_report, receiver.heard_at, receiver.unanswered_calls = report.number, now, 0
        receiver.loss, receiver.queue = report.loss, report.queue
        receiver.has_overflowed = report.has_overflowed
        if report.has_news or receiver.state is State.TOO_SLOW:
            has_room = len(self._to_acknowledge) < MAX_CALLS
            self._to_acknowledge[receiver.id] = _ACKNOWLEDGEMENTS if has_room else 1
        if report.is_final:
            self.retire(receiver, State.FINISHED)
        elif receiver.state not in (State.FINISHED, State.TOO_SLOW):
            receiver.state, self._active[receiver.id] = State.ACTIVE, receiver
            self._active.move_to_end(receiver.id)

    def note_sent(self, packets: int) -> None:
        self._credit = min(self._credit + _REPORTS_PER_PACKET * packets, _MOST_SAVED)

    def retire(self, receiver: KnownReceiver, state: State) -> None:
        receiver.state = state
        self._active.pop(receiver.id, None)
        if state is State.TOO_SLOW:
            self._to_acknowledge[receiver.id] = _ACKNOWLEDGEMENTS

    def candidates(self, count: int) -> list[KnownReceiver]:
        """Those likeliest to answer, should a leader be wanted."""
        return heapq.nsmallest(count, self._active.values(), key=attrgetter("unanswered_calls"))

    def spread(self, packets_a_second: float) -> float:
        """Over how long the receivers should spread their news."""
        is_over_budget = self._credit < 0 and packets_a_second > 0
        allowed = _REPORTS_PER_PACKET * packets_a_second if is_over_budget else _FASTEST_REPORTS
        return min((self.size - 1) / min(allowed, _FASTEST_REPORTS), _LONGEST_SPREAD)

    def calls(
        self, leaders: list[KnownReceiver], room: int, is_idle: bool, now: float
    ) -> dict[int, Call]:
        """Whom the next probe names: leaders, then those long unheard, then those with news."""
        asked = leaders + self._overdue(room // 2, is_idle, now)
        calls = {each.id: Call(each.newest_report, Request.ANSWER) for each in asked[:room]}
        for each in map(self.receivers.__getitem__, calls):
            each.unanswered_calls += 1
            self._give_up_if_silent(each, now)
        for id_ in list(itertools.islice(self._to_acknowledge, room)):
            each = self.receivers[id_]
            if id_ not in calls and len(calls) < room:
                request = Request.LEFT_BEHIND if each.state is State.TOO_SLOW else Request.NOTHING
                calls[id_] = Call(each.newest_report, request)
            if id_ in calls and (times := self._to_acknowledge.pop(id_) - 1):
                self._to_acknowledge[id_] = times
        return calls

    def _overdue(self, most: int, is_idle: bool, now: float) -> list[KnownReceiver]:
        """Those to be asked whether they are still there. An answer is paid for in advance."""
        overdue = []
        for each in itertools.islice(self._active.values(), most):
            turn = (1 + min(each.unanswered_calls / _CALLS_BEFORE_SILENT, 1)) / 2
            if now - each.heard_at < turn * self._timeout_of(each):
                continue
            if not each.unanswered_calls and not is_idle:
                if self._credit < 1:
                    break
                self._credit -= 1
            overdue.append(each)
        return overdue

    def _give_up_if_silent(self, receiver: KnownReceiver, now: float) -> None:
        is_overdue = now - receiver.heard_at > self._timeout_of(receiver)
        if is_overdue and receiver.unanswered_calls > _CALLS_BEFORE_SILENT:
            self.retire(
                receiver, State.RESTARTED if self._has_successor(receiver) else State.SILENT
            )

    def _timeout_of(self, receiver: KnownReceiver) -> float:
        return min(self._timeout, _RESTART_TIMEOUT if self._has_successor(receiver) else math.inf)

    def _has_successor(self, receiver: KnownReceiver) -> bool:
        return self._newest_of_host[receiver.address.host].joined_at > receiver.heard_at
