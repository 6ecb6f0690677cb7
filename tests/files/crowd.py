"""The real sender with feedback and a large group on the long link, in virtual time.

So many real receivers would cost too much. Each has the real reporter, but in place of storing and
decoding symbols it counts them, and a block is whole at two more than its length.
"""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from fecstream import Address, PacketStats, SendFilesConfig
from fecstream.feedback.format import Probe
from fecstream.files.layout import Layout
from fecstream.files.manifest import OPENING, Entry, Manifest
from fecstream.files.receiving.feedback.reporters import Reporters, StatusReporter
from fecstream.files.sending.feedback.core import FeedbackSender
from fecstream.files.sending.manifest import ManifestFountain
from fecstream.files.status import MAX_NEEDS, WHOLE, Need
from fecstream.wire.header import HEADER, Kind
from fecstream.wire.packer import Packer
from tests.feedback.simulation import IP_HEADERS, PACKET, SENDER, SESSION, Link, World
from tests.forging import fields
from tests.simulation import VirtualDriver

_DELAY, _STEP, _BLOCK_LENGTH, _SPARE = 0.05, 0.002, 4096, 2
_ZEROS = SimpleNamespace(read=lambda offset, into: into.fill(0), release=lambda end: None)


class Cost(NamedTuple):
    packets: int
    reports: int
    seconds: float


def sender_of_zeros(size, chance, **options):
    """It sends to a group, and reads no disk."""
    layout, packer = Layout.of(size, SendFilesConfig(**options)), Packer(session=SESSION)
    manifest = Manifest([Entry("file", size=size, blake3=64 * "0")], layout.symbol_size)
    fountain = ManifestFountain(manifest, OPENING, SESSION, layout)
    return FeedbackSender(_ZEROS, fountain, packer, layout, True, 0, chance)


class Member:
    def __init__(self, crowd, number):
        self._crowd, self._number, self._counted, self._timer = crowd, number, 0, math.inf
        owner = Reporters(None, number.to_bytes(8), PacketStats(), crowd.world.chance)
        self._status = StatusReporter(SESSION, self, owner)

    @property
    def held_bytes(self):
        return self._counted * PACKET

    @property
    def has_left(self):
        return self._status.broadcast is None and self._status.reporter.is_acknowledged

    def needs(self, block_length):
        held, lengths, needs = self._crowd.held[self._number].tolist(), self._crowd.lengths, []
        if not held[0]:
            return (Need(range(1), WHOLE),)
        for block, k in enumerate(lengths[1:], 1):
            if not held[block] and needs and not held[block - 1]:
                needs[-1] = Need(range(needs[-1].blocks.start, block + 1), WHOLE)
            elif held[block] < k + _SPARE:
                symbols = max(k - held[block], 1) if held[block] else WHOLE
                needs.append(Need(range(block, block + 1), symbols))
        return tuple(needs[:MAX_NEEDS])

    def hear(self, probe, size, packets, is_whole):
        now, status = self._crowd.world.now, self._status
        status.reporter.count(packets - self._counted, (packets - self._counted) * PACKET)
        self._counted = packets
        status.reporter.receive_probe(probe, size, SENDER, now)
        if is_whole and status.broadcast:
            status.finish(None, now)
        status.speak_up(now)
        self._report()

    def _report(self, is_timer=False):
        world, reporter = self._crowd.world, self._status.reporter
        self._timer = math.inf if is_timer else self._timer
        if transmit := reporter.poll_transmit(world.now):
            self._crowd.carry_report(transmit.packets, self._number)
        if reporter.deadline < self._timer:
            self._timer = reporter.deadline
            world.at(self._timer, self._report, True)


class Crowd:
    """The first member loses `worst_loss` in each direction, and the others anything up to that."""

    def __init__(self, seed, count, size, worst_loss=0.2):
        self.world, self._link = World(seed), Link(100e6, 0.1)
        self._losses = np.append(worst_loss, self.world.rng.uniform(0, worst_loss, count - 1))
        self.sender = sender_of_zeros(size, self.world.chance, receivers=count)
        symbols = math.ceil(size / self.sender.manifest.manifest.symbol_size)
        whole, rest = divmod(symbols, _BLOCK_LENGTH)
        self.lengths = [1 - _SPARE] + [_BLOCK_LENGTH] * whole + [rest] * bool(rest)
        self.held = np.zeros((count, len(self.lengths)), int)
        self._members = [Member(self, number) for number in range(count)]
        self._driver, self._reports = VirtualDriver(self.sender), 0
        self._unseen = np.zeros(len(self.lengths), int)  # data arrives with the next probe

    def run(self):
        self._turn()
        self.world.run(600, lambda: self.sender.ending)
        assert self.sender.receivers.problem() is None
        return Cost(self.sender.packets, self._reports, self.world.now)

    def carry_report(self, packets, number):
        self._reports += 1
        if self.world.chance.random() >= self._losses[number]:
            at, origin = self.world.now + _DELAY, Address(f"receiver-{number}", 9000)
            self.world.at(at, self._driver.receive, packets, at, origin)

    def _turn(self):
        now = self.world.now
        for packets, _ in self._driver.advance(now):
            first = packets[:1].to_list()[0]
            kind, position, *_ = fields(first)
            taken, at = self._link.offer(len(packets), now, 8 * (len(first) + IP_HEADERS))
            if kind == Kind.PROBE and taken:
                self.world.at(at + _DELAY, self._arrive, first, self._unseen.copy())
                self._unseen[:] = 0
            elif kind in (Kind.MANIFEST, Kind.FILE_DATA):
                self._unseen[position // _BLOCK_LENGTH + (kind == Kind.FILE_DATA)] += taken
        self.world.at(now + _STEP, self._turn)

    def _arrive(self, packet, sent):
        rng, probe = self.world.rng, Probe.decode(packet[HEADER.size :])
        for block in sent.nonzero()[0]:
            self.held[:, block] += rng.binomial(sent[block], 1 - self._losses)
        totals = self.held.sum(axis=1).tolist()
        is_whole = (self.held - _SPARE >= self.lengths).all(axis=1).tolist()
        for number in (rng.random(len(totals)) >= self._losses).nonzero()[0].tolist():
            if not (member := self._members[number]).has_left:
                member.hear(probe, len(packet), totals[number], is_whole[number])
