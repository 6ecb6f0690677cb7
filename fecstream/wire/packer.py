"""From symbols to packets."""

import secrets
from collections.abc import Sequence

import numpy as np

from fecstream.codec.arithmetic.simd import LINE
from fecstream.codec.arithmetic.symbols import new_slab, stride_for
from fecstream.keys import Key
from fecstream.packets import Bytes, Integers, Packets
from fecstream.wire import kernels, sealing
from fecstream.wire.header import BLOCK_BITS, HEADER, VERSION, Header
from fecstream.wire.kernels import HEADER_SIZE, MAGIC, SEALED


class Packer:
    """Makes the packets of one session. `started` is the time of day, in Unix seconds."""

    def __init__(self, key: Key | None = None, started: float = 0, session: int | None = None):
        self.session = secrets.randbits(64) if session is None else session
        self._sealer = sealing.Sealer(key, self.session, int(started)) if key else None
        self.overhead = overhead(key)

    def pack(self, header: Header, first_id: int, bodies: Packets) -> Packets:
        """One packet for each body, with symbol ids that count up from `first_id`."""
        return self.pack_with_ids(header, np.arange(first_id, first_id + len(bodies)), bodies)

    def pack_with_ids(self, header: Header, ids: Integers, bodies: Packets) -> Packets:
        kind, session, block, seed, k, repair, age = header
        flags, room = (SEALED, sealing.OVERHEAD) if self._sealer else (0, 0)
        place, repair_or_age = block | seed << BLOCK_BITS, repair if k else age
        template = HEADER.pack(0, MAGIC, VERSION, kind | flags, session, place, 0, k, repair_or_age)
        packets = Packets(
            *kernels.build(template, ids, bodies.data, bodies.starts, bodies.lengths, room)
        )
        if self._sealer:
            self._sealer.seal(packets)
            kernels.write_checksums(packets.data, packets.starts, packets.lengths)
        return packets


def overhead(key: Key | None) -> int:
    """How much longer a packet is than its body."""
    return HEADER_SIZE + (sealing.OVERHEAD if key else 0)


def rows(symbols: Bytes) -> Packets:
    """The rows of a matrix, as a batch."""
    count, size = symbols.shape
    data, lengths = symbols.ravel(), np.empty(count, np.int64)
    lengths.fill(size)
    return Packets(data if data.flags.writeable else data.copy(), np.arange(count) * size, lengths)


def matrix(batches: Sequence[Packets], size: int) -> Bytes:
    """One row for each packet, padded with zeros to `size`. None may be longer.

    Rows begin on cache lines, which makes encoding a quarter faster.
    """
    count, stride = sum(map(len, batches)), stride_for(size)
    slab = new_slab(count, stride)
    if sum(batch.size for batch in batches) < count * size:
        slab.fill(0)
    skip = -slab.ctypes.data % LINE
    places, row = np.arange(skip, skip + count * stride, stride), 0
    for batch in batches:
        kernels.copy_spans(slab, places[row:], batch.data, batch.starts, batch.lengths)
        row += len(batch)
    return np.ndarray((count, size), np.uint8, slab, skip, (stride, 1))
