"""Between lists of `bytes` and batches, with one copy and no Python for each item.

These kernels call CPython's own functions, so they keep the GIL. A list reaches them as its `id`,
and must be one that no other thread changes.
"""

import numpy as np
from numba import types

from fecstream.jit import kernel_with_gil, subroutine
from fecstream.packets import Bytes, Integers, Packets

_word = types.int64
_item = types.ExternalFunction("PyList_GetItem", _word(_word, _word))
_set_item = types.ExternalFunction("PyList_SetItem", types.int32(_word, _word, _word))
_size = types.ExternalFunction("PyBytes_Size", _word(_word))
_contents = types.ExternalFunction("PyBytes_AsString", _word(_word))
_new_bytes = types.ExternalFunction("PyBytes_FromStringAndSize", _word(_word, _word))
memcpy = types.ExternalFunction("memcpy", _word(_word, _word, _word))


def measure(items: list[bytes]) -> tuple[int, int]:
    """Their total length, and the greatest."""
    return _measure(id(items), len(items))


def join(items: list[bytes], margin: int = 0) -> Packets:
    """Each as a packet that begins with `margin` bytes for the caller to fill."""
    return Packets(*_join(id(items), len(items), margin))


def split(packets: Packets, prefix: bytes = b"") -> list[bytes]:
    """A copy of each packet, behind `prefix`."""
    items = [b""] * len(packets)
    _split(id(items), id(prefix), packets.data, packets.starts, packets.lengths)
    return items


@subroutine
def new_item(items: int, index: int, size: int) -> int:
    """Put `size` new bytes into a list. Returns their address, for the caller to fill."""
    item = _new_bytes(0, size)
    if not item:
        raise MemoryError
    _set_item(items, index, item)
    address: int = _contents(item)
    return address


@subroutine
def _size_of_item(items: int, index: int) -> int:
    item = _item(items, index)
    size: int = _size(item) if item else -1
    if size < 0:
        raise TypeError("not a list of bytes")
    return size


@kernel_with_gil
def _measure(items: int, count: int) -> tuple[int, int]:
    total = longest = 0
    for index in range(count):
        size = _size_of_item(items, index)
        total, longest = total + size, size if size > longest else longest
    return total, longest


@kernel_with_gil
def _join(items: int, count: int, margin: int) -> tuple[Bytes, Integers, Integers]:
    starts, lengths, total = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for index in range(count):
        starts[index], lengths[index] = total, margin + _size_of_item(items, index)
        total += lengths[index]
    data = np.empty(total, np.uint8)
    for index in range(count):
        target = np.int64(data.ctypes.data) + starts[index] + margin
        memcpy(target, _contents(_item(items, index)), lengths[index] - margin)
    return data, starts, lengths


@kernel_with_gil
def _split(items: int, prefix: int, data: Bytes, starts: Integers, lengths: Integers) -> None:
    margin = _size(prefix)
    for index in range(len(starts)):
        target = new_item(items, index, margin + lengths[index])
        memcpy(target, _contents(prefix), margin)
        memcpy(target + margin, np.int64(data.ctypes.data) + starts[index], lengths[index])
