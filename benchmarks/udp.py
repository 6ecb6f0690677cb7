"""The socket layer and the proxy: pacing accuracy, packets a second and latency.

    python -m benchmarks.udp [pacing] [throughput] [latency]

Loopback passes a segmented send through whole. The test network, which takes root, splits it into
datagrams as a real link does.
"""

import asyncio
import contextlib
import math
import multiprocessing
import statistics
import sys
import threading
import time

import uvloop

from benchmarks.sockets import Counter, Source
from fecstream.emulation import open_proxy
from fecstream.values import format_rate
from tests.network import Network, why_unavailable

PACKET_SIZE = 1400
SECONDS = 1.0
PROXY_LOSS = 0.1
WINDOW = 4000  # packets in flight, so that an unpaced sender is not just timed overrunning a peer


class Loopback:
    """Stands in for a host of the test network."""

    ipv4 = "127.0.0.1"
    entered = contextlib.nullcontext


def listening(host):
    with host.entered():
        return Counter((host.ipv4, 0))


def towards(host, address):
    with host.entered():
        return Source(address, PACKET_SIZE)


@contextlib.contextmanager
def busy_thread():
    stop = threading.Event()

    def spin():
        while not stop.is_set():
            pass

    thread = threading.Thread(target=spin)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


async def pacing_error(rate):
    """How far the rate that arrives is from the rate asked for."""
    with listening(Loopback) as counter, towards(Loopback, counter.address) as source:
        times, totals = [], [0]
        async with asyncio.TaskGroup() as tasks:
            sending = tasks.create_task(source.pace(rate))
            while not times or times[-1] - times[0] < SECONDS:
                await asyncio.sleep(0.02)
                times.append(time.perf_counter())
                totals.append(totals[-1] + counter.take())
            sending.cancel()
    return statistics.linear_regression(times, totals[1:]).slope * PACKET_SIZE * 8 / rate - 1


async def pacing():
    print("Error in the paced rate, on loopback")
    print(f"{'rate':>6} {'alone':>8} {'beside a busy thread':>22}")
    for rate in 1e6, 1e7, 1e8, 1e9, 2e9:
        alone = await pacing_error(rate)
        with busy_thread():
            beside = await pacing_error(rate)
        print(f"{format_rate(rate):>6} {alone:>+8.2%} {beside:>+22.2%}")


async def packets_per_second(source, counter, loss=0.0):
    """The packets that enter a path each second, judged by those that come out of it."""
    sent = received = 0
    start = time.perf_counter()
    while (elapsed := time.perf_counter() - start) < 2 * SECONDS:
        if sent - received / (1 - loss) < WINDOW:
            sent += source.send()
        elif not await counter.wait(0.02):
            sent = round(received / (1 - loss))  # chance took more than its share
        received += counter.take()
    return received / (1 - loss) / elapsed


def serve_proxy(host, to, pipe):
    async def serve():
        async with open_proxy((host.ipv4, 0), to, loss=PROXY_LOSS, seed=1) as proxy:
            pipe.send(proxy.address)
            await asyncio.to_thread(pipe.recv)
        pipe.send(proxy.stats.own_drops)

    with host.entered():
        uvloop.run(serve())


async def compare_throughput(label, near, middle, far):
    with listening(far) as counter:
        with towards(near, counter.address) as source:
            raw = await packets_per_second(source, counter)
        while await counter.wait(0.1):
            counter.take()

        context = multiprocessing.get_context("spawn")
        pipe, its_end = context.Pipe()
        process = context.Process(
            target=serve_proxy, args=(middle, counter.address, its_end), daemon=True
        )
        process.start()
        its_end.close()
        with towards(near, pipe.recv()) as source:
            proxied = await packets_per_second(source, counter, PROXY_LOSS)
        pipe.send("stop")
        own_drops = pipe.recv()
        process.join()
    print(f"{label:>13} {raw:>10,.0f} {proxied:>10,.0f} {proxied / raw:>7.0%} {own_drops:>10}")


async def throughput():
    print(f"Packets of {PACKET_SIZE} bytes a second; the proxy loses {PROXY_LOSS:.0%}")
    print(f"{'path':>13} {'raw':>10} {'proxy':>10} {'of raw':>7} {'own drops':>10}")
    await compare_throughput("loopback", Loopback, Loopback, Loopback)
    if reason := why_unavailable():
        print(f"skipped: {reason}")
        return
    with Network() as network:
        await compare_throughput("test network", *map(network.add_host, ["near", "middle", "far"]))


async def latency():
    start, sends, trips = math.nan, [], []

    def send():
        nonlocal start
        start = time.perf_counter()
        source.send(1)
        sends.append(time.perf_counter() - start)

    with listening(Loopback) as counter, towards(Loopback, counter.address) as source:
        for _ in range(500):
            asyncio.get_running_loop().call_later(0.002, send)
            await counter.wait(1)
            counter.take()
            trips.append(time.perf_counter() - start)
    print("Microseconds for a lone packet, on loopback")
    for label, seconds in ("send", sends), ("send to take", trips):
        centiles = statistics.quantiles(seconds, n=100)
        print(f"{label:>13}: median {centiles[49] * 1e6:.0f}, 99% {centiles[98] * 1e6:.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pacing, throughput, latency)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        uvloop.run(parts[name]())
        print()
