"""The work done once per packet: copying, checksums, and finding runs of like packets.

Offsets are unsigned where it matters: numba then skips its test for negative indices, and LLVM
merges neighbouring byte loads into one.
"""

import numpy as np
from numpy import uint64

from fecstream.jit import kernel, subroutine
from fecstream.packets import Bytes, Integers

HEADER_SIZE = 32
CHECKSUM_SIZE = 4
SYMBOL_ID_AT, ID_SIZE = 24, 4
MAGIC = 0x7366  # "fs"
SEALED = 0x80  # added to the kind of an encrypted packet
TRAILER_SIZE, SALT_SIZE = 20, 17  # the end of such a packet, and the first bytes of that

# The rows that `inspect` fills: three for each packet, and one for each run.
BODY_STARTS, BODY_LENGTHS, IDS, RUN_ENDS = range(4)

_PRIME_1 = uint64(0x9E3779B185EBCA87)
_PRIME_2 = uint64(0xC2B2AE3D27D4EB4F)
_PRIME_3 = uint64(0x165667B19E3779F9)
_PRIME_4 = uint64(0x85EBCA77C2B2AE63)
_PRIME_5 = uint64(0x27D4EB2F165667C5)


@subroutine
def _load32(data: Bytes, at: int) -> uint64:
    value = uint64(0)
    for byte in range(4):
        value |= uint64(data[uint64(at + byte)]) << uint64(8 * byte)
    return value


@subroutine
def load64(data: Bytes, at: int) -> uint64:
    return _load32(data, at) | _load32(data, at + 4) << uint64(32)


@subroutine
def _store32(data: Bytes, at: int, value: uint64) -> None:
    for byte in range(4):
        data[uint64(at + byte)] = value >> uint64(8 * byte)


@subroutine
def _copy_bytes(target: Bytes, to: int, source: Bytes, at: int, length: int) -> None:
    for byte in range(length):
        target[uint64(to + byte)] = source[uint64(at + byte)]


@subroutine
def _rotate(value: uint64, bits: int) -> uint64:
    return value << uint64(bits) | value >> uint64(64 - bits)


@subroutine
def _mix(lane: uint64, word: uint64) -> uint64:
    return _rotate(lane + word * _PRIME_2, 31) * _PRIME_1


@subroutine
def _checksum(data: Bytes, at: int, end: int) -> uint64:
    """The low half of XXH64 with seed 0: fast on any processor, and found in every language."""
    zero, length = uint64(0), end - at
    digest = _PRIME_5
    if length >= 32:
        a, b, c, d = _PRIME_1 + _PRIME_2, _PRIME_2, zero, zero - _PRIME_1
        while at + 32 <= end:
            a, b = _mix(a, load64(data, at)), _mix(b, load64(data, at + 8))
            c, d = _mix(c, load64(data, at + 16)), _mix(d, load64(data, at + 24))
            at += 32
        digest = _rotate(a, 1) + _rotate(b, 7) + _rotate(c, 12) + _rotate(d, 18)
        for lane in (a, b, c, d):
            digest = (digest ^ _mix(zero, lane)) * _PRIME_1 + _PRIME_4
    digest += uint64(length)
    while at + 8 <= end:
        digest = _rotate(digest ^ _mix(zero, load64(data, at)), 27) * _PRIME_1 + _PRIME_4
        at += 8
    if at + 4 <= end:
        digest = _rotate(digest ^ _load32(data, at) * _PRIME_1, 23) * _PRIME_2 + _PRIME_3
        at += 4
    for last in range(at, end):
        digest = _rotate(digest ^ uint64(data[last]) * _PRIME_5, 11) * _PRIME_1
    digest = (digest ^ digest >> uint64(33)) * _PRIME_2
    digest = (digest ^ digest >> uint64(29)) * _PRIME_3
    return (digest ^ digest >> uint64(32)) & uint64(0xFFFFFFFF)


@kernel
def copy_spans(
    target: Bytes, places: Integers, source: Bytes, starts: Integers, lengths: Integers
) -> None:
    """Copy each span of `source` to its place in `target`."""
    for span in range(len(starts)):
        _copy_bytes(target, places[span], source, starts[span], lengths[span])


