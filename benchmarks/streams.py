"""Streams of 1200-byte messages, and the tunnel, on a test network. Run it as root:

python -m benchmarks.streams [PART...]
"""

import asyncio
import contextlib
import functools
import gc
import math
import socket
import statistics
import struct
import tempfile
import time

from benchmarks.harness import PORT, Child, Usage, link, main, raw_limit
from fecstream import ClosedError, open_receiver, open_sender
from tests.commands import Running

SIZE = 1200
STAMP = struct.Struct("<Qd")  # number, and when it was sent; both hosts share one clock
PADDING = (bytes(range(256)) * 5)[: SIZE - STAMP.size]


class Tally:
    """Checks each message, and keeps what the reports need."""

    def __init__(self):
        self.count, self.highest, self.first, self.last, self.delays = 0, -1, 0.0, 0.0, []

    def add(self, message):
        number, sent = STAMP.unpack_from(message)
        assert number > self.highest and len(message) == SIZE and message.endswith(PADDING)
        self.last = now = time.monotonic()
        self.first = self.first or now
        self.count, self.highest = self.count + 1, number
        self.delays.append(now - sent)

    @property
    def rate(self):
        return self.count / (self.last - self.first)

    def delay_ms(self, centile):
        return 1000 * statistics.quantiles(self.delays, n=100)[centile - 1]


class Stalls:
    """The longest that the loop kept a 1 ms timer waiting, and the most that it ran in between.

    The second is processor time, so it leaves out the moments when the system ran something else.
    """

    def __init__(self):
        gc.freeze()  # as the manual advises, or a full collection scans all of numba
        self._wait = self._work = 0.0
        self._due, self._used = time.monotonic(), time.thread_time()
        self._tick()

    @property
    def longest(self):
        return f"waited {1000 * self._wait:.1f}, ran {1000 * self._work:.1f}"

    def _tick(self):
        now, used = time.monotonic(), time.thread_time()
        self._wait, self._due = max(self._wait, now - self._due), now + 0.001
        self._work, self._used = max(self._work, used - self._used), used
        asyncio.get_running_loop().call_later(0.001, self._tick)


async def numbers(count, rate):
    """Runs of message numbers, each when its time has come."""
    start, sent = time.monotonic(), 0
    while sent < count:
        due = min(count, sent + 256, (time.monotonic() - start) * rate + 1)
        yield range(sent, int(due))
        sent = int(due)
        is_ahead = (time.monotonic() - start) * rate < sent + 64
        pause = max(0.001, start + sent / rate - time.monotonic())
        await asyncio.sleep(pause if is_ahead else 0)


async def fec_sender(address, count, rate, options, watch=False):
    async with open_sender(address, **options) as sender:
        stalls = Stalls() if watch else None
        async for run in numbers(count, rate):
            for number in run:
                await sender.send(STAMP.pack(number, time.monotonic()) + PADDING)
    yield stalls and stalls.longest


async def fec_receiver(watch=False):
    tally = Tally()
    async with open_receiver(f":{PORT}", once=True) as receiver:
        stalls = Stalls() if watch else None
        yield
        with contextlib.suppress(ClosedError):
            while True:
                tally.add(await receiver.recv())
    yield tally
    yield stalls and stalls.longest


async def batch_sender(address, count, rate, options):
    async with open_sender(address, **options) as sender:
        async for run in numbers(count, rate):
            now = time.monotonic()
            await sender.send_many([STAMP.pack(number, now) + PADDING for number in run])
    yield


async def batch_receiver():
    tally = Tally()
    async with open_receiver(f":{PORT}", once=True) as receiver:
        yield
        with contextlib.suppress(ClosedError):
            while True:
                for message in await receiver.recv_many():
                    tally.add(message)
    yield tally


async def endpoint(on_datagram=None, **addresses):
    class Protocol(asyncio.DatagramProtocol):
        datagram_received = staticmethod(on_datagram)

    loop = asyncio.get_running_loop()
    transport, _ = await loop.create_datagram_endpoint(Protocol, **addresses)
    transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 << 20)
    return transport


