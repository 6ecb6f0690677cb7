"""Messages as source symbols.

A frame is a message, or one fragment of it, behind a label and a length. The label holds the
message's sequence number and the fragment's index. Frames are what a code protects, so a recovered
symbol says by itself where it belongs and where it ends.
"""

import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fecstream.jit import kernel_with_gil, subroutine
from fecstream.packets import Bytes, Integers, Packets
from fecstream.wire import objects
from fecstream.wire.kernels import load64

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
    if objects.measure(messages)[1] <= room:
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
    packets = objects.join(payloads, FRAME_OVERHEAD)
    _label(numbers, packets.data, packets.starts, packets.lengths)
    return packets


@subroutine
def read_head(data: Bytes, start: int) -> tuple[np.int64, np.int64, int]:
    """Of the frame at `start`: its sequence, the rest of its label, and its whole length."""
    label = load64(data, start)
    length = FRAME_OVERHEAD + (int(data[start + 8]) | int(data[start + 9]) << 8)
    return np.int64(label >> np.uint64(SEQUENCE_SHIFT)), np.int64(np.uint16(label)), length


@kernel_with_gil
def _label(labels: NDArray[np.uint64], data: Bytes, starts: Integers, lengths: Integers) -> None:
    for index in range(len(starts)):
        start, size = starts[index], lengths[index] - FRAME_OVERHEAD
        for byte in range(8):
            data[start + byte] = labels[index] >> np.uint64(8 * byte)
        data[start + 8], data[start + 9] = size & 0xFF, size >> 8
