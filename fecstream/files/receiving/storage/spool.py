"""The symbols of unfinished blocks, on disk: a file for each block, of its shape and records."""

import contextlib
import os
import struct
from pathlib import Path

import numpy as np

from fecstream.files.receiving.records import Records, record_type
from fecstream.files.receiving.storage.state import SavedState
from fecstream.wire.decoding import BlockShape
from fecstream.wire.header import MAX_BLOCK_BYTES

_SHAPE = struct.Struct("<HHHH")


class Spool:
    def __init__(self, state: SavedState) -> None:
        self._state = state

    def append(self, position: int, shape: BlockShape, after: int, chunks: list[Records]) -> None:
        """Write `chunks` behind the block's first `after` records."""
        self._state.claim()
        with self._path(position).open("r+b" if after else "wb") as file:
            if after:
                file.seek(_SHAPE.size + after * record_type(shape.symbol_size).itemsize)
            else:
                file.write(_SHAPE.pack(*shape))
            file.writelines(chunk.view(np.uint8).data for chunk in chunks)

    def load(self, position: int, into: Records) -> None:
        with self._path(position).open("rb") as file:
            file.seek(_SHAPE.size)
            if (size := file.readinto(into.view(np.uint8).data)) < into.nbytes:
                into.view(np.uint8)[size:] = 0  # whoever cut it short, the hash will tell

    def discard(self, position: int) -> None:
        self._path(position).unlink(missing_ok=True)

    def find_blocks(self) -> dict[int, tuple[BlockShape, int]]:
        """The shape and the count of whole records of each block that an earlier receiver left."""
        found = {}
        for path in self._state.folder.glob("*.block"):
            with contextlib.suppress(ValueError, struct.error), path.open("r+b") as file:
                shape = BlockShape(*_SHAPE.unpack(file.read(_SHAPE.size)))
                if 0 < shape.k * shape.symbol_size <= MAX_BLOCK_BYTES:
                    record = record_type(shape.symbol_size).itemsize
                    count = (os.fstat(file.fileno()).st_size - _SHAPE.size) // record
                    count = min(count, 2 * shape.symbol_limit)
                    file.truncate(_SHAPE.size + count * record)
                    found[int(path.stem)] = shape, count
        return found

    def _path(self, position: int) -> Path:
        return self._state.folder / f"{position}.block"
