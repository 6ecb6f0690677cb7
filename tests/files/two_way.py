"""A sender with feedback and its receivers, joined by emulated links in virtual time."""

import contextlib
import itertools
import math
import random
import threading

from fecstream import Address, SendFilesConfig
from fecstream.emulation import Link, LinkConfig
from fecstream.files.sending.input.listing import name_roots
from fecstream.files.sending.opening import make_core, open_broadcast
from fecstream.wire.header import Kind
from fecstream.wire.packer import Packer
from tests.files.simulation import Station
from tests.simulation import VirtualDriver

GROUP = Address("239.0.0.1", 9000)
_STEP = 0.002


class Member:
    """A receiver behind a link. While it has no `station`, it is dead."""

    def __init__(self, number, out, link):
        self.address, self.out = Address(f"192.0.2.{number + 10}", 9000), out
        settings = {"rate": "20M", "delay": 0.02, "queue": 0.04} | link
        self.forward = Link(LinkConfig(seed=2 * number, **settings))
        self.backward = Link(LinkConfig(seed=2 * number + 1, **settings))
        self.station, self.is_cut_off, self.sent_bytes = None, False, 0
        self.traffic = []
        """The batches that it has heard and sent, in order."""


class TwoWay(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.now, self.members, self.sender, self.sent = 0.0, [], None, []
        self.data_bytes = 0
        """Of the present sender's data packets."""
        self._seeds = itertools.count(1)

    def add(self, out, link=None, **options):
        self.members.append(member := Member(len(self.members), out, link or {}))
        self.start(member, **options)
        return member

    def start(self, member, **options):
        member.station = self.enter_context(Station(member.out, next(self._seeds), **options))

    def stop(self, member):
        member.station.__exit__()
        member.station = None

    def send(self, content, to=GROUP, **options):
        config, stop = SendFilesConfig(**{"feedback": True} | options), threading.Event()
        if not hasattr(content, "read"):
            content = name_roots([content])
        packer = Packer(config.key, 1000, next(self._seeds))
        self.broadcast = broadcast = open_broadcast(content, config, packer, stop, self)
        self.sender = make_core(broadcast, to, stop, self, self.now, random.Random(1))
        self._driver, self.sent, self.data_bytes = VirtualDriver(self.sender), [], 0
        return self.sender

    def run(self, seconds=200, until=lambda: False):
        """Or until the sender is done. Returns its problem."""
        end = self.now + seconds
        while self.now < end and not until() and not (self.sender and self.sender.is_done):
            self._step()
        return self.sender and self.sender.receivers.problem()

    def _step(self):
        deadlines = [self._driver.deadline] if self.sender else []
        for transmit in self._driver.advance(self.now) if self.sender else ():
            assert transmit.to is None
            self.sent.append(transmit.packets)
            if transmit.packets.data[7] & 0x7F == Kind.FILE_DATA:
                self.data_bytes += transmit.packets.size
            for member in self.members:
                member.forward.send(transmit.packets, self.now)
        for member in self.members:
            arrived, station = member.forward.receive(self.now), member.station
            if station:
                member.traffic.append(heard := arrived[:0] if member.is_cut_off else arrived)
                station.hear_at(self.now, heard)
                while station.outgoing:
                    member.traffic.append(packets := station.outgoing.pop(0).packets)
                    member.sent_bytes += packets.size
                    member.backward.send(packets, self.now)
            if len(reports := member.backward.receive(self.now)) and self.sender:
                self._driver.receive(reports, self.now, member.address)
            deadlines += member.forward.deadline or math.inf, member.backward.deadline or math.inf
        self.now = max(self.now + _STEP, min(self.now + 0.02, *deadlines))
