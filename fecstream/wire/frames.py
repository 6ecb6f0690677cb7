"""Messages as source symbols.

A frame is a message, or one fragment of it, behind a label and a length. The label holds the
message's sequence number and the fragment's index. Frames are what a code protects, so a recovered
symbol says by itself where it belongs and where it ends.
"""

import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fecstream.jit import kernel
from fecstream.packets import Bytes, Integers, Packets
from fecstream.wire.kernels import copy_bytes

MAX_MESSAGE_SIZE = 2**20

FRAME = struct.Struct("<QH")  # label; payload length
FRAME_OVERHEAD = FRAME.size
SEQUENCE_SHIFT = 16  # a label is sequence << 16 | MORE | fragment index
MORE = 0x8000

MARK = struct.Struct("<Q?")  # sequence of the first message not wholly before the mark; ended
MAX_AGE_MS = 0xFFFF


def split(
    messages: list[bytes], first_sequence: int, frame_size: int
) -> tuple[Sequence[int], list[bytes]]:
    """The labels and payloads of the frames of `messages`, none longer than `frame_size`."""
    room, first = frame_size - FRAME_OVERHEAD, first_sequence << SEQUENCE_SHIFT
    whole = range(first, first + (len(messages) << SEQUENCE_SHIFT), 1 << SEQUENCE_SHIFT)
    if max(map(len, messages)) <= room:
        return whole, messages
    labels, payloads = [], []
    for label, message in zip(whole, messages, strict=True):
        # Even fragments keep the block's repair symbols as short as they can be.
        size = len(message) or 1
        step = -(-size // -(-size // room))
        for index, start in enumerate(range(0, size, step)):
            labels.append(label | (MORE if start + step < size else 0) | index)
            payloads.append(message[start : start + step])
    return labels, payloads


def pack(labels: Sequence[int], payloads: list[bytes]) -> Packets:
    """Frames as source symbols, end to end."""
    if isinstance(labels, range):
        numbers = np.arange(labels.start, labels.stop, labels.step, dtype=np.uint64)
    else:
        numbers = np.fromiter(labels, np.uint64, len(labels))
    sizes = np.fromiter(map(len, payloads), np.int64, len(payloads))
    joined = np.frombuffer(b"".join(payloads), np.uint8)
    return Packets(*_label(numbers, sizes, joined))


@kernel
def _label(
    labels: NDArray[np.uint64], sizes: Integers, payloads: Bytes
) -> tuple[Bytes, Integers, Integers]:
    starts, lengths, total = np.empty(len(sizes), np.int64), np.empty(len(sizes), np.int64), 0
    for index in range(len(sizes)):
        starts[index], lengths[index] = total, FRAME_OVERHEAD + sizes[index]
        total += lengths[index]
    data, at = np.empty(total, np.uint8), 0
    for index in range(len(sizes)):
        start, size = starts[index], sizes[index]
        for byte in range(8):
            data[start + byte] = labels[index] >> np.uint64(8 * byte)
        data[start + 8], data[start + 9] = size & 0xFF, size >> 8
        copy_bytes(data, start + FRAME_OVERHEAD, payloads, at, size)
        at += size
    return data, starts, lengths
