"""The sending end of a pipe. Its messages are the input's bytes, after an empty one."""

import asyncio
from typing import Any

from fecstream.pipes.descriptors import Descriptor
from fecstream.streams.config import SenderConfig
from fecstream.streams.sending.api import Sender, wait_for_failure
from fecstream.wire.frames import FRAME
from fecstream.wire.packer import overhead

_MOST_PACKETS, _MOST_BYTES = 32, 2**18  # in a message, which arrives only whole
_LONGEST_MESSAGE = 0.01  # seconds
_MESSAGES_A_READ = 4
_KEEPALIVE = 1.0  # seconds


async def send_bytes(descriptor: int, sender: Sender, config: SenderConfig) -> int:
    """Send what is read from `descriptor`, until it ends. Returns the count of bytes."""
    room = config.packet_size - overhead(config.key) - FRAME.size
    packets = min(config.rate / 8 * _LONGEST_MESSAGE / room, _MOST_PACKETS, _MOST_BYTES / room)
    size, total = room * max(1, int(packets)), 0
    await sender.send(b"")  # so that a receiver can tell empty input from input that it missed
    failing = asyncio.create_task(wait_for_failure(sender))

    async def read(source: Descriptor) -> bytes:
        """Empty messages meanwhile show each end of a reliable pipe that the other is there."""
        reading = source.read(_MESSAGES_A_READ * size)
        either: list[asyncio.Future[Any]] = [reading, failing]
        patience = _KEEPALIVE if config.reliable else None
        try:
            while True:
                await asyncio.wait(either, timeout=patience, return_when=asyncio.FIRST_COMPLETED)
                if reading.done():
                    return reading.result()
                await (sender.flush() if failing.done() else sender.send(b""))
        finally:
            reading.cancel()

    try:
        with Descriptor(descriptor) as source:
            while data := await read(source):
                await sender.send_many(data[at : at + size] for at in range(0, len(data), size))
                total += len(data)
    finally:
        failing.cancel()
    return total
