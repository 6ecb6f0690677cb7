"""A receiver's side of the return path, for one session."""

import math
import random
from collections.abc import Callable

from fecstream.core import Transmit
from fecstream.feedback.delay import QueueMeter
from fecstream.feedback.format import FormatError, Probe, Report, Request, pack
from fecstream.feedback.loss import Loss, LossEstimator
from fecstream.keys import Key
from fecstream.values import Address
from fecstream.wire.counters import Drop, PacketStats, drop
from fecstream.wire.header import Kind, Run
from fecstream.wire.kernels import HEADER_SIZE
from fecstream.wire.packer import Packer

SHARE, ALLOWANCE = 0.1, 600
"""Reports take at most this share of the bytes received, plus these bytes and one report."""
_MOST_CREDIT = 2**14
_BLACKOUT_PROBES = 12  # so many lost in a row say nothing of the loss at other times
_DELAY_PERIOD = 10.0
_LEAST_RETRY = 0.05
_OVERFLOW_SECONDS = 0.1  # that reports tell of one, after its gap has got through the queue
_LINGER_SECONDS, _LINGER_ROUND_TRIPS, _LONGEST_LINGER = 1.0, 6, 30.0


class Reporter:
    """Counts a session's packets, and reports to wherever its newest probe came from.

    It sends nothing until a probe has come. `describe` gives the body of each report, which must
    say all that the sender needs, because any earlier report may have been lost.
    """

    def __init__(
        self,
        session: int,
        key: Key | None,
        describe: Callable[[], bytes],
        stats: PacketStats,
        chance: random.Random | None = None,
    ) -> None:
        self._chance = chance or random.SystemRandom()
        self.id = self._chance.getrandbits(64)
        self.probe: Probe | None = None
        """The newest. Its `body` is from the sending core."""
        self.is_left_behind = False
        self._packer = Packer(key, session=session)  # its own random salt, so its own nonces
        self._describe, self._stats = describe, stats
        self._losses, self._delays = LossEstimator(), QueueMeter()
        self._sender: Address | None = None
        self._packets = self._packets_at_probe = self._reports = self._heard = 0
        self._epoch = self._probed_at = self._period_ends = 0.0
        self._credit = float(ALLOWANCE)
        self._is_asked = False
        self._news_report = 1  # the first report with all the news; joining is news
        self._news_from = self._alarm_from = self._finished_at = math.inf
        self._quiet_until = self._overflowed_at = -math.inf
        self._overflows = self._count_overflows()
        self._turn = self._chance.random()  # its place among those who might report at once

    @property
    def is_acknowledged(self) -> bool:
        """Has the sender heard all the news?"""
        return self._heard >= self._news_report

    @property
    def linger_until(self) -> float:
        """When the session may be dropped: once `finish` was heard, or the sender seems gone."""
        if self._finished_at == math.inf:
            return math.inf
        if self.probe is None or self.is_acknowledged:
            return self._finished_at
        wait = _LINGER_SECONDS + _LINGER_ROUND_TRIPS * self.probe.round_trip + self.probe.spread
        return min(
            max(self._finished_at, self._probed_at) + wait, self._finished_at + _LONGEST_LINGER
        )

    @property
    def deadline(self) -> float:
        """When `poll_transmit` has a report to give."""
        if self.probe is None or self._credit <= 0:
            return math.inf
        may_chat = self._credit > ALLOWANCE / 2  # the rest is kept for news
        if self._is_asked and (may_chat or not self.is_acknowledged):
            return self._probed_at
        due = math.inf
        if not self.is_acknowledged:
            due = self._news_from + self._turn * self.probe.spread
        if may_chat and self._alarm_from < math.inf:
            # Twice as many are due each half round trip, so the first few silence all the others.
            doublings = math.log2(1 + self._turn * self.probe.group_size)
            wait = doublings * max(self.probe.round_trip, _LEAST_RETRY) / 2
            due = min(due, max(self._alarm_from, self._quiet_until) + wait)
        return due

    def receive(self, run: Run, origin: Address, now: float) -> None:
        """Take every run of the session, needed or not, in order of arrival."""
        if run.header.kind is not Kind.PROBE:
            self.count(len(run.ids), run.bodies.size + HEADER_SIZE * len(run.ids))
            return
        for body in run.bodies.to_list():
            try:
                self.receive_probe(Probe.decode(body), HEADER_SIZE + len(body), origin, now)
            except FormatError as error:
                drop(self._stats, error.reason)

    def count(self, packets: int, size: int) -> None:
        """The part of `receive` for data, for packets that come by another way than runs."""
        self._packets += packets
        self._credit = min(self._credit + SHARE * size, _MOST_CREDIT)

    def receive_probe(self, probe: Probe, size: int, origin: Address, now: float) -> None:
        """The part of `receive` for probes."""
        if self.probe is None:
            self._epoch = self._news_from = now
        elif probe.number <= self.probe.number:
            drop(self._stats, Drop.LATE)
            return
        elif probe.number - self.probe.number <= _BLACKOUT_PROBES:
            sent = probe.packets_sent - self.probe.packets_sent
            self._losses.add(sent, self._packets - self._packets_at_probe)
        self.count(0, size)
        self.probe, self._sender = probe, origin
        self._probed_at, self._packets_at_probe = now, self._packets
        if call := probe.calls.get(self.id):
            self._heard = max(self._heard, min(call.heard, self._reports))
            self._is_asked |= call.request is Request.ANSWER
            self.is_left_behind |= call.request is Request.LEFT_BEHIND
        self._watch_path(probe, now)

    def announce(self, now: float) -> None:
        """`describe` has news. It is reported until the sender has heard it."""
        is_waiting_its_turn = self._news_report > self._reports
        self._news_report = self._reports + 1
        if not is_waiting_its_turn:
            self._news_from = now

    def finish(self, now: float) -> None:
        """Announce that this receiver wants no more, whether it has succeeded or failed."""
        self._finished_at = min(self._finished_at, now)
        self.announce(now)

    def poll_transmit(self, now: float) -> Transmit | None:
        if self.probe is None or now < self.deadline:
            return None
        self._reports += 1
        if (overflows := self._count_overflows()) > self._overflows:
            self._overflows, self._overflowed_at = overflows, now
        report = Report(
            self.id,
            self._reports,
            self.probe.number,
            self._probed_at - self._epoch,
            now - self._probed_at,
            self._packets_at_probe,
            self._packets - self._packets_at_probe,
            self._losses.loss,
            self._delays.queue,
            has_news=not self.is_acknowledged,
            is_final=self._finished_at < math.inf,
            body=self._describe(),
            has_overflowed=now < self._overflowed_at + self._delays.queue + _OVERFLOW_SECONDS,
        )
        packets = pack(self._packer, report)
        self._credit -= packets.size
        self._is_asked, self._turn = False, self._chance.random()
        self._news_from = self._quiet_until = now + 1.5 * self.probe.round_trip + _LEAST_RETRY
        return Transmit(packets, self._sender)

    def _count_overflows(self) -> int:
        return self._stats.drops[Drop.KERNEL] + self._stats.drops[Drop.RECEIVER_BEHIND]

    def _watch_path(self, probe: Probe, now: float) -> None:
        """Notice being worse off than the receivers that the sender follows."""
        if now >= self._period_ends:
            self._delays.start_period()
            self._period_ends = now + _DELAY_PERIOD
        self._delays.add(probe.sent_at, now)
        is_worse = self._delays.queue > probe.alarm_queue or is_lossier(
            self._losses.loss, probe.alarm_loss
        )
        is_wanted = not self.is_left_behind and self._finished_at == math.inf
        self._alarm_from = min(self._alarm_from, now) if is_worse and is_wanted else math.inf


def is_lossier(loss: Loss, limit: float) -> bool:
    return loss.share > limit and loss.share - 3 * loss.error > limit