@kernel
def copy_with_ids(ids: Integers, source: Bytes, starts: Integers, size: int) -> Bytes:
    """Spans of one size, end to end, each behind its 32-bit id."""
    target = np.empty(len(ids) * (ID_SIZE + size), np.uint8)
    for span in range(len(ids)):
        _store32(target, span * (ID_SIZE + size), uint64(ids[span]))
        _copy_bytes(target, span * (ID_SIZE + size) + ID_SIZE, source, starts[span], size)
    return target


@subroutine
def _write_checksum(data: Bytes, start: int, length: int) -> None:
    _store32(data, start, _checksum(data, start + CHECKSUM_SIZE, start + length))


@kernel
def write_checksums(data: Bytes, starts: Integers, lengths: Integers) -> None:
    for packet in range(len(starts)):
        _write_checksum(data, starts[packet], lengths[packet])


@kernel
def build(
    header: bytes, ids: Integers, bodies: Bytes, starts: Integers, lengths: Integers, room: int
) -> tuple[Bytes, Integers, Integers]:
    """A batch of packets, each `header` with a symbol id, and a body.

    With `room` beyond the bodies for sealing, checksums are left to the caller.
    """
    places, sizes, total = np.empty(len(starts), np.int64), np.empty(len(starts), np.int64), 0
    for packet in range(len(starts)):
        places[packet], sizes[packet] = total, HEADER_SIZE + lengths[packet] + room
        total += sizes[packet]
    data = np.empty(total, np.uint8)
    for packet in range(len(starts)):
        place = places[packet]
        for byte in range(HEADER_SIZE):
            data[uint64(place + byte)] = header[byte]
        _store32(data, place + SYMBOL_ID_AT, uint64(ids[packet]))
        _copy_bytes(data, place + HEADER_SIZE, bodies, starts[packet], lengths[packet])
        if not room:
            _write_checksum(data, place, sizes[packet])
    return data, places, sizes


@subroutine
def _same_run(data: Bytes, first: int, length: int, second: int, second_length: int) -> bool:
    """Do two packets share a header, but for checksum and symbol id, and a salt if they have one?

    Their lengths may differ only while k is 0.
    """
    for field in (4, 8, 12, 16, 20, 28):
        if _load32(data, first + field) != _load32(data, second + field):
            return False
    if data[first + 7] & SEALED:
        salt, other = first + length - TRAILER_SIZE, second + second_length - TRAILER_SIZE
        for byte in range(SALT_SIZE):
            if data[salt + byte] != data[other + byte]:
                return False
    return length == second_length or (data[first + 28] == 0 and data[first + 29] == 0)


@kernel
def inspect(
    data: Bytes, starts: Integers, lengths: Integers, found: Integers
) -> tuple[int, int, int, int]:
    """List the packets whose checksum holds, in the rows of `found`: see `BODY_STARTS`.

    Returns the count of runs, of foreign packets, of damaged ones, and of bytes.
    """
    count = runs = foreign = damaged = size = 0
    previous = -1
    for packet in range(len(starts)):
        start, length = starts[packet], lengths[packet]
        size += length
        if length < 8 or _load32(data, start + 4) & uint64(0xFFFF) != MAGIC:
            foreign += 1
        elif _load32(data, start) != _checksum(data, start + CHECKSUM_SIZE, start + length):
            damaged += 1
        else:
            has_header = length >= HEADER_SIZE  # a later version's may be shorter
            runs += not (
                has_header
                and previous >= 0
                and _same_run(data, starts[previous], lengths[previous], start, length)
            )
            previous = packet if has_header else -1
            found[BODY_STARTS, count] = start + HEADER_SIZE
            found[BODY_LENGTHS, count] = length - HEADER_SIZE
            found[IDS, count] = _load32(data, start + SYMBOL_ID_AT) if has_header else 0
            count += 1
            found[RUN_ENDS, runs - 1] = count
    return runs, foreign, damaged, size
