"""The sending end of a pipe. Its messages are the input's bytes, after an empty one."""

from fecstream.pipes.descriptors import Descriptor
from fecstream.streams.config import SenderConfig
from fecstream.streams.sending.api import Sender
from fecstream.wire.frames import FRAME
from fecstream.wire.packer import overhead

_MOST_PACKETS, _MOST_BYTES = 32, 2**18  # in a message, which arrives only whole
_LONGEST_MESSAGE = 0.01  # seconds
_MESSAGES_A_READ = 4


async def send_bytes(descriptor: int, sender: Sender, config: SenderConfig) -> int:
    """Send what is read from `descriptor`, until it ends. Returns the count of bytes."""
    room = config.packet_size - overhead(config.key) - FRAME.size
    packets = min(config.rate / 8 * _LONGEST_MESSAGE / room, _MOST_PACKETS, _MOST_BYTES / room)
    size, total = room * max(1, int(packets)), 0
    await sender.send(b"")  # so that a receiver can tell empty input from input that it missed
    with Descriptor(descriptor) as source:
        while data := await source.read(_MESSAGES_A_READ * size):
            await sender.send_many(data[at : at + size] for at in range(0, len(data), size))
            total += len(data)
    return total
