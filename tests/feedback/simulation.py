"""Transfers over a bottleneck in virtual time. Data moves as counts; probes and reports are real.

Senders are paced by the real pacer, on timers of 1 ms. With `noise`, each process is also stalled
for up to that long, about a tenth of the time.
"""

import heapq
import itertools
import math
import random
from dataclasses import dataclass

import numpy as np

from fecstream import Address, Drop, PacketStats
from fecstream.core import Transmit
from fecstream.feedback.format import Probe
from fecstream.feedback.reporter import Reporter
from fecstream.feedback.sender import Feedback
from fecstream.net.pacer import Pacer
from fecstream.wire.header import HEADER, Header, Kind, Run
from fecstream.wire.packer import Packer

PACKET, IP_HEADERS = 1400, 28
WIRE_BITS = 8 * (PACKET + IP_HEADERS)
SENDER, SESSION = Address("192.0.2.1", 9000), 7


@dataclass
class Batch:
    count: int

    def __len__(self):
        return self.count

    @property
    def size(self):
        return self.count * PACKET


class Stalls:
    """When a process that is due at some time gets to run."""

    def __init__(self, chance, longest):
        self._chance, self._longest, self._start, self._end = chance, longest, 0.0, 0.0

    def after(self, now):
        while self._longest and now >= self._end:
            self._start = self._end + self._chance.expovariate(1 / (5 * self._longest))
            self._end = self._start + self._chance.uniform(0, self._longest)
        return self._end if self._start <= now < self._end else now


class Link:
    """A drop-tail queue that holds `queue` seconds at its first rate, or a policer's bucket."""

    def __init__(self, rate, queue, is_policer=False):
        self.rate, self._bits, self._is_policer = rate, queue * rate, is_policer
        self._free_at = 0.0
        self.log = []  # time, packets offered, packets taken, wait

    def offer(self, count, now, bits=WIRE_BITS):
        """How many packets are taken, and when the last of them has passed."""
        wait = max(self._free_at - now, 0)
        # Queues count packets, so a small one needs as much room as a large one.
        taken = min(count, max(int((self._bits - wait * self.rate) / WIRE_BITS), 0))
        self._free_at = now + wait + taken * bits / self.rate
        if bits == WIRE_BITS:
            self.log.append((now, count, taken, 0 if self._is_policer else wait))
        return taken, now if self._is_policer else self._free_at

    def summary(self, start, end):
        """The share of the link that was used, the share dropped, and the median wait."""
        times, offered, taken, waits = np.array(self.log).T
        offered, taken = (each * ((start <= times) & (times < end)) for each in (offered, taken))
        order = waits.argsort()
        median = waits[order][taken[order].cumsum().searchsorted(taken.sum() / 2)]
        used = taken.sum() * WIRE_BITS / (end - start) / self.rate
        return used, 1 - taken.sum() / max(offered.sum(), 1), median


class Host(Link):
    """A receiver that takes `rate`, from a ring behind a socket that holds `buffer` bytes.

    While its reading thread is stalled, the socket fills up. Both count what they drop.
    """

    def __init__(self, rate, buffer, stalls, ring=2**26):
        super().__init__(rate, 8 * ring / rate)
        self.overflows, self._stalls, self._size = 0, stalls, buffer // PACKET
        self._read_at, self._held = 0.0, 0

    def offer(self, count, now, bits=WIRE_BITS):
        if now >= self._read_at:
            self._read_at, self._held = self._stalls.after(now), 0
        fits = min(count, self._size - self._held) if self._read_at > now else count
        self._held += fits
        taken, at = super().offer(fits, self._read_at, bits)
        self.log.append((now, count - fits, 0, 0))
        self.overflows += count - taken
        return taken, at


class Losses:
    """Loses a `share` of the packets, each on its own or in runs that average `burst`."""

    def __init__(self, rng, burst):
        self._rng, self._burst, self._is_losing, self._left = rng, burst, True, 0

    def survivors(self, count, share):
        if self._burst == 1 or not share:
            return int(self._rng.binomial(count, 1 - share))
        survivors = 0
        while count:
            if not self._left:
                self._is_losing = not self._is_losing
                mean = self._burst * (1 if self._is_losing else 1 / share - 1)
                self._left = int(self._rng.geometric(1 / mean))
            run = min(count, self._left)
            count, self._left = count - run, self._left - run
            survivors += 0 if self._is_losing else run
        return survivors


class World:
    def __init__(self, seed):
        self.now, self.chance, self.rng = 0.0, random.Random(seed), np.random.default_rng(seed)
        self._events, self._order = [], itertools.count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def run(self, until, is_over=lambda: False):
        while self._events and self._events[0][0] < until:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
            if is_over():
                return
        self.now = until


def body_of(transmit):
    return transmit.packets[:1].to_list()[0][HEADER.size :]


