"""What decoding costs away from the main race: repair alone, a trickle, file blocks, memory.

    python benchmarks/codec_decoding.py

Times are medians over blocks with fresh seeds, on one thread, and every block is checked.
"""

import statistics
import sys
import tracemalloc
from collections import defaultdict

import numpy as np
from codec_speed import SIZE, RaptorQ, timed

from fecstream.codec import Code, sizing, warm_up

rng = np.random.default_rng(0)


class Block:
    """A random source, and its symbols with these ids."""

    def __init__(self, k, repair, seed, ids, size=SIZE):
        self.arguments, self.ids = (k, repair, seed), ids
        self.source = rng.integers(0, 256, (k, size), np.uint8)
        encoded = Code(*self.arguments).encode_range(self.source, k, ids.max() + 1 - k)
        self.symbols = np.concatenate((self.source, encoded))[ids]

    def decode(self, *ends):
        """Add the symbols in batches that stop at `ends`, until the block is whole."""
        decoder = Code(*self.arguments).decoder(self.source.shape[1])
        for start, end in zip((0, *ends), ends, strict=False):
            if decoder.add(self.ids[start:end], self.symbols[start:end]):
                break
        return decoder

    def timed_decode(self, times, *ends):
        decoder = timed(times, self.decode, *ends)
        if not np.array_equal(decoder.source, self.source):
            sys.exit(f"Code{self.arguments} decoded wrongly")
        return decoder


def speed(block, times):
    return block.source.size / statistics.median(times) / 1e6


def repair_alone(k=4096):
    print("\n| k = 4,096 from repair alone | fecstream, MB/s | raptorq, MB/s | ratio |")
    print("| --- | ---: | ---: | ---: |")
    for share in 0.13, 0.5, 1:
        ours, theirs = [], []
        for seed in range(9):
            block = Block(k, round(share * k), seed, np.arange(k, 2 * k + 50))
            block.timed_decode(ours, block.decode(k + 50).needed)
            peer = RaptorQ(block.source, k + 50, seed)
            peer.encode()
            if not peer.is_right(timed(theirs, peer.decode, peer.packets[k:])):
                sys.exit("raptorq decoded wrongly")
        fast, slow = speed(block, ours), speed(block, theirs)
        print(f"| rounds of {share:.0%} of k | {fast:,.0f} | {slow:,.0f} | {fast / slow:.1f} |")


def at_the_limit():
    print("\n| k, at the limit | time singly / at once | XORs per symbol | peak MB / sent MB |")
    print("| ---: | ---: | ---: | ---: |")
    for k in 200, 2000, 10000, 30000:
        singly, at_once, operations = [], [], []
        for seed in range(max(60_000 // k, 7)):
            block = Block(k, k // 2, seed, rng.permutation(k + k // 2))
            needed = block.decode(len(block.ids)).needed
            block.timed_decode(singly, *range(k, needed + 1))
            operations.append(block.timed_decode(at_once, needed).operations / k)
        tracemalloc.start()
        block.decode(k, needed)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"| {k:,} | {statistics.median(singly) / statistics.median(at_once):.2f} "
            f"| {max(operations):.1f} | {peak / 1e6:.1f} / {block.symbols.size / 1e6:.1f} |"
        )


def file_blocks(size=1372, batch=46):
    print(f"\n| {size}-byte symbols, in order, {batch} at a time | encode, MB/s | decode, MB/s |")
    print("| --- | ---: | ---: |")
    for k, loss in (1024, 0.1), (4096, 0.1), (8192, 0.1), (8192, 0.3):
        repair, times = sizing.repair_for(k, loss, 1e-6), defaultdict(list)
        for seed in range(15):
            block = Block(k, repair, seed, np.flatnonzero(rng.random(k + repair) > loss), size)
            timed(times["encode"], Code(k, repair, seed).encode, block.source)
            block.timed_decode(times["decode"], *range(batch, k + repair + batch, batch))
        encode, decode = (speed(block, runs) for runs in times.values())
        print(f"| {k:,} + {repair:,} at {loss:.0%} loss | {encode:,.0f} | {decode:,.0f} |")


if __name__ == "__main__":
    warm_up()
    repair_alone()
    at_the_limit()
    file_blocks()
