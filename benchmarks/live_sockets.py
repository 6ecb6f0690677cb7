"""`latency` and `feedback` on loopback, through 10% loss: python -m benchmarks.live_sockets

The receiver and the lossy link share one process, and the sender has another.
"""

import asyncio
import gc
import multiprocessing
import socket
import struct
import sys
import time

import numpy as np
import uvloop

from fecstream import Drop, open_receiver, open_sender
from fecstream.emulation import open_proxy

STAMP, SIZE, HERE = struct.Struct("d"), 1200, "127.0.0.1:0"
STOCK_BUFFER = 106_496  # Linux doubles it
CASES = {  # messages, how many a second, the sender's options, seconds to read one, stock buffers
    "50,000 a second": (250_000, 50_000, {"latency": 0.2}, 0, False),
    "flat out, 208 KiB": (150_000, 0, {"feedback": True}, 0, True),
    "flat out, 208 KiB, latency": (150_000, 0, {"feedback": True, "latency": 0.4}, 0, True),
    "flat out, slow consumer": (20_000, 0, {"feedback": True}, 0.0002, True),
}


async def send(address, count, rate, options):
    padding = bytes(SIZE - STAMP.size)
    async with open_sender(address, **options) as sender:
        gc.freeze()
        start = time.monotonic()
        for number in range(count):
            if rate and number % 50 == 0:
                await asyncio.sleep(max(0, start + number / rate - time.monotonic()))
            await sender.send(STAMP.pack(time.monotonic()) + padding)
    return sender.stats


def run_sender(*arguments):
    return uvloop.run(send(*arguments))


async def measure(pool, count, rate, options, pause, has_stock_buffer):
    memory_limit, delays = "4MB" if pause else "256MB", []
    async with (
        open_receiver(HERE, once=True, memory_limit=memory_limit) as receiver,
        open_proxy(HERE, receiver.address, loss=0.1, seed=1) as proxy,
    ):
        gc.freeze()
        if has_stock_buffer:
            raw = receiver._driver._socket._socket
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, STOCK_BUFFER)
        sending, start = pool.apply_async(run_sender, (proxy.address, count, rate, options)), None
        async for message in receiver:
            start = start or time.monotonic()
            delays.append(time.monotonic() - STAMP.unpack_from(message)[0])
            if pause and len(delays) % 50 == 0:
                await asyncio.sleep(50 * pause)
        seconds, stats = time.monotonic() - start, await asyncio.to_thread(sending.get, 30)
    late = sum(delay > options["latency"] for delay in delays) if rate else 0
    median, tail = 1000 * np.quantile(delays, [0.5, 0.99])
    return (
        f"{len(delays) / seconds:,.0f} a second, {count - len(delays)} lost and {late} late of "
        f"{count:,}, repair {stats.repair_packets / stats.source_packets:.1%}, delay {median:.0f} "
        f"and {tail:.0f} ms (median, 99%), {receiver.stats.drops[Drop.KERNEL]} overflows"
    )


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for name, case in CASES.items():
            if all(word in name for word in sys.argv[1:]):
                print(f"{name}: {uvloop.run(measure(pool, *case))}", flush=True)