class Station:
    """A receiver that wants `wanted` packets, behind its own `link` if it has one, and its loss."""

    def __init__(self, flow, loss=0.0, link=None, burst=1, wanted=math.inf):
        self.flow, self.loss, self.link, self.wanted = flow, loss, link, wanted
        self._forward, self._backward = (Losses(flow.world.rng, burst) for _ in range(2))
        self.is_up, self.received, self.finished_at, self.reports = True, 0, None, 0
        self.address = Address(f"receiver-{len(flow.stations)}", 9000)
        self._stalls, self._unseen = Stalls(flow.world.chance, flow.noise), 0
        self._timer, self.carried = math.inf, 0
        self.jitter = self.reordering = self._last_arrival = 0.0
        """Each holds packets for up to so long. Only the first keeps them in order."""
        self._stats, self._held, self._last_probe = PacketStats(), np.empty(0), 0.0
        self.restart()
        flow.stations.append(self)

    def restart(self):
        self.reporter = Reporter(SESSION, None, self._need, self._stats, self.flow.world.chance)

    def carry(self, count, at):
        self._unseen += self.link.offer(count, at)[0] if self.link else count

    def carry_probe(self, probe, size, count, at):
        """The data since the last probe arrives with this one. `count` is what is common to all."""
        world, taken = self.flow.world, 1
        if self.link:
            (taken, at), count, self._unseen = self.link.offer(1, at, 8 * size), self._unseen, 0
        count = self._forward.survivors(count, self.loss)
        has_probe = self._forward.survivors(taken, self.loss)
        at += self.flow.round_trip / 2 + (self.jitter and world.chance.uniform(0, self.jitter))
        self._last_arrival = at = self._stalls.after(max(at, self._last_arrival))
        if self.reordering:
            left = np.linspace(self._last_probe or at, at, count)
            self._held = np.append(self._held, left + world.rng.uniform(0, self.reordering, count))
            self._last_probe, at, count = at, at + world.chance.uniform(0, self.reordering), 0
        world.at(at, self._arrive, count, probe if has_probe else None, size)

    def _need(self):
        return min(max(self.wanted - self.received, 0), 2**32 - 1).to_bytes(4)

    def _arrive(self, count, probe, size):
        if not self.is_up:
            return
        now, reporter = self.flow.world.now, self.reporter
        if self.reordering:
            count, self._held = int((self._held <= now).sum()), self._held[self._held > now]
        if isinstance(self.link, Host):
            self._stats.drops[Drop.KERNEL] = self.link.overflows
        self.received += count
        reporter.count(count, count * PACKET)
        if self.finished_at is None and self.received >= self.wanted:
            self.finished_at = now
            reporter.finish(now)
        if probe:
            is_new_call = probe.body and probe.body != (reporter.probe or probe).body
            reporter.receive_probe(probe, size, SENDER, now)
            if is_new_call and self.finished_at is None:
                reporter.announce(now)
        self._report()

    def _report(self, is_timer=False):
        world, due = self.flow.world, self.reporter.deadline
        self._timer = math.inf if is_timer else self._timer
        if due <= world.now and self.is_up:
            body = body_of(self.reporter.poll_transmit(world.now))
            self.reports += 1
            if self._backward.survivors(1, self.loss):
                at = world.now + world.chance.uniform(0, self.reordering)
                world.at(at, self.flow.carry_report, body, self.address)
        elif world.now < due < self._timer:
            self._timer = due
            world.at(due, self._report, True)


