"""Congestion control and reports in virtual time, over many seeds.

    python -m benchmarks.feedback_virtual [--seeds N] [--first-seed N] [PART ...]

Nothing is timed. A cell is the median, and then the range. With the default of 3 seeds, all parts
take about ten minutes on one core.
"""

import argparse
import functools
import itertools
import statistics

from tests.feedback import scenarios
from tests.feedback.simulation import WIRE_BITS, Cubic, Flow
from tests.files.crowd import Crowd

KINDS = ["deep", "shallow", "policer"]
USE = ["share used", "own loss", "median wait, s"]
CONTESTS = [(100e6, 0.1, 0.1), (100e6, 0.1, 0.02), (20e6, 0.02, 0.1), (20e6, 0.02, 0.02)]
CONTESTS += [(100e6, 0.02, 0.005), (1e9, 0.002, 0.02)]
RIVALS = {"a transfer": Flow, "cubic": Cubic}

DISRUPTIONS = {
    "10% in runs of 20": {"loss": 0.1, "burst": 20},
    "0.2 s dark each second": {"blackout": 0.2},
    "reordered by 50 ms": {"reordering": 0.05},
    "60% loss": {"loss": 0.6},
}


def table(header, cases, run, seeds):
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for case in cases:
        columns = zip(*(run(seed, *case) for seed in seeds), strict=True)
        cells = [f"{statistics.median(c):.4g} ({min(c):.4g} to {max(c):.4g})" for c in columns]
        names = [each if isinstance(each, str) else f"{each:g}" for each in case]
        print(f"| {' | '.join(names + cells)} |", flush=True)


def steady(seeds, rate):
    cases = itertools.product([rate], [0.001, 0.05, 0.6], KINDS, [0, 0.1, 0.3])
    table(["bit/s", "round trip", "queue", "loss", *USE], cases, scenarios.steady, seeds)


def bursts(seeds):
    cases = itertools.product([100e6], [0.1], KINDS, [0.1], [10])
    table(["bit/s", "round trip", "queue", "loss", "run", *USE], cases, scenarios.steady, seeds)


def jitter(seeds):
    cases = [(100e6, 0.1, 0.015), (100e6, 0.1, 0.03), (100e6, 0.02, 0.015), (2e9, 0.001, 0.012)]
    table(["bit/s", "round trip", "jitter", *USE], cases, scenarios.jittery, seeds)


def stalls(seeds):
    cases = [(*link, loss) for link in [(100e6, 0.1), (2e9, 0.001)] for loss in (0, 0.1, 0.3)]
    table(["bit/s", "round trip", "loss", *USE], cases, scenarios.early_stall, seeds)
    table(["bit/s", "round trip", *USE], [(100e6, 0.1)], scenarios.late_stalls, seeds)


def disruptions(seeds):
    def run(seed, rate, round_trip, name):
        return scenarios.disrupted(seed, rate, round_trip, **DISRUPTIONS[name])

    cases = [(*link, name) for link in [(20e6, 0.04), (100e6, 0.1)] for name in DISRUPTIONS]
    table(["bit/s", "round trip", "link", *USE], cases, run, seeds)


def long_link(seeds):
    def run(seed, size, loss):
        seconds, sent = scenarios.long_link(seed, size, loss)
        return seconds, size / scenarios.PAYLOAD * WIRE_BITS / (1 - loss) / 100e6 / seconds, sent

    cases = itertools.product([50_000_000, 500_000_000], [0, 0.01, 0.1, 0.3])
    table(["bytes", "loss", "seconds", "share used", "sent / ideal"], cases, run, seeds)


def changes(seeds):
    cases = itertools.product([0.5, 2], [100e6], [0.1], KINDS, [0, 0.1])
    table(["factor", "bit/s", "round trip", "queue", "loss", *USE], cases, scenarios.change, seeds)


def blackouts(seeds):
    header = ["bit/s", "round trip", "loss", "extra seconds", "share sent meanwhile"]
    table(header, itertools.product([100e6], [0.01, 0.1, 0.6], [0, 0.3]), scenarios.blackout, seeds)


def contests(seeds, cases=CONTESTS, **options):
    def run(seed, *case):
        share, use = scenarios.contest(seed, *case, is_rival_first=seed % 2, **options)
        return share, *use

    table(["bit/s", "round trip", "queue, s", "rival's share", *USE], cases, run, seeds)


def newcomers(seeds):
    def run(seed, *case):
        share, use = scenarios.newcomer(seed, *case[:-1], RIVALS[case[-1]])
        return share, *use

    cases = [(*link, rival) for link in CONTESTS[:3] for rival in RIVALS]
    table(["bit/s", "round trip", "queue, s", "rival", "its share", *USE], cases, run, seeds)


def routes(seeds):
    cases = [(100e6, 0.1, 0.02), (100e6, 0.04, 0.01)]
    table(["bit/s", "round trip", "longer by", *USE], cases, scenarios.new_route, seeds)


def receivers(seeds):
    cases = [(3e9, 2**24, 0.1), (3e9, 208 * 1024, 0), (200e6, 208 * 1024, 0)]
    table(["receiver's bit/s", "buffer", "loss", *USE], cases, scenarios.slow_receiver, seeds)


def live(seeds):
    table(["longest wait, s", "least headroom", "most headroom"], [()], scenarios.live, seeds)


def group(seeds, size, count):
    def run(seed, count, size):
        alone, (packets, reports, seconds) = (Crowd(seed, n, size).run() for n in (1, count))
        return packets / alone.packets, seconds / alone.seconds, reports / packets

    header = ["receivers", "bytes", "packets / alone", "seconds / alone", "reports / packets"]
    table(header, [(count, size)], run, seeds)


PARTS = {
    "1M": functools.partial(steady, rate=1e6),
    "30M": functools.partial(steady, rate=30e6),
    "1G": functools.partial(steady, rate=1e9),
    "bursts": bursts,
    "jitter": jitter,
    "stalls": stalls,
    "disruptions": disruptions,
    "long-link": long_link,
    "changes": changes,
    "blackouts": blackouts,
    "sharing": contests,
    "cubic": functools.partial(contests, rival=Cubic),
    "newcomers": newcomers,
    "routes": routes,
    "receivers": receivers,
    "live": live,
    "1000": functools.partial(group, size=200_000_000, count=1000),
    "10000": functools.partial(group, size=50_000_000, count=10_000),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for name in arguments.parts or PARTS:
        PARTS[name](range(arguments.first_seed, arguments.first_seed + arguments.seeds))
