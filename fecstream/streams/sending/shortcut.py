"""The one shortcut: a lone message leaves before the core has done its books.

After a pause the caches are cold, so a message's latency is the amount of code that it meets. Here
its packet is made with no numpy and no kernel. Then the core makes the same packet, as it would
have anyway, and that copy is thrown away. So nothing else needs to know.
"""

import math

import xxhash

from fecstream.net import UdpSocket
from fecstream.net.addresses import to_tuple
from fecstream.streams.sending.core import StreamSender
from fecstream.wire.frames import FRAME, SEQUENCE_SHIFT
from fecstream.wire.header import BLOCK_BITS, HEADER, MAX_POSITION, VERSION, Kind
from fecstream.wire.kernels import CHECKSUM_SIZE, HEADER_SIZE, MAGIC

_STREAM, _OVERHEAD = int(Kind.STREAM), HEADER_SIZE + FRAME.size


def write_and_send(core: StreamSender, socket: UdpSocket, message: bytes, now: float) -> None:
    """Write `message`. If it is plain, unpaced, one packet long and next in line, send it too."""
    config = core.config
    is_simple = config.key is None and config.rate == math.inf and not core._is_metered
    fits = _OVERHEAD + len(message) <= core.packet_size
    is_next = core.is_idle and not core._outbox.spacer.is_active
    has_left = is_simple and fits and is_next and _try_send(core, socket, message, now)
    core.write(message)
    if has_left:
        core.poll_transmit(now, 1)  # one byte's budget gives one packet


def _try_send(core: StreamSender, socket: UdpSocket, message: bytes, now: float) -> bool:
    block = core._coder.blocks
    if block.position + block.k >= MAX_POSITION:
        return False
    place = block.position | block.seed << BLOCK_BITS
    header = HEADER.pack(
        0, MAGIC, VERSION, _STREAM, core.session, place, block.k, 0, core._coder.age(now)
    )
    label = core._sequence << SEQUENCE_SHIFT
    rest = header[CHECKSUM_SIZE:] + FRAME.pack(label, len(message)) + message
    checksum = xxhash.xxh64_intdigest(rest) & 0xFFFFFFFF
    packet = checksum.to_bytes(CHECKSUM_SIZE, "little") + rest
    try:
        socket._socket.sendto(packet, to_tuple(socket.peer, socket._family))
    except OSError:  # the general path will meet the same fault, and deal with it
        return False
    return True
