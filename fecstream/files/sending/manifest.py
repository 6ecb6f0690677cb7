"""A manifest as symbols."""

from typing import NamedTuple

import numpy as np

from fecstream.files.layout import Layout, ceil_div
from fecstream.files.manifest import Manifest
from fecstream.files.reports import TransferError
from fecstream.packets import Bytes
from fecstream.wire.header import (
    MAX_BLOCK_BYTES,
    MAX_BLOCK_SYMBOLS,
    MAX_REPAIR,
    MAX_SYMBOL_ID,
    Header,
    Kind,
    seed_for,
)
from fecstream.wording import name_options


class SymbolRun(NamedTuple):
    """Symbols of one block, with consecutive ids."""

    header: Header
    first_id: int
    rows: Bytes

    def split(self, count: int) -> tuple["SymbolRun", "SymbolRun"]:
        header, first_id, rows = self
        head = rows[:count]
        return SymbolRun(header, first_id, head), SymbolRun(
            header, first_id + len(head), rows[count:]
        )


class ManifestFountain:
    """The symbols of a manifest without end: its source, then fresh repair."""

    def __init__(self, manifest: Manifest, number: int, session: int, layout: Layout) -> None:
        self.manifest, self.session, data = manifest, session, manifest.encode()
        size = Layout.of(len(data), layout.config).symbol_size
        k = ceil_div(len(data), size)
        if k > MAX_BLOCK_SYMBOLS or k * size > MAX_BLOCK_BYTES:
            raise TransferError(
                name_options("the list of files does not fit one block: raise `packet_size`")
            )
        self._source = np.frombuffer(data.ljust(k * size, b"\0"), np.uint8).reshape(k, size)
        # A small manifest costs next to nothing, so it gets far more than the data's protection.
        repair = min(MAX_REPAIR, max(16, layout.repair(k)))
        header = Header(Kind.MANIFEST, session, number, seed_for(session, number), k, repair)
        self._ready = SymbolRun(header, 0, self._source)
        self.k = k
        self.copy_size = k + repair
        """So many symbols are as well protected as a block of data."""

    def take(self, most: int) -> SymbolRun:
        header, first_id, rows = self._ready
        if not len(rows):
            fresh = max(256, header.k)
            first_id = first_id if first_id + fresh <= MAX_SYMBOL_ID else header.k
            rows = header.code().encode_range(self._source, first_id, fresh)
        taken, self._ready = SymbolRun(header, first_id, rows).split(most)
        return taken

    def take_all(self, count: int) -> list[SymbolRun]:
        runs = []
        while count:
            runs.append(self.take(count))
            count -= len(runs[-1].rows)
        return runs
