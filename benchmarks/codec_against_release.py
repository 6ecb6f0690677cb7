"""The codec against that of an earlier commit, in turns.

    python -m benchmarks.codec_against_release [K ...]

The tasks are those of codec_speed.py, and then the blocks that the transport codes. Each tree runs
this module in a process of its own, on the same blocks, and every decoded block is checked.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import time
from collections import defaultdict

import numpy as np

from fecstream.codec import Code, sizing, warm_up
from tests.release import PRESENT, RELEASE, NoHistoryError, earlier

TRANSPORT_BLOCKS = 1024, 4096, 8192
TRANSPORT_LOSS = 0.1


def decode(arguments, ids, symbols):
    decoder = Code(*arguments).decoder(symbols.shape[1])
    decoder.add(ids, symbols)
    return decoder


def losses(k, repair, rng):
    """For each decoding task, the ids that arrive, and whether it stops at the fewest that do."""
    if k in TRANSPORT_BLOCKS:
        survivors = np.flatnonzero(rng.random(k + repair) > TRANSPORT_LOSS)
        return {"decode at the limit, 10% loss": (survivors, True)}
    order = rng.permutation(k + repair)
    survivors = np.sort(order[: (k + repair) * 4 // 5])
    return {"decode, 20% loss": (survivors, False), "decode at the limit": (order, True)}


def measure(k, run):
    """Each task's median MB/s, over blocks with fresh seeds."""
    repair, size = k // 2, 1280
    if k in TRANSPORT_BLOCKS:
        repair, size = sizing.repair_for(k, TRANSPORT_LOSS, 1e-6), 1372
    rng, times = np.random.default_rng((k, run)), defaultdict(list)
    source = np.frombuffer(rng.bytes(k * size), np.uint8).reshape(k, size).copy()

    def timed(task, work, *arguments):
        start = time.perf_counter()
        result = work(*arguments)
        times[task].append(time.perf_counter() - start)
        return result

    for seed in rng.integers(2**32, size=min(max(20_000 // k, 3), 100)).tolist():
        code = k, repair, seed
        encoded = timed("encode", lambda code=code: Code(*code).encode(source))
        for task, (ids, only_enough) in losses(k, repair, rng).items():
            symbols = np.concatenate((source, encoded))[ids]
            count = decode(code, ids, symbols).needed if only_enough else len(ids)
            decoded = timed(task, lambda *a: decode(*a).source, code, ids[:count], symbols[:count])
            if not np.array_equal(decoded, source):
                sys.exit(f"Code{code} decoded wrongly")
    return {task: source.size / statistics.median(runs) / 1e6 for task, runs in times.items()}


def serve():
    warm_up()
    if hasattr(os, "sched_setaffinity"):  # both trees on one core, since cores drift apart
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    for line in sys.stdin:
        print(json.dumps(measure(*json.loads(line))), flush=True)


def ask(process, k, run):
    print(json.dumps((k, run)), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline() or sys.exit("a tree failed"))


def compare(old, new, k, runs):
    speeds = {old: [], new: []}
    for run in range(runs):
        for process in (old, new) if run % 2 else (new, old):
            speeds[process].append(ask(process, k, run))
    for task in speeds[new][0]:
        before, after = ([each[task] for each in speeds[process]] for process in (old, new))
        ratios = np.divide(after, before)
        print(
            f"| {k:,} | {task} | {np.median(before):,.0f} | {np.median(after):,.0f} "
            f"| {np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f}) |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("blocks", nargs="*", type=int, metavar="K")
    parser.add_argument("--commit", default=RELEASE, help="default: %(default)s")
    parser.add_argument("--runs", type=int, default=15, help="of each tree; default: %(default)s")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return serve()
    try:
        trees = earlier(options.commit), PRESENT
    except NoHistoryError as error:
        sys.exit(str(error))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with contextlib.ExitStack() as stack:
        old, new = (
            stack.enter_context(tree.popen("-m", __spec__.name, "--here", **pipes))
            for tree in trees
        )
        print(f"| k | task | {options.commit}, MB/s | present, MB/s | ratio |")
        print("| ---: | --- | ---: | ---: | ---: |")
        for k in options.blocks or (20, 200, 2000, 10000, 30000, *TRANSPORT_BLOCKS):
            compare(old, new, k, options.runs)
    return None


if __name__ == "__main__":
    main()
