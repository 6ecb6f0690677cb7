"""Frames as the rows of a table, so that a batch of them costs a few calls of kernels.

A row gives its frame's bytes by their address. Whoever holds a table keeps those bytes alive.
"""

import io
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fecstream.jit import kernel, subroutine
from fecstream.packets import Bytes, Integers, Packets
from fecstream.wire.frames import FRAME_OVERHEAD

Table = Integers
POSITION, SEQUENCE, FRAGMENT, LENGTH, ADDRESS, ORIGIN, COLUMNS = range(7)
LIVE, RECOVERED = -1, -2
"""The origins that are not the position of a block."""

_intrinsic = cast(Callable[[Callable[..., Any]], Callable[..., Any]], intrinsic)


def empty(rows: int) -> Table:
    return np.empty((rows, COLUMNS), np.int64)


def locate(base: int, ids: Integers, symbols: Packets, origin: int) -> Table:
    """The frames in `symbols`, at positions `base + ids`. Any that is cut short is left out."""
    return _locate(base, ids, symbols.data, symbols.starts, symbols.lengths, origin)


def symbols_of(frames: Table, padded_to: int = 0) -> Packets:
    """Copies of the frames, end to end. Those shorter than `padded_to` get zeros."""
    return Packets(*_gather(frames, 0, padded_to))


def payloads_of(frames: Table) -> list[bytes]:
    data, _, lengths = _gather(frames, FRAME_OVERHEAD, 0)
    return list(map(io.BytesIO(data.data).read, lengths.tolist()))  # twice as quick as slicing


def warm_up() -> None:
    nothing = Packets.of([])
    frames, _ = select_new(locate(0, nothing.starts, nothing, LIVE), empty(0), 0)
    insert(empty(0), 0, frames)
    survey(frames)
    symbols_of(frames)


@kernel
def select_new(frames: Table, held: Table, start: int) -> tuple[Table, int]:
    """Those from position `start` on that are not `held`: in order, and each once.

    Returns the length of the longest too.
    """
    new = np.empty((len(frames), COLUMNS), np.int64)
    count = longest = 0
    for row in range(len(frames)):
        position = frames[row, POSITION]
        if position < start or _holds(held, len(held), position) or _holds(new, count, position):
            continue
        _merge(new, count, frames, row, row + 1)
        count += 1
        longest = frames[row, LENGTH] if frames[row, LENGTH] > longest else longest
    return new[:count], longest


@kernel
def insert(table: Table, count: int, frames: Table) -> Bytes:
    """Merge new `frames` into the first `count` rows. Their bytes move to the array returned."""
    memory, starts, _ = _gather(frames, 0, 0)
    for row in range(len(frames)):
        frames[row, ADDRESS] = np.int64(memory.ctypes.data) + starts[row]
    _merge(table, count, frames, 0, len(frames))
    return memory


@kernel
def survey(frames: Table) -> tuple[bool, Integers]:
    """Are they consecutive messages of one frame each? And the sequences of those recovered."""
    recovered, count, is_plain = np.empty(len(frames), np.int64), 0, True
    for row in range(len(frames)):
        is_plain &= frames[row, FRAGMENT] == 0
        is_plain &= frames[row, SEQUENCE] == frames[0, SEQUENCE] + row
        recovered[count] = frames[row, SEQUENCE]
        count += frames[row, ORIGIN] == RECOVERED
    return is_plain, recovered[:count]


@kernel
def _locate(
    base: int, ids: Integers, data: Bytes, starts: Integers, lengths: Integers, origin: int
) -> Table:
    frames, count = np.empty((len(ids), COLUMNS), np.int64), 0
    for index in range(len(ids)):
        start = starts[index]
        if lengths[index] >= FRAME_OVERHEAD:
            frames[count, POSITION], frames[count, ORIGIN] = base + ids[index], origin
            frames[count, FRAGMENT] = _number(data, start, 2)
            frames[count, SEQUENCE] = _number(data, start + 2, 6)
            frames[count, LENGTH] = FRAME_OVERHEAD + _number(data, start + 8, 2)
            frames[count, ADDRESS] = np.int64(data.ctypes.data) + start
            count += frames[count, LENGTH] <= lengths[index]
    return frames[:count]


@kernel
def _gather(frames: Table, skipped: int, padded_to: int) -> tuple[Bytes, Integers, Integers]:
    starts, lengths, total = np.empty(len(frames), np.int64), np.empty(len(frames), np.int64), 0
    for row in range(len(frames)):
        length = frames[row, LENGTH] - skipped
        starts[row], lengths[row] = total, length if length > padded_to else padded_to
        total += lengths[row]
    data = np.empty(total, np.uint8)
    for row in range(len(frames)):
        start, length = starts[row], frames[row, LENGTH] - skipped
        _copy(np.int64(data.ctypes.data) + start, frames[row, ADDRESS] + skipped, length)
        for padding in range(start + length, start + lengths[row]):
            data[np.uint64(padding)] = 0
    return data, starts, lengths


@subroutine
def _number(data: Bytes, start: int, size: int) -> int:
    number = 0
    for byte in range(size):
        number |= int(data[start + byte]) << 8 * byte
    return number


@subroutine
def _holds(table: Table, count: int, position: int) -> bool:
    if not count or position > table[count - 1, POSITION]:
        return False
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[middle, POSITION] < position else (low, middle)
    is_held: bool = table[low, POSITION] == position
    return is_held


@subroutine
def _merge(table: Table, count: int, frames: Table, first: int, end: int) -> None:
    """From the back, so that frames which come in order move no others."""
    while end > first:
        target = count + end - first - 1
        is_held_later = count > 0 and table[count - 1, POSITION] > frames[end - 1, POSITION]
        count, end = count - is_held_later, end - (not is_held_later)
        for column in range(COLUMNS):
            table[target, column] = table[count, column] if is_held_later else frames[end, column]


@_intrinsic
def _copy(_: Any, target: Any, source: Any, size: Any) -> Any:
    """`memcpy`, between two addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ends = [builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2]]
        cgutils.raw_memcpy(builder, *ends, arguments[2], 1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), generate
