"""The unfinished blocks of one broadcast: the newest in memory, the others on disk."""

import contextlib
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fecstream.files.receiving.storage.state import State
from fecstream.wire.block import Block, BlockShape
from fecstream.wire.counters import Drop, PacketStats, drop
from fecstream.wire.header import MAX_BLOCK_BYTES, Header, Kind, Run
from fecstream.wire.packer import rows

MAX_PARKED_BLOCKS = 2**17
_MAX_OPEN_BLOCKS = 16
_PARKED_AFTER = 1.0  # seconds: the most that a killed receiver loses
_SHAPE = struct.Struct("<HHHH")  # then records: a 32-bit id and a symbol
_FILE_COST = 4096


@dataclass(slots=True)
class Budget:
    """What the spools of all broadcasts have on disk."""

    limit: int
    size: int = 0
    blocks: int = 0


@dataclass(slots=True)
class _Parked:
    shape: BlockShape
    count: int = 0  # with any duplicates
    size: int = _FILE_COST


@dataclass(slots=True)
class _Open:
    block: Block
    opened: float
    saved_chunks: int = 0
    has_parked_symbols: bool = False


class Spool:
    def __init__(self, state: State, budget: Budget, stats: PacketStats) -> None:
        self.size = 0
        """Bytes on disk."""
        self._state, self._budget, self._stats = state, budget, stats
        self._open: dict[int, _Open] = {}
        self._parked: dict[int, _Parked] = {}

    @property
    def memory(self) -> int:
        return sum(entry.block.memory for entry in self._open.values())

    def is_open(self, position: int) -> bool:
        return position in self._open

    def holdings(self) -> Iterator[tuple[int, BlockShape, int]]:
        """The position, shape and symbol count of each block."""
        for position in sorted(self._open.keys() | self._parked.keys()):
            yield position, *self._holding(position)

    def add(self, run: Run, now: float) -> None:
        position = run.header.block
        if (parked := self._parked.get(position)) and parked.shape != BlockShape.of(run):
            drop(self._stats, Drop.MALFORMED, len(run.ids))
            return
        if position not in self._open:
            if len(self._open) >= _MAX_OPEN_BLOCKS:
                self._park(next(iter(self._open)))
            self._open[position] = _Open(Block(self._stats), now)
        self._open[position].block.add(run)

    def solvable(self, position: int, now: float) -> Block | None:
        """The block, with all its symbols in memory, if there may be enough of them."""
        shape, count = self._holding(position)
        if count < shape.k:
            return None
        entry = self._open.get(position)
        if position in self._parked and not (entry and entry.has_parked_symbols):
            entry = self._open[position] = self._load(position, entry, now)
        return entry.block if entry and entry.block.is_worth_solving else None

    def discard(self, position: int) -> None:
        self._open.pop(position, None)
        if parked := self._parked.pop(position, None):
            self._account(-parked.size, blocks=-1)
            self._path(position).unlink(missing_ok=True)

    def park(self, opened_before: float) -> None:
        for position, entry in list(self._open.items()):
            if entry.opened < opened_before:
                self._park(position)

    def tick(self, now: float) -> None:
        self.park(now - _PARKED_AFTER)

    def close(self) -> None:
        self._account(-self.size, blocks=-len(self._parked))
        self._open.clear()
        self._parked.clear()

    def resume(self) -> None:
        """Take over the blocks that an earlier receiver left."""
        for path in self._state.folder.glob("*.block"):
            with contextlib.suppress(ValueError, struct.error), path.open("r+b") as file:
                shape = BlockShape(*_SHAPE.unpack(file.read(_SHAPE.size)))
                if 0 < shape.k * shape.symbol_size <= MAX_BLOCK_BYTES:
                    record = _record(shape).itemsize
                    count = (os.fstat(file.fileno()).st_size - _SHAPE.size) // record
                    file.truncate(_SHAPE.size + count * record)
                    self._parked[int(path.stem)] = _Parked(
                        shape, count, _FILE_COST + count * record
                    )
                    self._account(_FILE_COST + count * record, blocks=1)

    def _holding(self, position: int) -> tuple[BlockShape, int]:
        entry, parked = self._open.get(position), self._parked.get(position)
        if entry is None:
            assert parked is not None
            return parked.shape, parked.count
        assert entry.block.shape is not None
        on_disk = parked.count if parked and not entry.has_parked_symbols else 0
        return entry.block.shape, entry.block.count + on_disk

    def _park(self, position: int) -> None:
        entry = self._open.pop(position)
        shape, chunks = entry.block.shape, entry.block.chunks[entry.saved_chunks :]
        assert shape is not None
        count, record = sum(len(chunk.ids) for chunk in chunks), _record(shape)
        is_new = position not in self._parked
        parked = self._parked.get(position) or _Parked(shape)
        size, budget = count * record.itemsize + _FILE_COST * is_new, self._budget
        if budget.size + size > budget.limit or budget.blocks + is_new > MAX_PARKED_BLOCKS:
            drop(self._stats, Drop.SPOOL_LIMIT, count)
            return
        if parked.count >= 2 * shape.symbol_limit:
            drop(self._stats, Drop.WORK_LIMIT, count)
            return
        self._state.claim()
        with self._path(position).open("wb" if is_new else "ab") as file:
            file.write(_SHAPE.pack(*shape) if is_new else b"")
            for ids, symbols in chunks:
                records = np.empty(len(ids), record)
                records["id"], records["symbol"] = ids, symbols.data.reshape(len(ids), -1)
                file.write(records.tobytes())
        self._parked[position] = parked
        parked.count += count
        parked.size += count * record.itemsize
        self._account(size, blocks=is_new)

    def _load(self, position: int, recent: _Open | None, now: float) -> _Open:
        """What is on disk, then what has come since: the order of arrival."""
        shape = self._parked[position].shape
        records = np.fromfile(self._path(position), _record(shape), offset=_SHAPE.size)
        header = Header(Kind.FILE_DATA, 0, position, shape.seed, shape.k, shape.repair)
        block = Block(self._stats)
        if len(records):
            block.add(Run(header, records["id"].astype(np.int64), rows(records["symbol"])))
        self._parked[position].count = block.count
        entry = _Open(block, now, saved_chunks=len(block.chunks), has_parked_symbols=True)
        for chunk in recent.block.chunks if recent else ():
            block.add(Run(header, *chunk))
        return entry

    def _account(self, size: int, blocks: int) -> None:
        self.size += size
        self._budget.size += size
        self._budget.blocks += blocks

    def _path(self, position: int) -> Path:
        return self._state.folder / f"{position}.block"


def _record(shape: BlockShape) -> np.dtype[np.void]:
    return np.dtype([("id", "<u4"), ("symbol", np.uint8, (shape.symbol_size,))])
