"""A queue of records between one writer and one reader, with no lock and no copy.

It is one array of 64-bit words, cut into chunks. The writer receives each record straight into
its chunk, right behind the last one. When the largest record might no longer fit, it links the
lowest free chunk to this one and goes on there. So a reader that keeps up cycles through two or
three chunks, which stay in the cache, and the system never has to supply the rest.

Chunk 0 holds the control words, the links, and a spill area for records that find no room.
A record is what one system call receives: a packet, or a run of them that the kernel coalesced.
"""

import mmap
from typing import NamedTuple

import numpy as np

from fecstream.jit import kernel, kernel_with_gil, subroutine
from fecstream.net.addresses import CONTACTED_SIZE, PACKED_SIZE, unpack
from fecstream.net.system.machine import atomic_load, atomic_swap
from fecstream.packets import Integers, Packets
from fecstream.values import Address

# A record holds its length and its packets' length in one word, its origin, the address that it
# was sent to, and its bytes.
ORIGIN = 1
CONTACTED = ORIGIN + PACKED_SIZE // 8
PAYLOAD = CONTACTED + CONTACTED_SIZE // 8
LARGEST_RECORD = 1 << 16
MOST_COALESCED = 128  # packets in a record
MOST_PACKETS = 1 << 15  # in one `take`

_CHUNK = (512 << 10) // 8
_CHUNK_FULL = _CHUNK - PAYLOAD - LARGEST_RECORD // 8
_SPILL = _CHUNK_FULL - 1

# Control words. The writer's and the reader's are a cache line apart.
_WRITE_AT, _WRITTEN, _OVERFLOWS = range(3)
_READ_AT, _TAKEN, _OLDEST_CHUNK, _READER_WAITS, STOP = range(16, 21)
_LINKS = 32  # for each chunk: _FREE, _LAST, or the chunk that follows it
_FREE, _LAST = 0, -1

# A socket's tally of what it has received.
RECORDS, PACKETS = range(2)


class Arrival(NamedTuple):
    """A run of consecutive packets from one origin."""

    origin: Address
    packets: Packets


