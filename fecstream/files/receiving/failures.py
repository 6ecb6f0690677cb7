"""Broadcasts that failed, but may go round again."""

from collections import OrderedDict
from typing import NamedTuple

from fecstream.files.ranges import Ranges
from fecstream.files.receiving.incoming import IncomingBroadcast
from fecstream.files.reports import ReceiveReport
from fecstream.wire.admission import MAX_SESSIONS

_FIRST_REST, _LONGEST_REST = 30.0, 600.0
_SHORT_REST = 1.0  # after its folder was removed, which is mended at once


class _Failure(NamedTuple):
    symptoms: object
    rest: float
    retry_at: float
    delivered: Ranges


class Failures:
    def __init__(self) -> None:
        self._by_session: OrderedDict[int, _Failure] = OrderedDict()

    def __contains__(self, session: int) -> bool:
        return session in self._by_session

    def is_resting(self, session: int, now: float) -> bool:
        return session in self._by_session and now < self._by_session[session].retry_at

    def delivered(self, session: int) -> Ranges:
        """The indexes of the files that earlier tries delivered."""
        return self._by_session[session].delivered if session in self._by_session else Ranges()

    def note(
        self, broadcast: IncomingBroadcast, report: ReceiveReport, must_rest: bool, now: float
    ) -> bool:
        """Put off a try that would only fail again. False if it failed just so before."""
        earlier, error = self._by_session.pop(broadcast.session, None), broadcast.jobs.error
        symptoms = len(report.missing), must_rest
        rest = min(2 * earlier.rest, _LONGEST_REST) if earlier and not error else _FIRST_REST
        pause = _SHORT_REST if isinstance(error, FileNotFoundError) else rest * must_rest
        failure = _Failure(symptoms, rest, now + pause, broadcast.delivered)
        self._by_session[broadcast.session] = failure
        if len(self._by_session) > MAX_SESSIONS:
            self._by_session.popitem(last=False)
        return not earlier or symptoms != earlier.symptoms