async def plain_sender(address, count, rate):
    transport = await endpoint(remote_addr=address)
    async for run in numbers(count, rate):
        for number in run:
            transport.sendto(STAMP.pack(number, time.monotonic()) + PADDING)
    await asyncio.sleep(0.1)
    yield


async def plain_receiver(port=PORT):
    tally = Tally()
    await endpoint(lambda data, _: tally.add(data), local_addr=("0.0.0.0", port))
    yield
    while not tally.count or time.monotonic() - tally.last < 0.7:
        await asyncio.sleep(0.1)
    yield tally


async def plain_relay(port, to):
    onward = await endpoint(remote_addr=to)
    await endpoint(lambda data, _: onward.sendto(data), local_addr=("0.0.0.0", port))
    yield
    await asyncio.sleep(600)


def run_plain(near, far, count, rate):
    with Child(far, plain_receiver) as receiver:
        next(receiver)
        with Child(near, plain_sender, (far.ipv4, PORT), count, rate):
            return next(receiver)


def run_fec(near, far, count, rate, **options):
    with Child(far, fec_receiver) as receiver:
        next(receiver)
        with Child(near, fec_sender, (far.ipv4, PORT), count, rate, options):
            return next(receiver)


def run_batches(near, far, count, rate, **options):
    with Child(far, batch_receiver) as receiver:
        next(receiver)
        with Child(near, batch_sender, (far.ipv4, PORT), count, rate, options):
            return next(receiver)


def lossless_rate(run, seconds=2):
    """The rate of a run that loses nothing: unpaced, or else 7% slower at each try."""
    rate = 1e9
    for _ in range(20):
        count = int(min(rate, 200_000) * seconds)
        tally = run(count, rate)
        if tally.count == count:
            return tally.rate
        rate = min(0.93 * rate, 1.15 * tally.rate)
    return math.nan


def compare(label, ours, theirs, limit):
    print("runs:", *(f"{one:,.0f}/{other:,.0f}" for one, other in zip(ours, theirs, strict=True)))
    ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
    ours, theirs = statistics.median(ours), statistics.median(theirs)
    print(
        f"{label}: {ours:,.0f} a second ({ours / limit:.0%} of the raw {limit:,.0f}); "
        f"plain uvloop: {theirs:,.0f}; ratio {statistics.median(ratios):.2f} "
        f"({min(ratios):.2f} to {max(ratios):.2f})"
    )


def throughput():
    """Messages a second with none lost: FEC at 10% loss, against plain uvloop at no loss."""
    ours, theirs = [], []
    with link(0.1) as (near, far):
        limit = raw_limit(near, far, SIZE + 42, 0.1)
        for _ in range(5):
            far.set_loss(0.1)
            ours.append(lossless_rate(functools.partial(run_fec, near, far, loss=0.11)))
            far.set_loss(0)
            theirs.append(lossless_rate(functools.partial(run_plain, near, far)))
    compare("send and recv", ours, theirs, limit)


def tunnel():
    """Datagrams a second with none lost: the tunnel at 10% loss, against two uvloop relays."""
    entry, service = ("127.0.0.1", 7000), ("127.0.0.1", 7001)

    def through(count, rate):
        with Child(far, plain_receiver, service[1]) as receiver:
            next(receiver)
            with Child(near, plain_sender, entry, count, rate):
                return next(receiver)

    def by_tunnel(count, rate):
        server = "server", "--listen", f":{PORT}", "--to", "{}:{}".format(*service)
        client = "client", "--listen", "{}:{}".format(*entry), "--to", f"{far.ipv4}:{PORT}"
        with (
            Running("tunnel", *server, host=far).listening(),
            Running("tunnel", *client, "--loss", "11%", host=near).listening(),
        ):
            return through(count, rate)

    def by_relays(count, rate):
        with (
            Child(far, plain_relay, PORT, service) as second,
            Child(near, plain_relay, entry[1], (far.ipv4, PORT)) as first,
        ):
            next(first), next(second)
            return through(count, rate)

    ours, theirs = [], []
    with link(0.1) as (near, far):
        limit = raw_limit(near, far, SIZE + 47, 0.1)
        for _ in range(3):
            far.set_loss(0.1)
            ours.append(lossless_rate(by_tunnel))
            far.set_loss(0)
            theirs.append(lossless_rate(by_relays))
    compare("tunnel", ours, theirs, limit)


