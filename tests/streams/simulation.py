"""Senders and a receiver, joined by an emulated link in virtual time."""

import math

from fecstream import Datagram, End, Gap, ReceiverConfig, SenderConfig
from fecstream.emulation import Link, LinkConfig
from fecstream.packets import Packets
from fecstream.streams.events import Messages
from fecstream.streams.receiving.core import StreamReceiver
from fecstream.streams.sending.core import Encoding, StreamSender
from fecstream.wire.packer import Packer


class Simulation:
    """`drop(packet)` scripts losses on top of the link's. `sent` records every packet.

    If it `hurries`, both ends take their shortcuts for lone packets where they can.
    """

    def __init__(self, drop=lambda packet: False, link=None, hurries=False, **receiver_options):
        self.now, self.drop, self.hurries = 0.0, drop, hurries
        self.most_in_a_step = 0  # events
        self.link = Link(LinkConfig(**{"seed": 1} | (link or {})))
        self.senders, self.sent = [], []
        self._sessions = 0
        self.restart_receiver(**receiver_options)

    def restart_receiver(self, **options):
        config = ReceiverConfig(**options)
        self.events, self.arrival_times = [], []
        self.receiver = StreamReceiver(
            self.now,
            key=config.key,
            ordered=config.ordered,
            max_wait=config.max_wait,
            memory_limit=config.memory_limit,
        )
        self.stats = self.receiver.stats

    def add_sender(self, position=0, **options):
        config = SenderConfig(**options)
        self._sessions += 1
        packer = Packer(config.key, 1000 + self.now, session=self._sessions)
        sender = StreamSender(packer, config.packet_size, self.now, position)
        sender.configure(config, config.block_size, config.max_delay)
        self.senders.append(sender)
        return sender

    def send(self, sender, messages, interval=0.0):
        for message in messages:
            if self.hurries and (packet := sender.lone_packet(message, self.now)):
                sender.outbox.append(Packets.of([packet]))
                sender.sent_alone(message, self.now)
            else:
                sender.send([message], self.now)
            self.wait(interval)

    def close(self, sender):
        for _ in range(sender.ending_copies):
            sender.end(self.now)
            self.wait(0.003)
        self.senders.remove(sender)

    def wait(self, seconds):
        end = self.now + seconds
        while True:
            for sender in self.senders:
                sender.tick(self.now)
                self._transmit(sender)
            self.inject(self.link.receive(self.now))
            if self.now >= end:
                return
            deadlines = [self.link.deadline, self.receiver.deadline]
            deadlines += [sender.deadline for sender in self.senders]
            self.now = min(end, *(math.inf if each is None else each for each in deadlines))

    def inject(self, packets):
        batch = packets if isinstance(packets, Packets) else Packets.of(packets)
        if self.hurries and len(batch):
            batch = batch[self.receiver.receive_next(batch.to_list(), self.now) :]
        for block in self.receiver.receive(batch, self.now) if len(batch) else ():
            self._collect_events()
            if block:
                block.solve()
        for _ in self.receiver.tick(self.now):
            self._collect_events()
        self._collect_events()

    def _collect_events(self):
        before = len(self.events)
        for event in self.receiver.take_events():
            if type(event) is Messages:
                self.events += map(event.datagram, range(len(event.data)))
                self.arrival_times += [self.now] * len(event.data)
            else:
                self.events.append(event)
        self.most_in_a_step = max(self.most_in_a_step, len(self.events) - before)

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
        while sender.outbox:
            item = sender.outbox.popleft()
            packets = (item.run() if isinstance(item, Encoding) else item).to_list()
            self.sent += packets
            self.link.send(Packets.of([each for each in packets if not self.drop(each)]), self.now)


def numbered(count, size=20, first=0):
    return [f"{number:08}".encode().ljust(size, b".") for number in range(first, first + count)]
