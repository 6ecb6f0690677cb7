"""Senders and a receiver, joined by an emulated link in virtual time."""

import math

from fecstream import Datagram, End, Gap, ReceiverConfig, SenderConfig
from fecstream.emulation import Link, LinkConfig
from fecstream.packets import Packets
from fecstream.streams.events import Messages
from fecstream.streams.receiving.core import StreamReceiver
from fecstream.streams.sending.core import StreamSender
from fecstream.wire.packer import Packer
from tests.simulation import VirtualDriver


class Simulation:
    """`drop(packet)` scripts losses on top of the link's. `sent` records every packet."""

    def __init__(self, drop=lambda packet: False, link=None, **receiver_options):
        self.now, self.drop = 0.0, drop
        self.link = Link(LinkConfig(**{"seed": 1} | (link or {})))
        self.senders, self.sent, self.reports = [], [], []
        self._drivers, self._sessions = {}, 0
        self.restart_receiver(**receiver_options)

    def restart_receiver(self, **options):
        config = ReceiverConfig(**options)
        self.events, self.arrival_times = [], []
        self.receiver = StreamReceiver(config, config.memory_limit, self.now)
        self._receiving = VirtualDriver(self.receiver)
        self.stats = self.receiver.stats

    def add_sender(self, position=0, max_queue_age=math.inf, **options):
        config = SenderConfig(**options)
        self._sessions += 1
        packer = Packer(config.key, 1000 + self.now, session=self._sessions)
        sender = StreamSender(config, packer, self.now, position, max_queue_age=max_queue_age)
        self._drivers = {each: self._drivers[each] for each in self.senders}
        self._drivers[sender] = VirtualDriver(sender)
        self.senders.append(sender)
        return sender

    def send(self, sender, messages, interval=0.0):
        for message in messages:
            sender.write(message)
            self.wait(interval)

    def close(self, sender):
        sender.end(self.now)
        while not sender.is_idle:
            self.wait(0.003)
        self.senders.remove(sender)

    def wait(self, seconds):
        end = self.now + seconds
        while True:
            for sender in self.senders:
                self._transmit(sender)
            self.inject(self.link.receive(self.now))
            if self.now >= end:
                return
            drivers = [self._receiving, *map(self._drivers.get, self.senders)]
            deadlines = [end, self.link.deadline, *(driver.deadline for driver in drivers)]
            self.now = min(each for each in deadlines if each is not None)

    def inject(self, packets):
        self._receiving.receive(packets, self.now)
        self.reports += self._receiving.advance(self.now)
        for event in self._receiving.events:
            if type(event) is Messages:
                self.events += map(event.datagram, range(len(event.data)))
                self.arrival_times += [self.now] * len(event.data)
            else:
                self.events.append(event)
        self._receiving.events.clear()

    @property
    def messages(self):
        return [event.data for event in self.events if type(event) is Datagram]

    @property
    def gaps(self):
        return [(event.first, event.count) for event in self.events if type(event) is Gap]

    @property
    def ends(self):
        return [event.clean for event in self.events if type(event) is End]

    def _transmit(self, sender):
        for transmit in self._drivers[sender].advance(self.now):
            packets = transmit.packets.to_list()
            self.sent += packets
            self.link.send(Packets.of([each for each in packets if not self.drop(each)]), self.now)


def numbered(count, size=20, first=0):
    return [f"{number:08}".encode().ljust(size, b".") for number in range(first, first + count)]
