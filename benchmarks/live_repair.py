"""What `latency` costs and delivers, in virtual time: python -m benchmarks.live_repair"""

import numpy as np

from tests.streams.repair_simulation import simulate, steady

FRAMES = 4_000_000


def poisson(rate, count):
    return [(time, 1) for time in np.random.default_rng(0).exponential(1 / rate, count).cumsum()]


def in_turn(*parts, pause=0.0):
    bursts, start = [], 0.0
    for part in parts:
        bursts += [(start + time, count) for time, count in part]
        start = bursts[-1][0] + pause
    return bursts


def cases():
    """Name, traffic, latency, loss and the mean burst of losses."""
    yield "50/s", steady(50, 10_000), 0.2, 0.1, 1
    for loss in 0.1, 0.2, 0.01, 0.4:
        yield "500/s", steady(500, 20_000), 0.2, loss, 1
    yield "475/s", steady(475, 20_000), 0.12, 0.1, 1
    for rate in 2_000, 5_000, 50_000:
        yield f"{rate}/s", steady(rate, 20 * rate, rate // 1000), 0.2, 0.1, 1
    yield "500/s, at random", poisson(500, 20_000), 0.2, 0.1, 1
    yield "30 bursts of 16 a second", steady(480, 20_000, 16), 0.2, 0.1, 1
    keyframes = [(n / 30, 10 if n % 30 else 200) for n in range(1200)]
    yield "video with key frames", keyframes, 0.2, 0.1, 1
    yield "one a second", steady(1, 5_000), 0.2, 0.1, 1
    yield "770 at once, each second", steady(770, 77_000, 770), 0.2, 0.1, 1
    yield "500/s for 0.5 s, then a pause", in_turn(*[steady(500, 250)] * 40, pause=1), 0.2, 0.1, 1
    changing = [steady(50, 50), steady(20_000, 20_000, 20), steady(500, 500)] * 3
    yield "50, 20000 and 500/s in turn", in_turn(*changing), 0.2, 0.1, 1
    yield "500/s", steady(500, 20_000), 0.4, 0.1, 10


def main():
    print("| traffic | latency | loss | burst | repair | lost or late | median wait | 99% wait |")
    for name, bursts, latency, loss, burst in cases():
        repair, missed, median, tail = simulate(bursts, latency, loss, burst, FRAMES)
        print(
            f"| {name} | {latency} | {loss:.0%} | {burst} | {repair:.1%} | {missed:.4%} "
            f"| {1000 * median:.1f} ms | {1000 * tail:.0f} ms |",
            flush=True,
        )


if __name__ == "__main__":
    main()