class Flow:
    """A sender. `supply(now)` is how many packets it may have sent by then, if not endless."""

    def __init__(self, world, link, round_trip, noise=0.0, supply=None, start=0.0, **options):
        self.world, self.link, self.round_trip, self.noise = world, link, round_trip, noise
        self.stations, self.supply, self.is_cut = [], supply, False
        self.feedback = Feedback(
            Packer(session=SESSION), PacketStats(), start, chance=world.chance, **options
        )
        self.bytes_sent = self.passed = self._carried = 0
        self._by_id = {}
        self._pacer, self._stalls = Pacer(), Stalls(world.chance, noise)
        self._timer, self._step = start, min(max(round_trip / 50, 0.001), 0.004)
        world.at(start, self._turn, start)

    def carry_report(self, body, origin):
        if not self.is_cut:
            at = self._stalls.after(self.world.now) + self.round_trip / 2
            self.world.at(at, self._take_report, body, origin)

    def on_heard(self, heard):
        pass

    def _take_report(self, body, origin):
        run = Run(Header(Kind.REPORT, SESSION, 0), [0], _Bodies([body]))
        for heard in self.feedback.receive(run, origin, self.world.now):
            self.on_heard(heard)
        if self._timer > self.world.now + self._step:
            self._wake(self.world.now)

    def _data(self, now, budget):
        ready = self.supply(now) - self.feedback.packets_sent if self.supply else math.inf
        count = int(min(max(budget // PACKET, 1), ready))
        return Transmit(Batch(count)) if count > 0 else None

    def _wake(self, due):
        self._timer = self._stalls.after(due)
        self.world.at(self._timer, self._turn, self._timer)

    def _turn(self, timer):
        if timer != self._timer:
            return
        now, feedback, pacer = self.world.now, self.feedback, self._pacer
        feedback.tick(now)
        pacer.set_rate(feedback.rate, now)
        while (budget := pacer.budget(now)) and (
            transmit := feedback.poll_transmit(now, budget, self._data)
        ):
            size = transmit.packets.size
            pacer.charge(size, now)
            self.bytes_sent += size
            if not self.is_cut:
                self._send(transmit, size, now)
        self._wake(now + max(pacer.delay(now), self._step))

    def _send(self, transmit, size, now):
        if isinstance(transmit.packets, Batch):
            taken, at = self.link.offer(len(transmit.packets), now)
            self.passed, self._carried = self.passed + taken, self._carried + taken
            for station in self.stations[:4]:  # only the first few can have links of their own
                station.carry(taken, at)
            return
        taken, at = self.link.offer(1, now, 8 * (size + IP_HEADERS))
        probe = Probe.decode(body_of(transmit)) if taken else None
        for station in self._audience(probe):
            station.carry_probe(probe, size, self._carried - station.carried, at)
            station.carried = self._carried

    def _audience(self, probe):
        """To save time, a huge group's receivers miss most probes that do not name them."""
        stride = len(self.stations) // 1000
        if stride < 2 or probe is None:
            return self.stations
        self._by_id = self._by_id or {each.reporter.id: each for each in self.stations}
        named = map(self._by_id.get, probe.calls)
        return dict.fromkeys([*named, *self.stations[probe.number % stride :: stride]])


class _Bodies(list):
    def to_list(self):
        return self


class Transfer(Flow):
    """Sends one rateless block of `size` packets: what the loss predicts, then what is asked."""

    def __init__(self, world, link, round_trip, size, **options):
        super().__init__(world, link, round_trip, supply=self._allowed, **options)
        self._size, self._target, self._idle_since = size, size, None

    @property
    def is_over(self):
        return len(self.feedback.receivers) == len(self.stations) and not self.feedback.active

    def on_heard(self, heard):
        need = int.from_bytes(heard.body)
        wanted = heard.packets_sent + math.ceil(need / max(1 - heard.receiver.loss.share, 0.5))
        if need and self.feedback.packets_sent > 0.99 * self._size:
            is_near = need < 0.01 * self._size
            self._target = max(self._target, wanted if is_near else heard.packets_sent + need)

    def _allowed(self, now):
        feedback = self.feedback
        if feedback.packets_sent < self._target:
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = now
            feedback.probe_soon()
        elif now > self._idle_since + 2 * self.round_trip:  # ask all who are still short
            feedback.body = feedback.packets_sent.to_bytes(4)
        return self._target


class Cubic:
    """TCP's window as in RFC 9438, with the Reno-friendly region.

    As in Linux, a queue ends its slow start, and it then grows by 5% a round trip until a loss.
    """

    def __init__(self, world, link, round_trip, start=0.0):
        self.world, self.link, self.round_trip, self.passed = world, link, round_trip, 0
        self._window, self._in_flight, self._peak, self._cut_at, self._reno = 10.0, 0, None, -1, 0
        self._opening_growth = 1.0
        world.at(start, self._turn)

    def _turn(self):
        now = self.world.now
        paced = math.ceil(2 * self._window * 0.001 / self.round_trip)
        if (count := min(int(self._window - self._in_flight), paced)) > 0:
            taken, at = self.link.offer(count, now)
            self._in_flight, self.passed = self._in_flight + count, self.passed + taken
            self.world.at(at + self.round_trip, self._acknowledge, count, taken, now)
        self.world.at(now + self.world.chance.uniform(0.0005, 0.0015), self._turn)

    def _acknowledge(self, count, taken, sent_at):
        self._in_flight -= count
        if sent_at <= self._cut_at:
            return
        if taken < count:
            self._peak, self._cut_at = self._window, self.world.now
            self._window = self._reno = max(0.7 * self._window, 2)
        elif self._peak is None:
            if self.world.now - sent_at > self.round_trip + max(self.round_trip / 8, 0.004):
                self._opening_growth = 0.05
            self._window += self._opening_growth * taken
        else:
            late = self.world.now - self._cut_at - (0.75 * self._peak) ** (1 / 3)
            self._reno += 0.53 * taken / self._window
            target = max(self._peak + 0.4 * late**3, self._reno)
            self._window += min(max(target - self._window, 0) / self._window, 0.5) * taken
