"""Messages as source symbols.

A frame is a message, or one fragment of it, behind a label and a length. The label holds the
message's sequence number and the fragment's index. Frames are what a code protects, so a recovered
symbol says by itself where it belongs and where it ends.
"""

import itertools
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream.jit import kernel
from fecstream.packets import Bytes, Integers, Packets

MAX_MESSAGE_SIZE = 2**20

FRAME = struct.Struct("<QH")  # label; payload length
FRAME_OVERHEAD = FRAME.size
SEQUENCE_SHIFT = 16  # a label is sequence << 16 | MORE | fragment index
MORE = 0x8000
FRAGMENT_MASK = 0xFFFF

MARK = struct.Struct("<Q?")  # sequence of the first message not wholly before the mark; ended
MAX_AGE_MS = 0xFFFF


class Frames(NamedTuple):
    """Frames of one stream, as parallel lists."""

    positions: list[int]
    labels: list[int]
    payloads: list[bytes]


def whole_labels(first_sequence: int, count: int) -> range:
    """The labels of consecutive messages of one frame each."""
    step = 1 << SEQUENCE_SHIFT
    return range(first_sequence * step, (first_sequence + count) * step, step)


def split(
    messages: list[bytes], first_sequence: int, frame_size: int
) -> tuple[Sequence[int], list[bytes]]:
    """The labels and payloads of the frames of `messages`, none longer than `frame_size`."""
    room, whole = frame_size - FRAME_OVERHEAD, whole_labels(first_sequence, len(messages))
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
    sizes = list(map(len, payloads))
    parts = [b""] * (2 * len(sizes))
    parts[::2], parts[1::2] = map(FRAME.pack, labels, sizes), payloads
    lengths = [FRAME_OVERHEAD + size for size in sizes]
    starts = [*itertools.accumulate(lengths[:-1], initial=0)]
    data = np.frombuffer(bytearray().join(parts), np.uint8)
    return Packets(data, np.array(starts, np.int64), np.array(lengths, np.int64))


def unpack(base: int, ids: Integers, symbols: Packets) -> Frames:
    """The frames in `symbols`, at positions `base + ids`. Any that is cut short is left out."""
    found = _locate(base, ids, symbols.data, symbols.starts, symbols.lengths)
    positions, labels, starts, ends = found.tolist()
    data = symbols.data.data
    payloads = [data[start:end].tobytes() for start, end in zip(starts, ends, strict=True)]
    return Frames(positions, labels, payloads)


@kernel
def _locate(
    base: int, ids: Integers, data: Bytes, starts: Integers, lengths: Integers
) -> NDArray[np.uint64]:
    """A column for each whole frame: its position, its label, its payload's start and end."""
    found, count = np.empty((4, len(ids)), np.uint64), 0
    for index in range(len(ids)):
        start, room = starts[index], lengths[index] - FRAME_OVERHEAD
        if room < 0:
            continue
        size = np.int64(data[start + 8]) + 256 * np.int64(data[start + 9])
        if size > room:
            continue
        label = np.uint64(0)
        for byte in range(8):
            label |= np.uint64(data[start + byte]) << np.uint64(8 * byte)
        found[0, count], found[1, count] = base + ids[index], label
        found[2, count], found[3, count] = start + FRAME_OVERHEAD, start + FRAME_OVERHEAD + size
        count += 1
    return found[:, :count]
