"""Frames as the rows of a table, so that a batch of them costs a few calls of kernels.

A row gives its frame's bytes by their address. Whoever holds a table keeps those bytes alive.
"""

import numpy as np

from fecstream.jit import kernel, kernel_with_gil, subroutine
from fecstream.packets import Bytes, Integers, Packets
from fecstream.wire.frames import FRAME_OVERHEAD, read_head
from fecstream.wire.objects import measure, memcpy, new_item

Table = Integers
POSITION, SEQUENCE, FRAGMENT, LENGTH, ADDRESS, ORIGIN, COLUMNS = range(7)
LIVE, RECOVERED = -1, -2
"""The origins that are not the position of a block."""


def empty(rows: int) -> Table:
    return np.empty((rows, COLUMNS), np.int64)


def locate(base: int, ids: Integers, symbols: Packets, origin: int) -> Table:
    """The frames in `symbols`, at positions `base + ids`. Any that is cut short is left out."""
    return _locate(base, ids, symbols.data, symbols.starts, symbols.lengths, origin)


def symbols_of(frames: Table) -> Packets:
    """Copies of the frames, end to end."""
    return Packets(*_gather(frames))


def payloads_of(frames: Table) -> list[bytes]:
    payloads = [b""] * len(frames)
    _copy_payloads(frames, id(payloads))
    return payloads


def warm_up() -> None:
    nothing = Packets.of([])
    frames, _ = select_new(locate(0, nothing.starts, nothing, LIVE), empty(0), 0)
    insert(empty(0), 0, frames)
    survey(frames)
    symbols_of(frames)
    measure(payloads_of(frames))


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
    memory, starts, _ = _gather(frames)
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
            head = read_head(data, start)
            frames[count, SEQUENCE], frames[count, FRAGMENT], frames[count, LENGTH] = head
            frames[count, ADDRESS] = np.int64(data.ctypes.data) + start
            count += frames[count, LENGTH] <= lengths[index]
    return frames[:count]


@kernel
def _gather(frames: Table) -> tuple[Bytes, Integers, Integers]:
    starts, lengths, total = np.empty(len(frames), np.int64), np.empty(len(frames), np.int64), 0
    for row in range(len(frames)):
        starts[row], lengths[row] = total, frames[row, LENGTH]
        total += lengths[row]
    data = np.empty(total, np.uint8)
    for row in range(len(frames)):
        memcpy(np.int64(data.ctypes.data) + starts[row], frames[row, ADDRESS], lengths[row])
    return data, starts, lengths


@kernel_with_gil
def _copy_payloads(frames: Table, items: int) -> None:
    for row in range(len(frames)):
        size = frames[row, LENGTH] - FRAME_OVERHEAD
        memcpy(new_item(items, row, size), frames[row, ADDRESS] + FRAME_OVERHEAD, size)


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