class Ring:
    """The reader's side. Its chunks come to `capacity_bytes` at most, or 1 MiB if that is more."""

    def __init__(self, capacity_bytes: int) -> None:
        chunks = 1 + min(max(2, capacity_bytes // (8 * _CHUNK)), _SPILL - _LINKS - 1)
        # Mapped here, since numpy would ask for huge pages, and those are touched 2 MiB at a time.
        self.memory = mmap.mmap(-1, 8 * _CHUNK * chunks, access=mmap.ACCESS_COPY)
        self.words = np.frombuffer(self.memory, np.int64)
        self._control = memoryview(self.memory).cast("q")  # quicker than numpy for one word
        self._bytes = self.words.view(np.uint8)
        self._starts, self._lengths = np.empty((2, MOST_PACKETS), np.int64)
        self._runs = np.empty((MOST_PACKETS, 2), np.int64)
        self.words[[_WRITE_AT, _READ_AT, _OLDEST_CHUNK, _LINKS + 1]] = _CHUNK, _CHUNK, 1, _LAST

    @property
    def backlog(self) -> int:
        return self._control[_WRITTEN] - self._control[_TAKEN]

    @property
    def overflows(self) -> int:
        return self._control[_OVERFLOWS]

    def stop(self) -> None:
        """Tell the writer to end, once it is next awake."""
        self._control[STOP] = True

    def take(self, limit_bytes: int) -> list[Arrival]:
        """Give back what was taken last, and take records until they reach `limit_bytes`."""
        count = _take(self.words, limit_bytes, self._starts, self._lengths, self._runs)
        arrivals, first = [], 0
        for origin_at, end in self._runs[:count].tolist():
            origin = unpack(self.memory[origin_at : origin_at + PACKED_SIZE + CONTACTED_SIZE])
            packets = Packets(self._bytes, self._starts[first:end], self._lengths[first:end])
            arrivals.append(Arrival(origin, packets))
            first = end
        return arrivals

    def peek(self) -> bytes:
        """A copy of the next record, if it is one packet and in the present chunk."""
        at = self._control[_READ_AT]
        if not self.backlog or at % _CHUNK >= _CHUNK_FULL:
            return b""
        packet_length, length = divmod(self._control[at], 1 << 32)
        start = 8 * (at + PAYLOAD)
        return self.memory[start : start + length] if length == packet_length else b""

    def ask_to_be_woken(self) -> bool:
        """Have the writer signal its next record. False if one is waiting already."""
        return _ask_to_be_woken(self.words)


@kernel
def reserve(ring: Integers) -> int:
    """Where the next record goes: in a chunk, or in the spill area if all are full."""
    at: int = ring[_WRITE_AT]
    if at % _CHUNK < _CHUNK_FULL:
        return at
    for chunk in range(1, len(ring) // _CHUNK):
        if atomic_load(ring, _LINKS + chunk) == _FREE:
            ring[_LINKS + chunk] = _LAST
            ring[_LINKS + at // _CHUNK] = chunk
            ring[_WRITE_AT] = chunk * _CHUNK
            return chunk * _CHUNK
    return _SPILL


@kernel
def commit(ring: Integers, tally: Integers, at: int, length: int, packet_length: int) -> bool:
    """Publish the record at `at`, whose origin and bytes are in place. True to wake the reader."""
    packets = _count_packets(length, packet_length)
    tally[RECORDS] += 1
    tally[PACKETS] += packets
    if at == _SPILL:
        ring[_OVERFLOWS] += packets
        return False
    ring[at] = packet_length << 32 | length
    size = _record_words(length)
    ring[_WRITE_AT] = at + size
    atomic_swap(ring, _WRITTEN, ring[_WRITTEN] + 8 * size)
    waits: bool = atomic_swap(ring, _READER_WAITS, 0) != 0
    return waits


@kernel_with_gil
def _ask_to_be_woken(ring: Integers) -> bool:
    # Ask first and look second, the reverse of `commit`: one of the two must see the other.
    atomic_swap(ring, _READER_WAITS, 1)
    drained: bool = atomic_load(ring, _WRITTEN) == ring[_TAKEN]
    return drained


@kernel_with_gil
def _take(ring: Integers, limit: int, starts: Integers, lengths: Integers, runs: Integers) -> int:
    """List the next packets, and each run's (origin's offset, end). Returns the count of runs."""
    at, taken = ring[_READ_AT], ring[_TAKEN]
    while ring[_OLDEST_CHUNK] != at // _CHUNK:
        ring[_OLDEST_CHUNK] = atomic_swap(ring, _LINKS + ring[_OLDEST_CHUNK], _FREE)

    available = atomic_load(ring, _WRITTEN) - taken
    size = count = run_count = previous = 0
    while size < available and size < limit and count + MOST_COALESCED <= len(starts):
        if at % _CHUNK >= _CHUNK_FULL:
            at = ring[_LINKS + at // _CHUNK] * _CHUNK
        length, packet_length = ring[at] & 0xFFFFFFFF, ring[at] >> 32
        for index in range(_count_packets(length, packet_length)):
            offset = index * packet_length
            starts[count] = 8 * (at + PAYLOAD) + offset
            lengths[count] = packet_length if offset + packet_length < length else length - offset
            count += 1

        new_origin = run_count == 0
        for word in range(ORIGIN, PAYLOAD):
            new_origin |= ring[at + word] != ring[previous + word]
        if new_origin:
            runs[run_count, 0] = 8 * (at + ORIGIN)
            run_count += 1
        runs[run_count - 1, 1] = count

        previous = at
        at += _record_words(length)
        size += 8 * _record_words(length)
    ring[_READ_AT], ring[_TAKEN] = at, taken + size
    return run_count


@subroutine
def _record_words(length: int) -> int:
    return PAYLOAD + (length + 7) // 8


@subroutine
def _count_packets(length: int, packet_length: int) -> int:
    count = (length + packet_length - 1) // packet_length if length else 1
    return count if count < MOST_COALESCED else MOST_COALESCED  # whatever a later kernel allows
