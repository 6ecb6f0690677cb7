"""From packets to runs. Whatever gets past the parser is whole, authentic and within limits."""

import numpy as np

from fecstream.keys import Key
from fecstream.packets import Integers, Packets
from fecstream.wire import kernels, sealing
from fecstream.wire.counters import Drop, PacketStats, drop
from fecstream.wire.header import (
    BLOCK_BITS,
    HEADER,
    MAX_BLOCK_BYTES,
    MAX_BLOCK_SYMBOLS,
    MAX_POSITION,
    VERSION,
    Header,
    Kind,
    Run,
)
from fecstream.wire.kernels import (
    BODY_LENGTHS,
    BODY_STARTS,
    HEADER_SIZE,
    IDS,
    RUN_ENDS,
    SEALED,
)

_VERSION_AT = 6
_KINDS = {kind.value: kind for kind in Kind}
_NEVER_CODED = Kind.LIVE_FRAME, Kind.STREAM_MARK, Kind.BROADCAST_END
_ALWAYS_CODED = Kind.WINDOW_REPAIR, Kind.FILE_DATA, Kind.MANIFEST


class PacketParser:
    """Admits packets of the given kinds, and counts each of the others under its reason."""

    def __init__(self, kinds: frozenset[Kind], key: Key | None, stats: PacketStats) -> None:
        self._kinds = kinds
        self._opener = sealing.Opener(key) if key else None
        self._stats = stats

    def parse(self, packets: Packets) -> list[Run]:
        stats, data = self._stats, packets.data
        found = np.empty((4, len(packets)), np.int64)
        count, foreign, damaged, size = kernels.inspect(
            data, packets.starts, packets.lengths, found
        )
        stats.packets += len(packets)
        stats.bytes += size
        if foreign or damaged:
            drop(stats, Drop.FOREIGN, foreign)
            drop(stats, Drop.DAMAGED, damaged)
        runs, first = [], 0
        for end in found[RUN_ENDS, :count].tolist():
            bodies = Packets(data, found[BODY_STARTS, first:end], found[BODY_LENGTHS, first:end])
            result = self._read(bodies, found[IDS, first:end])
            if isinstance(result, Drop):
                drop(stats, result, end - first)
            elif len(result.ids):
                runs.append(result)
            first = end
        return runs

    def _read(self, bodies: Packets, ids: Integers) -> Run | Drop:
        start, size = bodies.starts.item(0) - HEADER_SIZE, bodies.lengths.item(0)
        version = bodies.data.item(start + _VERSION_AT)
        if version > VERSION:
            return Drop.NEWER_VERSION
        if version < VERSION or size < 0:
            return Drop.MALFORMED
        *_, kind, session, block, _, k, repair_or_age = HEADER.unpack_from(bodies.data.data, start)
        if bool(kind & SEALED) != bool(self._opener):
            return Drop.NOT_ENCRYPTED if self._opener else Drop.KEY_NEEDED
        if (kind := _KINDS.get(kind & ~SEALED)) is None:
            return Drop.MALFORMED
        if kind not in self._kinds:
            return Drop.OTHER_TRAFFIC
        repair, age = (repair_or_age, 0) if k else (0, repair_or_age)
        header = Header(kind, session, block & MAX_POSITION, block >> BLOCK_BITS, k, repair, age)
        size -= sealing.OVERHEAD if self._opener else 0
        if not _makes_sense(header, size):
            return Drop.MALFORMED
        if k > MAX_BLOCK_SYMBOLS or k * size > MAX_BLOCK_BYTES:
            return Drop.BLOCK_LIMIT
        run = Run(header, ids, bodies)
        if self._opener:
            run = self._opener.open(run)
            drop(self._stats, Drop.WRONG_KEY, len(ids) - len(run.ids))
        return run


def _makes_sense(header: Header, size: int) -> bool:
    if header.k:
        return size > 0 and header.kind not in _NEVER_CODED
    return header.kind not in _ALWAYS_CODED
