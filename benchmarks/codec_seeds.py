"""Bad draws of a code: python -m benchmarks.codec_seeds [paper] [default] [trials]

A code's floor is worked out from its light codewords. The other parts check that by decoding.
"""

import math
import sys

import numpy as np

from fecstream.codec import Code
from fecstream.codec.analysis import equations_of, needed_by_ml
from fecstream.codec.seeds import is_weak
from fecstream.codec.sizing import repair_for
from fecstream.files.sending.feedback.demand import Demand
from fecstream.study.codewords import count_light, floor_of
from fecstream.study.trials import draw_block
from fecstream.wire.protection import FILE_FAILURE

SEEDS = 2**16  # all that a header can carry
FILE_BLOCKS = [  # k, loss, with feedback, seeds searched
    (8192, 0.1, False, SEEDS),
    (2200, 0.1, False, SEEDS // 4),
    (730, 0.1, False, SEEDS // 4),
    (8192, 0.03, False, SEEDS // 8),
    (8192, 0.3, False, SEEDS // 16),
    (4096, 0.1, True, SEEDS // 4),
    (4096, 0.06, True, SEEDS // 4),
    (4096, 0.01, True, SEEDS // 16),
]
NEGLIGIBLE = 1e-8  # what all the copies of one codeword add, if it is too heavy to be sought


def fails(code, loss, rng):
    order = rng.permutation(code.k + code.repair)
    return needed_by_ml(code, order) > rng.binomial(len(order), 1 - loss)


def paper(blocks=60_000, again=500, loss=0.28):
    """The band codes that fail once: their light codewords, and how often they fail again."""
    rng = np.random.default_rng(0)
    print("| codewords of weight 1 to 12 | predicted | failed again |")
    for _ in range(blocks):
        code, _ = draw_block(rng, "band", 2000)
        if fails(code, loss, rng):
            counts = count_light(code, 12)
            measured = sum(fails(code, loss, rng) for _ in range(again)) / again
            print(f"| {counts[1:].tolist()} | {floor_of(counts, loss):.2%} | {measured:.1%} |")


def repair_with_feedback(k, loss):
    return round(k * Demand(k, k, 1).repair_share(loss))


def default():
    """The floors of the default code's seeds, at the shapes of a file's blocks."""
    print("| block | loss | feedback | seeds | weights to | mean, worst | weak | the rest |")
    for k, loss, has_feedback, seeds in FILE_BLOCKS:
        repair = (
            repair_with_feedback(k, loss) if has_feedback else repair_for(k, loss, FILE_FAILURE)
        )
        copies = equations_of(Code(k, repair)).shape.expansion
        heaviest = math.floor(math.log(NEGLIGIBLE / copies, loss) + 1e-9)
        floors = np.array(
            [floor_of(count_light(Code(k, repair, seed), heaviest), loss) for seed in range(seeds)]
        )
        is_kept = np.array([not is_weak(k, repair, seed) for seed in range(seeds)])
        every, kept = (f"{each.mean():.1e}, {each.max():.1e}" for each in (floors, floors[is_kept]))
        print(
            f"| {k} + {repair} | {loss:.0%} | {has_feedback} | {seeds} | {heaviest} "
            f"| {every} | {1 - is_kept.mean():.1%} | {kept} |",
            flush=True,
        )


def trials(k=8192, loss=0.1):
    """One block with each seed that senders use, which would show a bad draw of any cause."""
    rng, repair = np.random.default_rng(0), repair_for(k, loss, FILE_FAILURE)
    kept = [seed for seed in range(SEEDS) if not is_weak(k, repair, seed)]
    failures = sum(fails(Code(k, repair, seed), loss, rng) for seed in kept)
    print(f"{k} + {repair} at {loss:.0%} loss: {failures} of {len(kept)} failed")


if __name__ == "__main__":
    for part in paper, default, trials:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
