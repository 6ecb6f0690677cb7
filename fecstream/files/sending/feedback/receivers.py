"""Who is receiving a broadcast, and whether the sender may call it delivered."""

import math

from fecstream.feedback.group import KnownReceiver, State
from fecstream.files.config import SendFilesConfig
from fecstream.files.reports import ReceiverReport
from fecstream.files.status import Phase, ReceiverStatus
from fecstream.values import Address, format_rate

_GATHERING = 1.0  # seconds for the members of a group to speak up
_MOST_NAMED = 10


class Receivers:
    """One that is started again, at the same address and on the same folder, is the same one.

    At another address it is listed again, since it may be a clone, but it does not count again.
    """

    def __init__(self, config: SendFilesConfig, is_group: bool, now: float) -> None:
        self._config = config
        self._latest: dict[tuple[Address, bytes], tuple[KnownReceiver, ReceiverStatus]] = {}
        self._identities: dict[KnownReceiver, tuple[Address, bytes]] = {}
        self._ends_after = now + _GATHERING * is_group
        self._last_served = now

    @property
    def has_refusal(self) -> bool:
        return any(status.phase is Phase.FAILED for _, status in self._latest.values())

    def note(self, receiver: KnownReceiver, status: ReceiverStatus, now: float) -> None:
        identity = self._identities.setdefault(receiver, (receiver.address, status.station))
        known, earlier = self._latest.get(identity, (receiver, None))
        status = status._replace(needs=status.needs[:1])
        if known.joined_at <= receiver.joined_at:
            self._latest[identity] = receiver, status
        is_getting_on = status != earlier or not status.needs
        if receiver.state is State.ACTIVE and is_getting_on:
            self._last_served = now

    def confirmed_bytes(self) -> int:
        """What the last of those still being served holds."""
        statuses = [
            status
            for receiver, status in self._latest.values()
            if receiver.state is State.ACTIVE or status.phase is Phase.COMPLETE
        ]
        return min((status.held_bytes for status in statuses), default=0)

    def is_settled(self, now: float) -> bool:
        """Is there nobody left to serve, or to wait for?"""
        config, known = self._config, self._latest.values()
        if config.loop:
            return False
        patience = config.timeout + config.outage
        if any(receiver.state is State.ACTIVE for receiver, _ in known):
            return now >= self._last_served + 1.5 * patience  # the silent are given up before
        if len(known) - self._count_returned() < (config.receivers or 1):
            return now >= self._last_served + patience
        return now >= self._ends_after

    def reports(self) -> list[ReceiverReport]:
        return [
            ReceiverReport(
                receiver.address,
                status.phase is Phase.COMPLETE,
                receiver.loss.share,
                self._problem_of(receiver, status),
            )
            for receiver, status in self._latest.values()
        ]

    def problem(self) -> str | None:
        """Why the broadcast does not count as delivered."""
        reports, config = self.reports(), self._config
        if not reports:
            return (
                f"no receiver answered within {config.timeout:g} s: "
                "is one listening, with this key, a way back, and a version that can report?"
            )
        failures = [f"{each.address}: {each.problem}" for each in reports if not each.complete]
        returned = self._count_returned()
        distinct = len(reports) - returned
        complete, wanted = distinct - len(failures), config.receivers or distinct
        if complete >= wanted:
            return None
        notes = failures[:_MOST_NAMED]
        notes += [f"and {len(failures) - _MOST_NAMED} more"] * (len(failures) > _MOST_NAMED)
        notes += [f"{wanted - distinct} never answered"] * (wanted > distinct)
        notes += [f"{returned} came back at another address"] * (returned > 0)
        return f"{complete} of {wanted} receivers verified everything; {'; '.join(notes)}"

    def _count_returned(self) -> int:
        """Those that verified everything, but joined only after their station had done so."""
        complete = [each for each in self._latest.values() if each[1].phase is Phase.COMPLETE]
        finished: dict[bytes, float] = {}
        for receiver, status in complete:
            finished[status.station] = min(
                finished.get(status.station, math.inf), receiver.heard_at
            )
        return sum(receiver.joined_at > finished[status.station] for receiver, status in complete)

    def _problem_of(self, receiver: KnownReceiver, status: ReceiverStatus) -> str | None:
        if status.phase is Phase.COMPLETE:
            return None
        if status.phase is Phase.FAILED:
            return status.problem or "it failed"
        if receiver.state is State.TOO_SLOW:
            return f"left behind, as it cannot take {format_rate(self._config.min_rate or 0)}"
        if receiver.state is State.ACTIVE:
            return "it answers, but no data reaches it: try a smaller packet size"
        return "it fell silent"
