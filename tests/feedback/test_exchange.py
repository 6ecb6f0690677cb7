"""The two ends, joined by real packets and nothing else."""

import math
import random

import pytest

from fecstream import Address, Drop, Key, PacketStats
from fecstream.core import Transmit
from fecstream.feedback import group
from fecstream.feedback.format import MAX_BODY, REPORT_SIZE, Report
from fecstream.feedback.group import State
from fecstream.feedback.reporter import ALLOWANCE, SHARE, Reporter
from fecstream.feedback.sender import Feedback
from fecstream.packets import Packets
from fecstream.wire.header import HEADER, Header, Kind
from fecstream.wire.packer import Packer
from fecstream.wire.parser import PacketParser
from tests.forging import checksummed

SENDER, RECEIVER, STRANGER = (Address(f"192.0.2.{host}", 9000) for host in (1, 2, 3))


class Pair:
    def __init__(self, key=None):
        self.key, self.packer, self.stats, self.now = key, Packer(key), PacketStats(), 0.0
        self.feedback = Feedback(self.packer, self.stats, 0.0, chance=random.Random(0))
        self.parser = PacketParser(frozenset(Kind), key, self.stats)
        self.body, self.chance = b"need", random.Random(0)
        self.reporter = self.new_reporter()

    def new_reporter(self):
        return Reporter(self.packer.session, self.key, lambda: self.body, self.stats, self.chance)

    def send(self, count=0):
        """Some data and then a probe, a second later."""
        data = Packets.of([bytes(1000)] * count)
        header = Header(Kind.STREAM, self.packer.session, 0)
        packets = []
        if count:
            transmit = Transmit(self.packer.pack(header, 0, data))
            if sent := self.feedback.poll_transmit(self.now, 10**6, lambda *_: transmit):
                packets += sent.packets.to_list()
        self.now += 1
        self.feedback.tick(self.now)
        return packets + self.feedback.poll_transmit(self.now, 1, None).packets.to_list()

    def deliver(self, packets, origin=SENDER):
        for run in self.parser.parse(Packets.of(packets)):
            self.reporter.receive(run, origin, self.now)
        return self.reporter.poll_transmit(self.now)

    def hear(self, transmit, origin=RECEIVER):
        runs = self.parser.parse(transmit.packets)
        return [each for run in runs for each in self.feedback.receive(run, origin, self.now)]

    def exchange(self, count=0):
        return self.hear(self.deliver(self.send(count)))


@pytest.mark.parametrize("key", [None, Key.generate()])
def test_bodies_cross_and_say_what_they_account_for(key):
    pair = Pair(key)
    pair.feedback.body = b"notice"
    pair.exchange()

    [heard] = pair.hear(pair.deliver(pair.send(100)[25:]))

    assert (heard.body, heard.probe, heard.packets_sent) == (b"need", 2, 100)
    assert (heard.receiver.address, pair.reporter.probe.body) == (RECEIVER, b"notice")
    assert pair.feedback.loss.share == pytest.approx(0.25, abs=0.001)


@pytest.mark.parametrize("reason", [Drop.KERNEL, Drop.RECEIVER_BEHIND])
def test_a_receiver_tells_of_its_own_overflows_for_a_while(reason):
    pair, told = Pair(), []
    for overflows in 0, 3, 0:
        pair.stats.drops[reason] += overflows
        [run] = pair.parser.parse(pair.deliver(pair.send(10)).packets)
        pair.feedback.receive(run, RECEIVER, pair.now)
        told.append(Report.decode(run.bodies.to_list()[0]).has_overflowed)

    assert told == [False, True, False]


def test_a_receiver_is_silent_until_a_probe_comes():
    pair = Pair()
    pair.reporter.finish(0)

    assert pair.deliver(pair.send(5)[:-1]) is None
    assert pair.reporter.linger_until == 0


def test_old_repeated_and_foreign_reports_change_nothing():
    pair, other = Pair(key := Key.generate()), Pair(key)
    old, new = pair.deliver(pair.send()), pair.deliver(pair.send(20))

    assert len(pair.hear(new)) == 1
    assert pair.hear(old) + pair.hear(new, STRANGER) + pair.hear(other.deliver(other.send())) == []
    assert pair.stats.drops == {Drop.DUPLICATE: 2, Drop.ENDED_SESSION: 1}
    assert [each.address for each in pair.feedback.receivers] == [RECEIVER]


def test_a_replayed_probe_does_not_redirect_reports():
    pair = Pair(Key.generate())
    pair.deliver(probe := pair.send())
    pair.deliver(probe, STRANGER)
    pair.now += 5

    assert pair.reporter.poll_transmit(pair.now).to == SENDER


def test_no_two_parties_share_a_cipher_key():
    pair = Pair(Key.generate())
    packets = probe = pair.send()
    for _ in range(20):
        pair.reporter = pair.new_reporter()
        packets = packets + pair.deliver(probe).packets.to_list()

    salts = {packet[-20:-3] for packet in packets}
    assert len(salts) == 21


def test_the_last_report_is_repeated_until_it_is_acknowledged():
    pair = Pair()
    pair.exchange()
    pair.reporter.finish(pair.now)
    assert pair.reporter.poll_transmit(pair.now)  # and lost

    [heard] = pair.exchange()
    assert heard.receiver.state is State.FINISHED
    assert pair.now < pair.reporter.linger_until < math.inf

    assert pair.deliver(pair.send()) is None
    assert pair.reporter.is_acknowledged
    assert pair.reporter.linger_until <= pair.now


def test_reports_are_a_small_share_of_what_was_received():
    pair, received, sent = Pair(), 0, 0
    pair.body = bytes(MAX_BODY)
    for _ in range(1000):
        pair.reporter.announce(pair.now)
        received += len((probe := pair.send())[0])
        sent += report.packets.size if (report := pair.deliver(probe)) else 0

    one_report = HEADER.size + REPORT_SIZE + MAX_BODY
    assert SHARE * received < sent <= SHARE * received + ALLOWANCE + one_report


def test_the_table_of_receivers_is_bounded(monkeypatch):
    monkeypatch.setattr(group, "MAX_RECEIVERS", 10)
    pair = Pair()
    probe = pair.send()
    for _ in range(15):
        pair.reporter = pair.new_reporter()
        pair.hear(pair.deliver(probe))

    assert (len(pair.feedback.receivers), pair.stats.drops[Drop.SESSION_LIMIT]) == (10, 5)


@pytest.mark.parametrize("seed", range(20))
def test_damaged_fields_with_valid_checksums_break_neither_end(seed):
    pair, chance = Pair(), random.Random(seed)

    def damaged(packet):
        packet = bytearray(packet)
        for _ in range(chance.choice([0, 1, 3])):
            packet[chance.randrange(HEADER.size + 10, len(packet))] = chance.choice([0, 1, 255])
        return checksummed(bytes(packet))

    for _ in range(100):
        *data, probe = pair.send(chance.choice([0, 1, 40]))
        if report := pair.deliver([*data[chance.randrange(10) :], damaged(probe)]):
            pair.hear(Transmit(Packets.of([damaged(report.packets.to_list()[0])])))
        assert 0 < pair.feedback.rate < math.inf
        assert pair.reporter.deadline > pair.now
        assert pair.feedback.deadline > pair.now
    assert pair.feedback.receivers
