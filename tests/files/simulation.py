"""Broadcasts and receivers without sockets, in virtual time."""

import itertools
import json
import random
import threading
import time
import zlib

from blake3 import blake3

from fecstream import ReceiveFilesConfig, SendFilesConfig
from fecstream.files.layout import Layout
from fecstream.files.manifest import Entry, Manifest
from fecstream.files.receiving.core import Collector
from fecstream.files.sending.coding import encode_pipe, encode_tree
from fecstream.files.sending.schedule import Schedule
from fecstream.files.sending.tree import Tree, name_roots
from fecstream.packets import Packets
from fecstream.wire.header import Kind
from fecstream.wire.packer import Packer
from tests.forging import forge


def batches(content, session=1, **options):
    """The batches of a broadcast of a path, a list of paths or a pipe."""
    config = SendFilesConfig(**options)
    if hasattr(content, "read"):
        layout = Layout.of(None, config)
        manifest = Manifest([Entry("stdin", "pipe")], layout.symbol_size)
        items = encode_pipe(content, "stdin", layout, session)
    else:
        paths = content if isinstance(content, list) else [content]
        tree = Tree(name_roots(paths), config, threading.Event())
        layout, manifest = tree.layout, tree.manifest
        items = encode_tree(tree, session, None if config.loop else config.passes)
    schedule = Schedule(Packer(config.key, 1000, session), manifest, layout, 256)
    return itertools.chain(schedule.batches(items), schedule.ending())


def broadcast(content, session=1, **options):
    """Its packets, one by one."""
    for batch in batches(content, session, **options):
        yield from batch.packets.to_list()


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
    """A receiver. Time passes only in `wait`."""

    def __init__(self, out, **options):
        self.now = 0.0
        self.collector = Collector(out, ReceiveFilesConfig(**options), self.now)
        self.stats, self.reports = self.collector.stats, self.collector.reports

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.collector.close()

    def hear(self, packets, batch_size=200):
        """Take in packets until they run out, or a broadcast is over."""
        packets = iter(packets)
        while not self.reports and (batch := list(itertools.islice(packets, batch_size))):
            self.collector.receive(Packets.of(batch), self.now)
            self.wait(0)

    def wait(self, seconds):
        self.now += seconds
        idle_ticks = 0
        while idle_ticks < 2:  # the disk's threads work in real time
            self.collector.tick(self.now)
            is_busy = any(each.delivery.is_busy for each in self.collector.broadcasts)
            idle_ticks = 0 if is_busy else idle_ticks + 1
            time.sleep(0.0005 * is_busy)


def receive(packets, out, **options):
    """The one report that `packets` lead to."""
    with Station(out, **options) as station:
        station.hear(packets)
        station.wait(31)
        (report,) = station.reports
    return report
