"""Hostile inputs with valid checksums, and what must hold whatever they are.

Every input follows from a seed. The tests let hypothesis pick some; the long run counts up:

    NUMBA_BOUNDSCHECK=1 python -m tests.fuzzing 1000000
"""

import collections
import contextlib
import functools
import io
import json
import logging
import random
import sys
import tempfile
import time
import zlib
from pathlib import Path

from blake3 import blake3

from fecstream import ArgumentError, Datagram, PacketStats
from fecstream.files.manifest import Manifest
from fecstream.packets import Packets
from fecstream.wire.header import Kind
from fecstream.wire.parser import PacketParser
from tests.files.simulation import Station, broadcast
from tests.forging import checksummed, forge, frame
from tests.streams.duplex import Duplex
from tests.streams.simulation import Simulation, numbered

FIELDS = [(6, 1), (7, 1), (8, 8), (16, 6), (22, 2), (24, 4), (28, 2), (30, 2), (32, 8), (40, 2)]
REPORT_BODY_AT = 32 + 57
NAMES = [
    "a",
    "a/b",
    "a/b/c",
    "A",
    "é",
    "..",
    "../x",
    "/x",
    "",
    ".fecstream",
    "a\0",
    "n" * 300,
    "\ud800",
]


def number(chance, size):
    """Small ones collide with each other; the rest are edges."""
    top = 256**size
    edges = [0, 1, 64, 65, 255, top // 2 - 1, top // 2, top - 2, top - 1, chance.randrange(top)]
    return (chance.randrange(6) if chance.random() < 0.7 else chance.choice(edges)) % top


def mutated(chance, packet):
    packet = bytearray(packet)
    for _ in range(chance.randint(1, 2)):
        at, size = chance.choice(FIELDS)
        packet[at : at + size] = number(chance, size).to_bytes(size, "little")
    if chance.random() < 0.15:
        packet = packet[: chance.randrange(len(packet))] + bytes(chance.choice([0, 1, 3000]))
    return checksummed(bytes(packet))


def invented_block(chance, kinds):
    """Enough symbols of one shape, with wild ids, for a decoder to be made."""
    k = chance.choice([1, 2, 5, 64, 65, 130])
    size, span = chance.choice([1, 10, 11, 96]), chance.choice([2 * k, 300, 10**5, 2**32])
    header = {"kind": chance.choice(kinds), "session": number(chance, 8), "k": k}
    header |= {"block": number(chance, 6), "repair": number(chance, 2), "seed": number(chance, 2)}
    bodies = [frame(b"", number(chance, 6), number(chance, 2)).ljust(size)[:size], bytes(size)]
    return [forge(chance.choice(bodies), id=chance.randrange(span), **header) for _ in range(k + 3)]


def traffic(chance, recording, kinds):
    packets, damage = [], chance.choice([0.02, 0.3, 1])
    for packet in recording:
        if chance.random() < 0.8:
            packets.append(mutated(chance, packet) if chance.random() < damage else packet)
        if chance.random() < 0.01:
            packets += invented_block(chance, kinds)
    if chance.random() < 0.3:
        chance.shuffle(packets)
    return packets


def manifest_bytes(chance, data=b""):
    def value(usual):
        odd = [None, -1, 2**52, 2**63, 1.5, "", "pipe", "folder", [], {}, True, *NAMES]
        return usual if chance.random() < 0.93 else chance.choice(odd)

    lines = [{"version": value(1), "symbol_size": value(len(data) or 1)}]
    for part in [data[:1], data[1:], b""][: chance.randint(1, 3)]:
        entry = {
            "name": value(chance.choice(NAMES[:5])),
            "kind": value("file"),
            "size": value(len(part)),
        }
        lines.append(entry | {"mtime_ns": value(0), "blake3": value(blake3(part).hexdigest())})
    lines += [{"name": chance.choice(NAMES), "kind": "folder"}] * (chance.random() < 0.3)
    text = bytearray("\n".join(map(json.dumps, lines)).encode())
    if chance.random() < 0.1:
        text[chance.randrange(len(text))] = chance.randrange(256)
    packed = zlib.compress(text)
    return packed if chance.random() < 0.9 else packed[: chance.randrange(len(packed))] + b"x"


@functools.cache
def recorded_stream():
    sim = Simulation()
    sender = sim.add_sender(repair="50%", packet_size=128, block_size=70)
    sim.send(sender, [*numbered(80), bytes(500)])
    sim.send(sender, numbered(12), interval=0.007)
    sim.close(sender)
    return sim.sent


@functools.cache
def recorded_live_stream(feedback):
    """Windows, or else blocks, probes and resent frames."""
    world, packets = Duplex(latency=0.1, feedback=feedback, packet_size=128), []
    world.on_transmit = lambda sent: packets.extend(sent.to_list())
    world.add_receiver({"loss": 0.2})
    world.send(80, rate=500, size=20)
    world.send(2, rate=20, size=500)
    world.close()
    return packets


@functools.cache
def recorded_broadcast():
    return list(broadcast(io.BytesIO(bytes(range(256)) * 30), repair="50%", packet_size=128))


def fuzz_parser(chance):
    """Each packet is either in a run or counted as dropped."""
    packets = [mutated(chance, chance.choice(recorded_stream())) for _ in range(200)]
    stats = PacketStats()
    runs = PacketParser(frozenset(Kind), None, stats).parse(Packets.of(packets))
    assert sum(len(run.ids) for run in runs) + stats.drops.total() == len(packets)
    return len(packets)


def fuzz_manifest(chance):
    """A manifest is refused, or all its names stay inside."""
    with contextlib.suppress(ArgumentError):
        for entry in Manifest.decode(manifest_bytes(chance, b"data")).entries:
            assert Path("/nowhere/out", entry.name).resolve().is_relative_to("/nowhere/out")
    return 1


def fuzz_stream(chance, recording=None):
    """Nothing is delivered out of order, all state drains, and the next stream arrives."""
    ordered = chance.random() < 0.7
    limit = chance.choice([2**16, 2**28])
    sim = Simulation(ordered=ordered, memory_limit=limit, max_wait=0.1)
    packets = traffic(chance, recording or recorded_stream(), [Kind.STREAM, Kind.WINDOW_REPAIR])
    step = chance.choice([1, 7, 1000])
    for first in range(0, len(packets), step):
        sim.now += chance.choice([0, 0, 0.001, 0.3, 3])
        sim.inject(packets[first : first + step])
    sim.now += 11
    sim.inject([])
    assert (sim.stats.senders, sim.receiver.memory.used) == (0, 0)
    last = {}
    for event in sim.events if ordered else ():
        if type(event) is Datagram:
            assert event.sequence > last.get(event.sender, -1)
            last[event.sender] = event.sequence
    sim.inject([forge(frame(b"next", 0), session=77)])
    assert sim.messages[-1] == b"next"
    return len(packets)


def fuzz_live_stream(chance):
    return fuzz_stream(chance, recorded_live_stream(chance.random() < 0.5))


def fuzz_reports(chance):
    """Whatever a receiver claims to have or lack, the sender still ends."""
    world = Duplex(feedback=True, latency=chance.choice([None, 0.1]))
    station = world.add_receiver({"loss": 0.2})

    def garble(reports):
        packet = bytearray(reports.to_list()[0])
        packet += chance.randbytes(chance.choice([0, 0, 1, 4, 400]))
        for _ in range(chance.randint(0, 3)):
            packet[chance.randrange(REPORT_BODY_AT, len(packet))] = number(chance, 1)
        station.back.send(Packets.of([checksummed(bytes(packet))]), world.now)
        return True

    station.drop_report = garble
    world.send(40, rate=200)
    station.drop_report = lambda _: False
    world.close()
    return station.reports


def fuzz_files(chance):
    """Only verified files appear, only inside the folder, and all state drains."""
    packets = traffic(chance, recorded_broadcast(), [Kind.FILE_DATA, Kind.MANIFEST])
    for session in range(10, 13):
        packets.append(forge(manifest_bytes(chance, b"data"), Kind.MANIFEST, session, k=1))
        packets.append(forge(b"data", Kind.FILE_DATA, session, k=1))
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "deep", "out")
        with Station(out) as station:
            for first in range(0, len(packets), 40):
                station.hear_at(station.now, packets[first : first + 40])
                station.wait(chance.choice([0, 0, 0, 2]))
            station.wait(31)
            assert station.core.is_idle
            verified = {file.path: file.blake3 for each in station.reports for file in each.files}
        for path in Path(folder).rglob("*"):
            assert path == out.parent or path.is_relative_to(out)
            if path.is_file() and not path.is_relative_to(out / ".fecstream"):
                assert blake3(path.read_bytes()).hexdigest() == verified[path]
    return len(packets)


TARGETS = [fuzz_parser, fuzz_manifest, fuzz_stream, fuzz_live_stream, fuzz_reports, fuzz_files]
MOST_SECONDS = 180  # for each target, since some make only a few inputs a second

if __name__ == "__main__":
    logging.disable()
    inputs, wanted = collections.Counter(), int(sys.argv[1])
    for target in TARGETS:
        seed, end = 0, time.monotonic() + MOST_SECONDS
        while inputs[target] < wanted / len(TARGETS) and time.monotonic() < end:
            try:
                inputs[target] += target(random.Random(seed := seed + 1))
            except BaseException as error:
                error.add_note(f"{target.__name__}, seed {seed}")
                raise
        print(f"{target.__name__}: {inputs[target]:,} inputs passed", flush=True)
