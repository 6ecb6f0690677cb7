"""Following outboxes: which of their broadcasts never came, and whose link has gone quiet."""

import functools
import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from fecstream.core import Lane
from fecstream.files.numbering import MAX_NUMBER, Numbering, SignOfLife
from fecstream.files.ranges import Ranges
from fecstream.files.receiving.jobs import Jobs, Shared
from fecstream.files.receiving.storage.outboxes import KnownOutbox
from fecstream.files.reports import OutboxNotice
from fecstream.wire.counters import Drop, drop
from fecstream.wire.header import Run

log = logging.getLogger(__name__)

QUIET_AFTER = 10.0
_REVIEW_INTERVAL = 0.75  # also the least time that a broadcast gets to turn up late
_MOST_OUTBOXES, _MOST_NOTICES = 64, 1024


@dataclass(slots=True)
class _Outbox:
    last_heard: float
    latest: int = 0
    revision: int = 0
    is_quiet: bool = False
    accounted: Ranges = field(default_factory=Ranges)
    """The numbers that were reported, as received or missed, or that their sender abandoned."""
    overdue: int = 0
    """What `latest` was at the last review."""
    outage: float = 0.0


class OutboxMonitor:
    """`known` is what an earlier receiver passed to `save`, which is called only in jobs."""

    def __init__(
        self,
        known: list[KnownOutbox],
        save: Callable[[list[KnownOutbox]], None],
        shared: Shared,
        timeout: float | None,
    ) -> None:
        self.notices: deque[OutboxNotice] = deque(maxlen=_MOST_NOTICES)
        """Another thread may take from it."""
        self._save, self._timeout = save, timeout
        self._jobs, self._stats = Jobs(shared), shared.stats
        self._outboxes: dict[str, _Outbox] = {}
        self._review_due, self._has_changed = shared.opened + _REVIEW_INTERVAL, False
        for each in known[:_MOST_OUTBOXES]:
            outbox = _Outbox(shared.opened, each.latest, each.revision, each.is_quiet)
            for start, end in each.accounted:
                outbox.accounted.add(start, end)
            self._outboxes[each.outbox] = outbox

    @property
    def deadline(self) -> float:
        outboxes = self._outboxes.values()
        is_watching = any(not each.is_quiet or each.overdue < each.latest for each in outboxes)
        return self._review_due if is_watching else math.inf

    @property
    def is_saved(self) -> bool:
        return not (self._has_changed or self._jobs.running)

    def receive(self, run: Run, now: float) -> None:
        for body in run.bodies.to_list():
            if sign := SignOfLife.decode(body):
                self.hear(sign.latest, sign.outage, now)
            else:
                drop(self._stats, Drop.MALFORMED)

    def hear(self, numbering: Numbering, outage: float, when: float) -> None:
        outbox = self._outbox(numbering.outbox, when)
        if outbox.is_quiet and when > outbox.last_heard:
            outbox.is_quiet = False
            self._notify(OutboxNotice("alive", numbering.outbox, when - outbox.last_heard))
        outbox.last_heard, outbox.outage = max(outbox.last_heard, when), outage
        if numbering.revision > outbox.revision:
            if numbering.number <= outbox.latest:  # its record was restored from a backup
                outbox.accounted.remove(numbering.first, MAX_NUMBER + 1)
                outbox.overdue = 0
            outbox.latest, outbox.revision = numbering.number, numbering.revision
            self._has_changed = True
        outbox.accounted.add(numbering.first, numbering.number)

    def account_for(self, numbering: Numbering, outage: float, last_heard: float) -> None:
        """This broadcast has a report of its own."""
        self.hear(numbering, outage, last_heard)
        self._outboxes[numbering.outbox].accounted.add(numbering.number, numbering.number + 1)
        self._has_changed = True

    def tick(self, now: float, under_way: list[Numbering], is_up_to_date: bool) -> None:
        """Unless it `is_up_to_date`, the receiver holds packets or manifests that are unread."""
        if now >= self._review_due:
            self._review_due = now + _REVIEW_INTERVAL
            for name, outbox in self._outboxes.items() if is_up_to_date else ():
                self._review(name, outbox, [e.number for e in under_way if e.outbox == name], now)
        if self._has_changed and not self._jobs.running:
            self._has_changed = False
            known = [
                KnownOutbox(name, each.latest, each.revision, each.is_quiet, list(each.accounted))
                for name, each in self._outboxes.items()
            ]
            self._jobs.submit(Lane.SYNCING, functools.partial(self._save, known))

    def _review(self, name: str, outbox: _Outbox, under_way: list[int], now: float) -> None:
        for start, end in list(_gaps(outbox.accounted, under_way, outbox.overdue + 1)):
            outbox.accounted.add(start, end)
            self._notify(OutboxNotice("missed", name, first=start, last=end - 1))
        outbox.overdue, silence = outbox.latest, now - outbox.last_heard
        if not outbox.is_quiet and silence >= (self._timeout or QUIET_AFTER + outbox.outage):
            outbox.is_quiet = True
            self._notify(OutboxNotice("quiet", name, silence))

    def _outbox(self, name: str, now: float) -> _Outbox:
        outboxes = self._outboxes
        if name not in outboxes:
            if len(outboxes) >= _MOST_OUTBOXES:
                del outboxes[min(outboxes, key=lambda each: outboxes[each].last_heard)]
            outboxes[name], self._has_changed = _Outbox(now), True
        return outboxes[name]

    def _notify(self, notice: OutboxNotice) -> None:
        log.log(logging.INFO if notice.kind == "alive" else logging.WARNING, "%s", notice)
        self.notices.append(notice)
        self._has_changed = True


def _gaps(accounted: Ranges, under_way: list[int], end: int) -> Iterator[tuple[int, int]]:
    start = 1
    for first, after in sorted([*accounted, *((n, n + 1) for n in under_way), (end, end)]):
        if start < first <= end:
            yield start, first
        start = max(start, after)