def losses():
    """Messages lost, and delay, on a lossy link."""
    for loss, options in (0.2, {"repair": "50%"}), (0.3, {"loss": 0.3}):
        with link(loss) as (near, far):
            tally = run_fec(near, far, 200_000, 10_000, **options)
        print(
            f"10,000 a second, {loss:.0%} loss, {options}: "
            f"{200_000 - tally.count} of 200,000 lost; "
            f"median {tally.delay_ms(50):.1f} ms, 99% {tally.delay_ms(99):.1f} ms"
        )


def slow_losses():
    """Messages lost at 30% loss with loss=0.3, in virtual time."""
    from tests.streams.simulation import (
        Simulation,
    )  # not above, as other commits import this module

    for rate in 5, 1000:
        sim = Simulation(link={"loss": 0.3})
        sender = sim.add_sender(loss=0.3)
        for _ in range(100):
            sim.send(sender, [bytes(SIZE)] * 1000, interval=1 / rate)
            sim.sent.clear(), sim.events.clear()
        sim.close(sender)
        print(f"{rate:>5} a second: {100_000 - sim.stats.messages_received} of 100,000 lost")


async def bystander(seconds):
    stalls = Stalls()
    await asyncio.sleep(seconds)
    yield stalls.longest


def stalls():
    """The longest stall of each end's loop, in ms, at 20% loss."""
    _time_stalls(
        (30_000, {}),
        (30_000, {"max_delay": 1}),
        (30_000, {"max_delay": 2, "block_size": 16_384}),
        (10_000, {"max_delay": 2, "block_size": 16_384}),
        (30_000, {"max_delay": 2, "block_size": 32_768}),
        (30_000, {"max_delay": 2, "block_size": 16_384, "loss": 0.1}),  # every block fails
    )


def live_stalls():
    """The same with `latency`, from sliding windows to blocks."""
    _time_stalls(
        (500, {"latency": 0.2}),
        (3000, {"latency": 0.2}),
        (1000, {"latency": 1}),
        (30_000, {"latency": 0.2}),
        (3000, {"latency": 0.2, "loss": 0.1}),  # windows stay unsolved
        (30_000, {"latency": 0.4, "feedback": True}),
    )


def _time_stalls(*cases):
    for rate, options in cases:
        count, settings = 5 * rate, {"loss": 0.22} | options
        with link(0.2) as (near, far), Child(far, fec_receiver, True) as receiver:
            next(receiver)
            with (
                Child(near, fec_sender, (far.ipv4, PORT), count, rate, settings, True) as sender,
                Child(None, bystander, 6) as other,
            ):
                sending, tally, receiving = next(sender), next(receiver), next(receiver)
                idling = next(other)
        print(
            f"{rate} a second, {options}: sender {sending}; "
            f"receiver {receiving}; an idle loop {idling}; {tally.count} of {count} arrived"
        )


async def idle_sender(address):
    async with open_sender(address) as sender:
        await sender.send(STAMP.pack(0, 0) + PADDING)
        yield
        await asyncio.sleep(600)


def idle():
    """The share of a core that an idle end uses."""
    with (
        link(0) as (near, far),
        tempfile.TemporaryDirectory() as out,
        Running("receive", "--listen", ":9001", "--out", out, host=far).listening() as files,
        Child(far, fec_receiver) as receiver,
    ):
        next(receiver)
        with Child(near, idle_sender, (far.ipv4, PORT)) as sender:
            next(sender)
            ends = {"stream sender": sender, "stream receiver": receiver, "file receiver": files}
            before = {name: Usage(end.process).sample().seconds for name, end in ends.items()}
            time.sleep(20)
            for name, end in ends.items():
                print(f"{name}: {(Usage(end.process).sample().seconds - before[name]) / 20:.2%}")


if __name__ == "__main__":
    main(__doc__, throughput, tunnel, losses, slow_losses, stalls, live_stalls, idle)
