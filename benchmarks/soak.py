"""Streams on loopback for a long time, over a link with every fault, while things restart.

    python -m benchmarks.soak [MINUTES]

One sender runs throughout, and another is killed every 10 s. The receiver is reopened every three
minutes. It checks each message against its sender and sequence number.
"""

import asyncio
import contextlib
import random
import socket
import statistics
import sys
import time

from benchmarks.harness import Child, Usage
from fecstream import Datagram, Gap, open_receiver, open_sender
from tests.commands import Running

KEY = bytes(range(32))
FAULTS = "--loss 15% --burst 4 --jitter 10ms --reorder 5% --duplicate 5% --corrupt 2% --seed 1"


def message(name, sequence):
    chance = random.Random(name << 48 | sequence)
    size = chance.randrange(20_000 if chance.random() < 0.01 else 1300)
    return name.to_bytes(4) + chance.randbytes(size)


async def send(address, name):
    async with open_sender(address, loss=0.3, key=KEY) as sender:
        for sequence in range(10**8):
            await sender.send(message(name, sequence))
            if sequence % 10 == 0:
                await asyncio.sleep(0.01)
    yield


async def receive(address, seconds):
    end, last = time.monotonic() + seconds, {}
    counts = dict.fromkeys(["delivered", "recovered", "in gaps", "wrong", "repeated"], 0)
    yield
    while (left := end - time.monotonic()) > 0:
        async with open_receiver(address, key=KEY) as receiver:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(180, left)):
                    async for event in receiver.events():
                        _check(event, last, counts)
        await asyncio.sleep(0.5)  # so that no packet in flight meets both receivers
    yield counts


def _check(event, last, counts):
    if isinstance(event, Gap):
        counts["in gaps"] += event.count
    elif isinstance(event, Datagram):
        counts["delivered"] += 1
        counts["recovered"] += event.recovered
        counts["wrong"] += event.data != message(int.from_bytes(event.data[:4]), event.sequence)
        counts["repeated"] += event.sequence <= last.get(event.sender, -1)
        last[event.sender] = event.sequence


def main(minutes):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        address = "{}:{}".format(*probe.getsockname())
    with (
        Child(None, receive, address, 60 * minutes) as receiver,
        Running("proxy", "--listen", "127.0.0.1:0", "--to", address, *FAULTS.split()) as proxy,
        Child(None, send, proxy.listening().address, 0) as steady,
    ):
        next(receiver)
        samples = {receiver: [], steady: []}
        for name in range(1, 6 * minutes):
            with Child(None, send, proxy.address, name):
                time.sleep(10)
            for child, taken in samples.items():
                taken.append(Usage(child.process).sample())
        counts = next(receiver)
    print(counts)
    for label, taken in zip(["receiver", "sender"], samples.values(), strict=True):
        for measure in "resident_mib", "threads", "descriptors":
            values = [getattr(usage, measure) for usage in taken]
            by_minute = [statistics.median(values[at : at + 6]) for at in range(0, len(values), 6)]
            print(f"{label} {measure} by minute:", *(f"{value:.0f}" for value in by_minute))
    return 1 if counts["wrong"] or counts["repeated"] or not counts["delivered"] else 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 10))
