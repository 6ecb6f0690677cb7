"""From packets to runs. Whatever gets past the gate is whole, authentic and within limits."""

import itertools

import numpy as np

from fecstream.keys import Key
from fecstream.packets import Integers, Packets
from fecstream.protocol import kernels, sealing
from fecstream.protocol.counters import Drop, PacketStats, drop
from fecstream.protocol.kernels import HEADER_SIZE
from fecstream.protocol.wire import (
    BLOCK_BITS,
    HEADER,
    MAX_BLOCK_BYTES,
    MAX_K,
    MAX_POSITION,
    SEALED,
    VERSION,
    Header,
    Kind,
    Run,
)

_VERSION_AT = 6
_KINDS = {kind.value: kind for kind in Kind}


class Gate:
    """Admits packets of the given kinds, and counts each of the others under its reason."""

    def __init__(self, kinds: frozenset[Kind], key: Key | None, stats: PacketStats) -> None:
        self._kinds = kinds
        self._opener = sealing.Opener(key) if key else None
        self._stats = stats

    def admit(self, packets: Packets) -> list[Run]:
        self._stats.packets += len(packets)
        self._stats.bytes += int(packets.lengths.sum())
        verdicts, ids = np.empty(len(packets), np.uint8), np.empty(len(packets), np.int64)
        if kernels.inspect(packets.data, packets.starts, packets.lengths, verdicts, ids):
            drop(self._stats, Drop.FOREIGN, int((verdicts == kernels.FOREIGN).sum()))
            drop(self._stats, Drop.DAMAGED, int((verdicts == kernels.DAMAGED).sum()))
            good = verdicts <= kernels.OPENS_RUN
            packets, verdicts, ids = packets[good], verdicts[good], ids[good]
        runs = []
        for first, end in itertools.pairwise([*verdicts.nonzero()[0].tolist(), len(ids)]):
            result = self._read(packets[first:end], ids[first:end])
            if isinstance(result, Drop):
                drop(self._stats, result, end - first)
            elif len(result.ids):
                runs.append(result)
        return runs

    def _read(self, packets: Packets, ids: Integers) -> Run | Drop:
        start = packets.starts[0]
        version = packets.data[start + _VERSION_AT]
        if version > VERSION:
            return Drop.NEWER_VERSION
        if version < VERSION or packets.lengths[0] < HEADER_SIZE:
            return Drop.MALFORMED
        *_, kind, session, block, _, k, repair = HEADER.unpack_from(packets.data.data, start)
        if bool(kind & SEALED) != bool(self._opener):
            return Drop.NOT_ENCRYPTED if self._opener else Drop.KEY_NEEDED
        if (kind := _KINDS.get(kind & ~SEALED)) is None:
            return Drop.MALFORMED
        if kind not in self._kinds:
            return Drop.OTHER_TRAFFIC
        header = Header(kind, session, block & MAX_POSITION, block >> BLOCK_BITS, k, repair)
        bodies = Packets(packets.data, packets.starts + HEADER_SIZE, packets.lengths - HEADER_SIZE)
        size = int(bodies.lengths[0]) - (sealing.OVERHEAD if self._opener else 0)
        if not _makes_sense(header, size):
            return Drop.MALFORMED
        if k > MAX_K or k * size > MAX_BLOCK_BYTES:
            return Drop.BLOCK_LIMIT
        run = Run(header, ids, bodies)
        if self._opener:
            run = self._opener.open(run)
            drop(self._stats, Drop.WRONG_KEY, len(ids) - len(run.ids))
        return run


def _makes_sense(header: Header, size: int) -> bool:
    if header.k:
        return size > 0 and header.kind not in (Kind.STREAM_MARK, Kind.BROADCAST_END)
    return header.kind not in (Kind.FILE_DATA, Kind.MANIFEST)
