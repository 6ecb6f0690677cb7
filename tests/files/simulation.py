"""Broadcasts and receivers without sockets, in virtual time."""

import contextlib
import itertools
import json
import os
import random
import threading
import zlib
from collections import deque

from blake3 import blake3

from fecstream import ReceiveFilesConfig, SendFilesConfig
from fecstream.files.receiving.core import BroadcastReceiver
from fecstream.files.receiving.storage.outboxes import load_known
from fecstream.files.receiving.storage.state import prepare
from fecstream.files.receiving.storage.store import OutputFolder
from fecstream.files.sending.input.listing import Listing, name_roots
from fecstream.files.sending.opening import make_core, open_broadcast
from fecstream.wire.header import Kind
from fecstream.wire.packer import Packer
from tests.forging import forge
from tests.simulation import NOWHERE, VirtualDriver


def timed(content, session=1, **options):
    """When each batch of a broadcast leaves. It is of a path, a list of paths or a pipe."""
    config = SendFilesConfig(**options)
    if not (hasattr(content, "read") or isinstance(content, Listing)):
        content = name_roots(content if isinstance(content, list) else [content])
    packer = Packer(config.key, 1000, session)
    with contextlib.ExitStack() as scratch:
        stop = threading.Event()
        broadcast = open_broadcast(content, config, packer, stop, scratch)
        core = make_core(broadcast, NOWHERE, stop, scratch, 0.0)
        driver, now = VirtualDriver(core), 0.0
        while not core.is_done:
            for transmit in driver.advance(now):
                yield now, transmit.packets
            now = driver.deadline
    if core.error:
        raise core.error


def broadcast(content, session=1, **options):
    """Its packets, one by one."""
    for _, packets in timed(content, session, **options):
        yield from packets.to_list()


def lossy(packets, loss, seed=1):
    chance = random.Random(seed).random
    return (packet for packet in packets if chance() >= loss)


def forged_broadcast(entries, data=b"", session=66):
    """One whose manifest says whatever `entries` do, with `data` in a single symbol."""
    lines = [{"version": 1, "symbol_size": len(data) or 1000}, *entries]
    manifest = zlib.compress("\n".join(map(json.dumps, lines)).encode())
    packets = [forge(manifest, Kind.MANIFEST, session, k=1)]
    return packets + [forge(data, Kind.FILE_DATA, session, k=1)] * bool(data)


def entry_for(name, data):
    return {"name": name, "size": len(data), "blake3": blake3(data).hexdigest()}


class Station:
    """A receiver. Time passes only in `wait` and `hear_at`."""

    def __init__(self, out, seed=0, device=None, **options):
        prepare(out)
        config, self.now = ReceiveFilesConfig(**options), 0.0
        folder = OutputFolder(out, config.overwrite, threading.Event(), device=device)
        chance, known = random.Random(seed), load_known(out)
        station = zlib.crc32(os.fsencode(out)).to_bytes(8)
        self.core = BroadcastReceiver(folder, config, self.now, station, chance, known)
        self.driver, self.stats, self.reports = VirtualDriver(self.core), self.core.stats, deque()
        self.outgoing, self.were_last = [], []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.driver.stalled.clear()
        self.core.close()
        self.wait(0)
        assert self.core.is_idle

    def hear(self, packets, batch_size=200):
        """Take in packets until they run out, or a broadcast is over."""
        packets = iter(packets)
        while not self.reports and (batch := list(itertools.islice(packets, batch_size))):
            self.hear_at(self.now, batch)

    def hear_at(self, now, batch):
        self.now = now
        self.driver.receive(batch, now)
        self.wait(0)

    def wait(self, seconds):
        self.now += seconds
        self.outgoing += self.driver.advance(self.now)
        self.reports += [ended.report for ended in self.driver.events]
        self.were_last += [ended.is_last for ended in self.driver.events]
        self.driver.events.clear()


def receive(packets, out, **options):
    """The one report that `packets` lead to."""
    with Station(out, **options) as station:
        station.hear(packets)
        station.wait(31)
        (report,) = station.reports
    return report
