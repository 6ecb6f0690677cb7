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

from fecstream.emulation import open_proxy
from fecstream.net import Inbox, Pacer, UdpSocket, warm_up
from fecstream.packets import Packets
from fecstream.values import Address, format_rate
from tests.network import Network, why_unavailable

PACKET_SIZE = 1400
BATCH = Packets.of([bytes(PACKET_SIZE)] * 460)
SECONDS = 1.0
PROXY_LOSS = 0.1
WINDOW = 4000  # packets in flight, so that an unpaced sender is not just timed overrunning a peer


class Loopback:
    """Stands in for a host of the test network."""

    ipv4 = "127.0.0.1"
    entered = contextlib.nullcontext


@contextlib.contextmanager
def listening(host):
    with host.entered():
        socket = UdpSocket.listen(Address(host.ipv4, 0))
    with socket:
        yield socket.address, Inbox(socket, 64 << 20)


def towards(host, address):
    with host.entered():
        return UdpSocket.towards(address)


def count(inbox):
    return sum(len(packets) for _, packets in inbox.take(64 << 20))


@contextlib.contextmanager
def in_thread(function):
    """Run `function(stop)` for as long as the context lasts."""
    stop = threading.Event()
    thread = threading.Thread(target=function, args=(stop,))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def pace_from_thread(sender, pacer, stop):
    while not stop.is_set():
        sender.send_paced(BATCH, sender.peer, pacer, stop)


def pace_from_loop(sender, pacer, stop):
    async def pace():
        while not stop.is_set():
            admitted = pacer.admit(BATCH.lengths, time.perf_counter())
            sender.send(BATCH[:admitted], sender.peer)
            await asyncio.sleep(pacer.delay(time.perf_counter()))

    uvloop.run(pace())


def pace_beside_busy_thread(sender, pacer, stop):
    def spin(stop):
        while not stop.is_set():
            pass

    with in_thread(spin):
        pace_from_thread(sender, pacer, stop)


def pacing_error(pace, rate):
    """How far the rate that arrives is from the rate asked for."""
    with listening(Loopback) as (address, inbox), towards(Loopback, address) as sender:
        times, totals = [], [0]
        with in_thread(lambda stop: pace(sender, Pacer(rate), stop)):
            while not times or times[-1] - times[0] < SECONDS:
                time.sleep(0.02)
                times.append(time.perf_counter())
                totals.append(totals[-1] + count(inbox))
    return statistics.linear_regression(times, totals[1:]).slope * PACKET_SIZE * 8 / rate - 1


def pacing():
    print("Error in the paced rate, on loopback")
    print(f"{'rate':>6} {'thread':>8} {'uvloop':>8} {'beside a busy thread':>22}")
    for rate in 1e6, 1e7, 1e8, 1e9, 2e9:
        paces = pace_from_thread, pace_from_loop, pace_beside_busy_thread
        errors = [pacing_error(pace, rate) for pace in paces]
        print("{:>6} {:>+8.2%} {:>+8.2%} {:>+22.2%}".format(format_rate(rate), *errors))


def packets_per_second(sender, inbox, loss=0.0):
    """The packets that enter a path each second, judged by those that come out of it."""
    sent = received = 0
    start = time.perf_counter()
    while (elapsed := time.perf_counter() - start) < 2 * SECONDS:
        if sent - received / (1 - loss) < WINDOW:
            sent += sender.send(BATCH, sender.peer)
        elif not inbox.wait(0.02):
            sent = round(received / (1 - loss))  # chance took more than its share
        received += count(inbox)
    return received / (1 - loss) / elapsed


def serve_proxy(host, to, pipe):
    async def serve():
        async with open_proxy((host.ipv4, 0), to, loss=PROXY_LOSS, seed=1) as proxy:
            pipe.send(proxy.address)
            await asyncio.to_thread(pipe.recv)
        pipe.send(proxy.stats.own_drops)

    with host.entered():
        uvloop.run(serve())


def compare_throughput(label, near, middle, far):
    with listening(far) as (address, inbox):
        with towards(near, address) as sender:
            raw = packets_per_second(sender, inbox)
        while inbox.wait(0.1):
            count(inbox)

        context = multiprocessing.get_context("spawn")
        pipe, its_end = context.Pipe()
        process = context.Process(target=serve_proxy, args=(middle, address, its_end), daemon=True)
        process.start()
        its_end.close()
        with towards(near, pipe.recv()) as sender:
            proxied = packets_per_second(sender, inbox, PROXY_LOSS)
        pipe.send("stop")
        own_drops = pipe.recv()
        process.join()
    print(f"{label:>13} {raw:>10,.0f} {proxied:>10,.0f} {proxied / raw:>7.0%} {own_drops:>10}")


def throughput():
    print(f"Packets of {PACKET_SIZE} bytes a second; the proxy loses {PROXY_LOSS:.0%}")
    print(f"{'path':>13} {'raw':>10} {'proxy':>10} {'of raw':>7} {'own drops':>10}")
    compare_throughput("loopback", Loopback, Loopback, Loopback)
    if reason := why_unavailable():
        print(f"skipped: {reason}")
        return
    with Network() as network:
        compare_throughput("test network", *map(network.add_host, ["near", "middle", "far"]))


def latency():
    async def measure(sender, inbox):
        packet, sends, trips = BATCH[:1], [], []

        def send():
            nonlocal start
            start = time.perf_counter()
            sender.send(packet, sender.peer)
            sends.append(time.perf_counter() - start)

        start = math.nan
        for _ in range(500):
            asyncio.get_running_loop().call_later(0.002, send)
            await inbox.ready()
            count(inbox)
            trips.append(time.perf_counter() - start)
        return sends, trips

    with listening(Loopback) as (address, inbox), towards(Loopback, address) as sender:
        results = uvloop.run(measure(sender, inbox))
    print("Microseconds for a lone packet, on loopback")
    for label, seconds in zip(["send", "send to take"], results, strict=True):
        centiles = statistics.quantiles(seconds, n=100)
        print(f"{label:>13}: median {centiles[49] * 1e6:.0f}, 99% {centiles[98] * 1e6:.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pacing, throughput, latency)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    warm_up()
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
