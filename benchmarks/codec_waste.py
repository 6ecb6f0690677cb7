"""Monte Carlo runs: the symbols needed beyond k, and whether the sizing keeps its promise.

    python benchmarks/codec_waste.py [shapes] [tail] [bursts] [carousel] [sizing]

Each block has a fresh seed. Nothing is timed. All five parts take several minutes on one core.
"""

import math
import sys

import numpy as np

from fecstream.codec import Code, analysis, sizing
from fecstream.codec.arithmetic import gf256

rng = np.random.default_rng(0)


def extra(k, repair, ids):
    """How many of `ids` beyond the first k a fresh code needs."""
    code = Code(k, repair, int(rng.integers(2**16)))
    if repair > gf256.most_repair(k):
        return analysis.needed_by_ml(code, ids) - k
    decoder = code.decoder(1)
    decoder.add(ids, np.zeros((len(ids), 1), np.uint8))
    return decoder.needed - k


def in_random_order(k, repair, blocks):
    return np.array([extra(k, repair, rng.permutation(k + repair)) for _ in range(blocks)])


def table(*header):
    print(f"\n| {' | '.join(header)} |\n|{' ---: |' * len(header)}")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def shapes():
    table("k + repair, random order", "blocks", "mean extra symbols", "most")
    for k, repair in [
        *[(20, 10), (64, 192), (192, 64), (65, 65), (200, 100), (257, 3), (1000, 50), (1000, 500)],
        *[(1301, 769), (2000, 1000), (2000, 2000), (2000, 6000), (8192, 1073), (10000, 500)],
        *[(10000, 5000), (10000, 6000), (30000, 15000), (65536, 300), (65536, 32768)],
    ]:
        extras = in_random_order(k, repair, min(max(2_000_000 // k, 100), 2000))
        row(f"{k:,} + {repair:,}", len(extras), f"{extras.mean():.2f}", extras.max())
    alone = np.array([extra(2000, 1000, 2000 + rng.permutation(4000)) for _ in range(1000)])
    row(
        "2,000 + 1,000, four rounds of repair alone", len(alone), f"{alone.mean():.2f}", alone.max()
    )


def tail():
    spares = 5, 10, 15, 20, 30
    table("k + repair", "blocks", *(f"fail with k + {spare}" for spare in spares))
    for k, repair, blocks in (200, 100, 200_000), (1000, 500, 300_000):
        extras = in_random_order(k, repair, blocks)
        row(f"{k:,} + {repair:,}", f"{blocks:,}", *((extras > spare).sum() for spare in spares))


def bursts():
    """A burst takes as many symbols as there is repair. How many of them must come back?

    The columns say how much of it falls on the source, as a share of the most that can.
    """
    shares = 1, 0.75, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003
    table("k + repair", "scattered", *(f"{100 * share:g}%" for share in shares))
    for k, repair in [
        *[(1000, 130), (1000, 500), (2000, 1000), (8192, 1073), (8192, 4096), (8192, 16384)],
        (30000, 15000),
    ]:
        means = [in_random_order(k, repair, 300).mean()]
        for share in shares:
            ids = np.roll(np.arange(k + repair), math.ceil(share * min(k, repair)) - k - repair)
            means.append(np.mean([extra(k, repair, ids) for _ in range(300)]))
        row(f"{k:,} + {repair:,}", *(f"{mean:.1f}" for mean in means))


def carousel():
    losses = 0.01, 0.1, 0.6, 0.9, 0.99
    table("k + repair, joined anywhere", *(f"{loss:.0%} loss: mean, most" for loss in losses))
    for k, repair in (40, 10), (300, 60), (1000, 0), (1000, 500), (8192, 0), (8192, 1073):
        cells = []
        for loss in losses:
            joins = rng.integers(-k, 2 * (k + repair), 200).clip(min=0)
            arrivals = (join - 1 + rng.geometric(1 - loss, 2 * k).cumsum() for join in joins)
            extras = np.array([extra(k, repair, ids) for ids in arrivals])
            cells.append(f"{extras.mean():.1f}, {extras.max()}")
        row(f"{k:,} + {repair:,}", *cells)


def fewer_than(sent, loss):
    """Element n is the chance that fewer than n of the symbols arrive."""
    arrived = np.arange(sent)
    steps = np.log((sent - arrived) / (arrived + 1) * (1 - loss) / loss)
    logs = sent * math.log(loss) + np.concatenate(([0], steps.cumsum()))
    return np.concatenate(([0], np.exp(logs).cumsum()))


def sizes():
    """Each block's need is measured, and the chance that fewer arrive is then exact.

    That resolves far smaller rates than counting failures would, though not a floor below one in
    the number of blocks.
    """
    table("k", "loss", "blocks", "repair for 1e-4", "fails", "repair for 1e-6", "fails")
    for k, loss, blocks in [
        *[(1, 0.1, 1000), (10, 0.3, 1000), (64, 0.9, 5000), (100, 0.4, 30_000)],
        *[(300, 0.01, 30_000), (300, 0.2, 30_000), (1024, 0.001, 30_000), (1024, 0.1, 30_000)],
        *[(1024, 0.6, 5000), (8192, 0.1, 3000), (8192, 0.3, 3000), (32768, 0.3, 300)],
    ]:
        cells = []
        for failure in 1e-4, 1e-6:
            repair = sizing.repair_for(k, loss, failure)
            needed = k + in_random_order(k, repair, blocks)
            cells += f"{repair:,}", f"{fewer_than(k + repair, loss)[needed].mean():.1e}"
        row(f"{k:,}", f"{100 * loss:g}%", f"{blocks:,}", *cells)


PARTS = {"shapes": shapes, "tail": tail, "bursts": bursts, "carousel": carousel, "sizing": sizes}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        if name not in PARTS:
            sys.exit(f"{name} is not one of {', '.join(PARTS)}")
        PARTS[name]()
