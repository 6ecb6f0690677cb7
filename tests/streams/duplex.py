"""A sender and its receivers, each with a link in both directions, in virtual time."""

import math
import random
from typing import NamedTuple

import numpy as np

from fecstream import Address, End, Gap, ReceiverConfig, SenderConfig
from fecstream.emulation import Link, LinkConfig
from fecstream.packets import Packets
from fecstream.streams.events import Messages
from fecstream.streams.receiving.core import StreamReceiver
from fecstream.streams.receiving.queue import EventQueue
from fecstream.streams.sending.core import StreamSender
from fecstream.wire.packer import Packer
from tests.simulation import VirtualDriver


class Outcome(NamedTuple):
    repair: float
    """Repair packets for each source packet."""
    missed: float
    """The share of messages that were lost or late."""
    median_wait: float
    wait_99: float
    wire: float
    """IP bytes over payload."""


def message(number, size):
    return (number.to_bytes(4) * (size // 4 + 1))[:size]


def is_due(link, now):
    return link.deadline is not None and link.deadline <= now


class Station:
    """A receiver. Its application reads `read_rate` messages a second."""

    def __init__(self, world, link, back=None, read_rate=math.inf, **options):
        self._seed = seed = 1000 * world.seed + 2 * len(world.stations)
        self.link = Link(LinkConfig(seed=seed, **link))
        self.back = Link(LinkConfig(seed=seed + 1, **(link if back is None else back)))
        self.delay, self.read_rate = link.get("delay", 0), read_rate
        config = ReceiverConfig(key=world.sender.config.key, **options)
        self.core = StreamReceiver(config, config.memory_limit // 2, world.now, random.Random(seed))
        self.queue = EventQueue(config.memory_limit // 2, self.core.stats)
        self.core.consumer_room = lambda: self.queue.room
        self._poll_events, self.core.poll_events = self.core.poll_events, self._queue_events
        self.address = Address(f"192.0.2.{len(world.stations) + 2}", 9000)
        self.driver, self._world = VirtualDriver(self.core), world
        self.arrivals, self.gaps, self.ends = {}, [], []
        self.reports, self._read = 0, 0
        self.drop, self.drop_report = None, lambda packets: False

    @property
    def deadline(self):
        return min(
            self.driver.deadline, self.link.deadline or math.inf, self.back.deadline or math.inf
        )

    def undropped(self, packets):
        if self.drop is None:
            return packets
        return Packets.of([each for each in packets.to_list() if not self.drop(each)])

    def run(self, now):
        if is_due(self.link, now):
            self.driver.receive(self.link.receive(now), now)
        elif now < self.driver.deadline:
            self._read_messages(now)
            return
        for transmit in self.driver.advance(now):
            self.reports += 1
            if not self.drop_report(transmit.packets):
                self.back.send(transmit.packets, now)
        for event in self.driver.events:
            if type(event) is Messages:
                for sequence, data in enumerate(event.data, event.first):
                    assert data == message(sequence, self._world.sizes[sequence])
                    assert self.arrivals.setdefault(sequence, now) is now
            elif type(event) is Gap:
                self.gaps.append(event)
            elif type(event) is End:
                self.ends.append(event.clean)
        self.driver.events.clear()
        self._read_messages(now)

    def _read_messages(self, now):
        while self._read <= self.read_rate * (now + 1e-9) and self.queue.take_message() is not None:
            self._read += 1

    def _queue_events(self):
        """At once, as the real receiver does, so that its reports count them."""
        self.queue.put(events := self._poll_events(), self.core.overdraft)
        return events

    def waits(self):
        """How much longer than the link's delay each message took; infinite if it never came."""
        times = enumerate(self._world.written_at)
        return np.array([self.arrivals.get(n, math.inf) - at - self.delay for n, at in times])


class Duplex:
    def __init__(self, seed=1, **options):
        self.now, self.seed, self.stations = 0.0, seed, []
        config = SenderConfig(**options)
        self.sender = StreamSender(config, Packer(config.key, 1000, session=seed), self.now)
        self.written_at, self.sizes = [], []
        self.on_transmit = lambda packets: None
        self._driver = VirtualDriver(self.sender)

    def add_receiver(self, link=None, **options):
        self.stations.append(Station(self, link or {}, **options))
        return self.stations[-1]

    def write(self, size):
        self.sender.write(message(len(self.sizes), size))
        self.sizes.append(size)
        self.written_at.append(self.now)

    def send(self, count, rate, size=100, burst=1):
        for _ in range(count // burst):
            for _ in range(burst):
                self.write(size)
            self.wait(burst / rate)

    def flood(self, count, size=1000, limit=60, step=0.002):
        """As fast as the sender takes them."""
        end, limit = len(self.sizes) + count, self.now + limit
        while len(self.sizes) < end:
            while self.sender.room > 0 and len(self.sizes) < end:
                self.write(size)
            self.wait(step)
            assert self.now < limit

    def close(self):
        self.sender.end(self.now)
        limit = self.now + 120
        while not self.sender.is_idle:
            self.wait(0.003)
            assert self.now < limit
        self.wait(0.1 + max(station.delay for station in self.stations))

    def wait(self, seconds):
        end = self.now + seconds
        while True:
            for transmit in self._driver.advance(self.now):
                self.on_transmit(transmit.packets)
                for station in self.stations:
                    station.link.send(station.undropped(transmit.packets), self.now)
            has_heard = False
            for station in self.stations:
                station.run(self.now)
                if is_due(station.back, self.now):
                    self._driver.receive(station.back.receive(self.now), self.now, station.address)
                    has_heard = True
            if has_heard:
                continue
            if self.now >= end:
                return
            due = min([end, self._driver.deadline, *(each.deadline for each in self.stations)])
            self.now = max(self.now, due)

    def outcome(self, station):
        stats, waits = self.sender.stats, station.waits()
        is_missed = waits > min(self.sender.config.latency or math.inf, 1e9)
        wire = (stats.bytes + 28 * stats.packets) / sum(self.sizes)
        median, tail = np.quantile(waits[~is_missed], [0.5, 0.99])
        return Outcome(
            stats.repair_packets / stats.source_packets, is_missed.mean(), median, tail, wire
        )
