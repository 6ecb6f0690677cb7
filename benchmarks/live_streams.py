"""`latency` and `feedback` with the real cores, in virtual time.

python -m benchmarks.live_streams [MESSAGES [ROW ...]]
"""

import random
import sys

from tests.streams.duplex import Duplex

FAR = {"delay": 0.05}
ONE_WAY, ASKING = {"latency": 0.2}, {"latency": 0.4, "feedback": True}
ROWS = [  # messages a second, their size, the link, the options
    (50, 160, {"loss": 0.1}, ONE_WAY),
    (500, 1316, {"loss": 0.1}, ONE_WAY),
    (500, 1316, {"loss": 0.2}, ONE_WAY | {"loss": 0.2}),
    (475, 1316, FAR | {"loss": 0.1}, {"latency": 0.12}),
    (500, 1316, FAR, ASKING),
    (500, 1316, FAR | {"loss": 0.1}, ASKING),
    (500, 1316, FAR | {"jumps": 0.25}, ASKING),
    (500, 1316, FAR | {"loss": 0.1, "burst": 10}, ASKING),
    (500, 1316, FAR | {"loss": 0.1}, ASKING | {"latency": 0.2}),
    (500, 1316, FAR | {"loss": 0.1}, {"feedback": True}),
]


def run(count, rate, size, link, options):
    """With `jumps`, the loss both ways is 0 and that much in turn, for 5 s each."""
    world, link, chance = Duplex(**options), dict(link), random.Random(1)
    high = link.pop("jumps", 0)
    station = world.add_receiver(link)
    station.drop = station.drop_report = lambda _: world.now % 10 > 5 and chance.random() < high
    world.send(count, rate, size)
    world.close()
    return world.outcome(station)


def main(count=100_000, *chosen):
    print("| a second | link | options | repair | lost or late | median wait | 99% wait | wire |")
    for rate, size, link, options in [ROWS[row] for row in chosen] or ROWS:
        repair, missed, median, tail, wire = run(count, rate, size, link, options)
        print(
            f"| {rate} | {link} | {options} | {repair:.1%} | {missed:.3%} "
            f"| {1000 * median:.1f} ms | {1000 * tail:.0f} ms | {wire:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
