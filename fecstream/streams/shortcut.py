"""The one shortcut: at each end, a lone message passes before the core has done its books.

After a pause the caches are cold, so a message's latency is the amount of code that it meets. Here
its packet is made, or read, with no numpy and no kernel. Then the core does the same work, as it
would have anyway, and its copy is thrown away. This module reads the cores' private state, so
that they need not know of it.
"""

import math
from collections.abc import Callable

import xxhash

from fecstream.net import UdpSocket
from fecstream.net.addresses import to_tuple
from fecstream.streams.events import Messages, Output
from fecstream.streams.format import RESENT
from fecstream.streams.receiving.core import StreamReceiver
from fecstream.streams.sending.core import StreamSender
from fecstream.wire.frames import FRAME, SEQUENCE_SHIFT
from fecstream.wire.header import BLOCK_BITS, HEADER, MAX_BLOCK_SYMBOLS, MAX_POSITION, VERSION, Kind
from fecstream.wire.kernels import CHECKSUM_SIZE, HEADER_SIZE, MAGIC

_STREAM, _LIVE = int(Kind.STREAM), int(Kind.LIVE_FRAME)
_OVERHEAD = HEADER_SIZE + FRAME.size


def write_and_send(core: StreamSender, socket: UdpSocket, message: bytes, now: float) -> None:
    """Write `message`. If it is plain, unpaced, one packet long and next in line, send it too."""
    config = core.config
    is_simple = config.key is None and config.rate == math.inf and not core._is_metered
    fits = _OVERHEAD + len(message) <= core.packet_size
    is_next = core.is_idle and not core._queue.spacer.is_active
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
    packet = _checksum(rest).to_bytes(CHECKSUM_SIZE, "little") + rest
    try:
        socket._socket.sendto(packet, to_tuple(socket.peer, socket._family))
    except OSError:  # the general path will meet the same fault, and deal with it
        return False
    return True


class EarlyDelivery:
    """Stands between a receiving core and `deliver`, which gets each message once."""

    def __init__(self, core: StreamReceiver, deliver: Callable[[list[Output]], None]) -> None:
        self._core, self._deliver = core, deliver
        self._owed_by: int | None = None  # the sender whose next message has been delivered

    @property
    def uncounted(self) -> int:
        """How many messages have been delivered that the core has yet to see."""
        return self._owed_by is not None

    def preview(self, packet: bytes) -> bool:
        """Deliver the message in the core's next packet, if the core is certain to do so."""
        core = self._core
        if self._owed_by is not None or core._config.key or len(packet) < _OVERHEAD:
            return False
        checksum, magic, version, kind, session, place, id_, k, _ = HEADER.unpack_from(packet)
        label, size = FRAME.unpack_from(packet, HEADER_SIZE)
        is_first_copy = kind == _STREAM or (kind == _LIVE and not place >> BLOCK_BITS & RESENT)
        is_frame = (magic, version, k, _OVERHEAD + size) == (MAGIC, VERSION, 0, len(packet))
        if not (is_first_copy and is_frame and checksum == _checksum(packet[CHECKSUM_SIZE:])):
            return False
        if not _is_next(core, session, place & MAX_POSITION, id_, label):
            return False
        self._owed_by = session
        self._deliver([Messages(session, label >> SEQUENCE_SHIFT, [packet[_OVERHEAD:]], set())])
        return True

    def on_events(self, events: list[Output]) -> None:
        for index, event in enumerate(events if self._owed_by is not None else ()):
            if type(event) is Messages and event.sender == self._owed_by:
                self._owed_by = None
                rest = Messages(event.sender, event.first + 1, event.data[1:], event.recovered)
                events[index : index + 1] = [rest] if rest.data else []
                break
        self._deliver(events)


def _is_next(core: StreamReceiver, session: int, start: int, id_: int, label: int) -> bool:
    """Is this frame a whole message at the cursor, with nothing that could come before it?"""
    is_busy = core._changed or core._events or core._largest or core.is_full
    stream = core._streams._established.get(session)
    if is_busy or stream is None or core.memory.used > core._memory_limit:
        return False
    cursor, block = stream._reassembler, stream._blocks._blocks.get(start)
    may_be_refused = id_ >= MAX_BLOCK_SYMBOLS or (block and block.shape)
    is_at_cursor = start + id_ == cursor.position and label == cursor.sequence << SEQUENCE_SHIFT
    return is_at_cursor and not may_be_refused


def _checksum(data: bytes) -> int:
    return xxhash.xxh64_intdigest(data) & 0xFFFFFFFF
