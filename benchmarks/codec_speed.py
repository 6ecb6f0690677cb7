"""The codec's speed beside raptorq and reed-solomon-leopard, with memcpy as the limit.

    python benchmarks/codec_speed.py [K ...]

One thread, 1280-byte symbols, rate 2/3, each library through its public API. The contestants take
turns on each block, and every decoded block is checked. fecstream gets a fresh seed for each block
and builds its `Code` inside the timing. Figures are medians, in MB of source per second.
"""

import statistics
import sys
import time
from collections import defaultdict

import numpy as np
import raptorq
import reed_solomon_leopard as leopard

from fecstream.codec import Code, warm_up

SIZE = 1280
TASKS = "encode", "decode, 20% loss", "decode at the limit"


class Fecstream:
    def __init__(self, source, repair, seed):
        self.source, self.arguments = source, (len(source), repair, seed)

    def encode(self):
        self.repair = Code(*self.arguments).encode(self.source)

    def receive(self, ids, only_enough):
        symbols = np.concatenate((self.source, self.repair))[ids]
        if only_enough:
            decoder = Code(*self.arguments).decoder(SIZE)
            decoder.add(ids, symbols)
            return ids[: decoder.needed], symbols[: decoder.needed]
        return ids, symbols

    def decode(self, received):
        decoder = Code(*self.arguments).decoder(SIZE)
        decoder.add(*received)
        return decoder.source

    def is_right(self, decoded):
        return np.array_equal(decoded, self.source)


class RaptorQ:
    def __init__(self, source, repair, seed):
        self.data, self.repair = source.tobytes(), repair

    def encode(self):
        encoder = raptorq.Encoder.with_defaults(self.data, SIZE)
        self.packets = encoder.get_encoded_packets(self.repair)

    def receive(self, ids, only_enough):
        return [self.packets[index] for index in ids]  # it stops by itself when it has enough

    def decode(self, received):
        decoder = raptorq.Decoder.with_defaults(len(self.data), SIZE)
        return next(filter(None, map(decoder.decode, received)))

    def is_right(self, decoded):
        return decoded == self.data


class Leopard:
    def __init__(self, source, repair, seed):
        self.shards, self.repair = [row.tobytes() for row in source], repair

    def encode(self):
        self.recovery = leopard.encode(self.shards, self.repair)

    def receive(self, ids, only_enough):
        k = len(self.shards)
        ids = ids[: k if only_enough else None].tolist()
        self.arrived = {index: self.shards[index] for index in ids if index < k}
        return self.arrived, {index - k: self.recovery[index - k] for index in ids if index >= k}

    def decode(self, received):
        return leopard.decode(len(self.shards), self.repair, *received)

    def is_right(self, decoded):
        return self.arrived | decoded == dict(enumerate(self.shards))


CODECS = {"fecstream": Fecstream, "raptorq": RaptorQ, "leopard": Leopard}


def timed(times, function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    times.append(time.perf_counter() - start)
    return result


def race(k, blocks):
    """Median MB/s for each (task, codec)."""
    rng = np.random.default_rng(k)
    repair, times = k // 2, defaultdict(list)
    source = rng.integers(0, 256, (k, SIZE), np.uint8)
    copy = source.copy()
    for seed in range(blocks):
        order = rng.permutation(k + repair)
        survivors = np.sort(order[: (k + repair) * 4 // 5])
        timed(times["memcpy"], np.copyto, copy, source)
        for name, kind in CODECS.items():
            codec = kind(source, repair, seed)
            timed(times[TASKS[0], name], codec.encode)
            for task, ids in zip(TASKS[1:], (survivors, order), strict=True):
                received = codec.receive(ids, only_enough=ids is order)
                if not codec.is_right(timed(times[task, name], codec.decode, received)):
                    sys.exit(f"{name} decoded k={k}, seed {seed} wrongly")
    return {key: source.size / statistics.median(runs) / 1e6 for key, runs in times.items()}


def main():
    warm_up()
    print("| k | task | fecstream | raptorq | leopard | x raptorq | x leopard | memcpy |")
    print("| ---: | --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    for k in map(int, sys.argv[1:] or (20, 200, 2000, 10000, 30000)):
        speeds = race(k, blocks=min(max(240_000 // k, 5), 200))
        for task in TASKS:
            ours, *peers = (speeds[task, name] for name in CODECS)
            cells = [f"{speed:,.0f}" for speed in (ours, *peers)]
            cells += [f"{ours / speed:.1f}" for speed in peers]
            print(f"| {k:,} | {task} | {' | '.join(cells)} | {speeds['memcpy']:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
