"""Large broadcasts through blackouts, cheaply.

With packets of 128 bytes, and sizes and rates cut in proportion, a broadcast has the blocks and the
timing that it has with 1,400.
"""

import struct

import numpy as np

from fecstream.codec import Code
from fecstream.wire.header import Kind
from tests.files.simulation import Station, timed

SMALL = 128


def scaled_size(size):
    return size * (SMALL - 32) // (1400 - 32)


def scaled_options(rate=100e6, **options):
    return {"packet_size": SMALL, "rate": rate * SMALL / 1400, **options}


class Recording:
    """Every packet of a broadcast, and when it left."""

    def __init__(self, content, session=1, **options):
        self.batches = list(timed(content, session, **options))
        times, self.kinds, self._blocks, self._ids, self._codes = [], [], [], [], {}
        for now, packets in self.batches:
            kind, place, id, k, repair = struct.unpack_from("<B8xQIHH", packets.data, 7)
            block = self._codes.setdefault((kind, place, k, repair), len(self._codes))
            times.append(np.full(len(packets), now))
            self.kinds.append(np.full(len(packets), kind))
            self._blocks.append(np.full(len(packets), block))
            self._ids.append(np.arange(id, id + len(packets)))
        self.times, self.kinds, self._blocks, self._ids = map(
            np.concatenate, (times, self.kinds, self._blocks, self._ids)
        )
        self.seconds = self.times[self.kinds != Kind.BROADCAST_END][-1]
        self.wire_bytes = sum(packets.size for _, packets in self.batches)

    def link(self, start=0.0, seconds=0.0, loss=0.0, seed=0):
        """Which packets outlive a blackout and scattered loss."""
        is_lucky = np.random.default_rng(seed).random(len(self.times)) >= loss
        return is_lucky & ((self.times < start) | (self.times >= start + seconds))

    def bursts(self, loss, length, seed):
        """Which outlive bursts whose lengths, and the gaps between, are geometric."""
        generator, count = np.random.default_rng(seed), 4 * len(self.times) // length + 100
        spells = generator.geometric([loss / (1 - loss) / length, 1 / length], (count, 2)).ravel()
        return np.repeat(np.arange(2 * count) % 2 == 0, spells)[: len(self.times)]

    def is_decodable(self, arrives):
        """Do the real decoders finish every block, and the last manifest?"""
        last_manifest = max(code[1] % 2**48 for code in self._codes if code[0] == Kind.MANIFEST)
        for (kind, place, k, repair), block in self._codes.items():
            is_manifest = kind == Kind.MANIFEST and place % 2**48 == last_manifest
            if kind == Kind.FILE_DATA or is_manifest:
                ids = self._ids[arrives & (self._blocks == block)]
                decoder = Code(k, repair, place >> 48).decoder(1)
                if not decoder.add(ids, np.zeros((len(ids), 1), np.uint8)):
                    return False
        return True

    def play(self, station, arrives, copies=1):
        first = 0
        for now, packets in self.batches:
            some = packets[np.flatnonzero(arrives[first : first + len(packets)]).repeat(copies)]
            first += len(packets)
            if len(some):
                station.wait(now - station.now)
                station.hear_at(now, some)

    def receive(self, arrives, out, copies=1, **options):
        """The report of a real receiver."""
        with Station(out, **options) as station:
            self.play(station, arrives, copies)
            station.wait(1)
            (report,) = station.reports
        return report
