"""Collects a block's symbols, and hands them to a solver as soon as there may be enough."""

import functools
from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fecstream.codec.arithmetic.symbols import (
    copy_symbol,
    layout_of,
    new_slab,
    start_of,
    stride_for,
)
from fecstream.codec.arrays import Addresses, Bytes, Flags, Ids, Symbols, int64, largest
from fecstream.codec.errors import WorkLimitError, check_ids, check_symbols
from fecstream.errors import FecError
from fecstream.jit import kernel

_LARGE_BLOCK = 2**22  # bytes, from which it pays to prefetch the targets of copies
_FLAGGED_BEYOND = 256  # ids past twice the slots that are marked in an array, and not in a set


class Solver(Protocol):
    """Decides from ids alone whether a block is solvable, and only then touches payloads.

    A solver starts from k ids or more. Those with a slot of their own are *placed* in it. The
    others, and all that come later, are *loose*. `recover` is given every symbol's address, in
    order of arrival, and the address of the block: a slab with the source that came in its place.
    """

    @property
    def solved(self) -> bool: ...

    @property
    def method(self) -> Literal["IT", "ML"]: ...

    def extend(self, ids: Ids) -> int: ...

    def recover(self, addresses: Addresses, block: int, size: int) -> int: ...


class Decoder:
    """Rebuilds one block. Made by `Code.decoder`, and meant for one thread at a time.

    Attributes:
        method: how the block was finished: "none" if all its source symbols arrived, "IT" by
            peeling alone, "ML" with elimination. None until then.
        operations: symbol operations spent on decoding: XORs, or multiply-adds over GF(256).
    """

    def __init__(
        self,
        k: int,
        slots: int,
        symbol_size: int,
        start_solver: Callable[[Ids], Solver],
        small_surplus: int,
    ) -> None:
        self.method: Literal["none", "IT", "ML"] | None = None
        self.operations = 0
        self._k = k
        self._size = symbol_size
        self._start_solver = start_solver
        self._small_surplus = small_surplus
        self._solver: Solver | None = None
        self._stride = stride_for(symbol_size)
        self._source = new_slab(k, self._stride)
        self._skip = self._block = 0  # where its first symbol is: in the slab, and in memory
        self._kept: list[Bytes] = []  # apart, so that whoever keeps the source does not keep these
        self._seen = np.zeros(2 * slots + _FLAGGED_BEYOND, np.bool_)
        self._seen_beyond: set[int] = set()
        self._arrivals: list[Ids] = []
        self._addresses: list[Addresses] = []
        self._count = self._sources = 0
        self._needed: int | None = None
        self._refusal: Callable[[], FecError] | None = None

    def add(self, ids: ArrayLike, symbols: Symbols) -> bool:
        """Copy in `symbols`, uint8 (len(ids), symbol_size). True once the block is whole.

        Ids seen before are ignored.

        Raises:
            WorkLimitError: the ids are far from any real loss pattern. The block is given up, and
                later calls raise it again.
        """
        ids = check_ids(ids)
        symbols = check_symbols("symbols", symbols, len(ids), self._size)
        if self.method is not None:
            return True
        if self._refusal is not None:
            raise self._refusal()
        try:
            self._take(*self._place_unseen(ids, symbols))
        except WorkLimitError as error:
            self._refusal = functools.partial(WorkLimitError, str(error))
            raise
        except BaseException:  # symbols may be counted but not stored: going on would be wrong
            self._refusal = functools.partial(FecError, "an earlier `add` was cut short")
            raise
        return self.method is not None

    @property
    def source(self) -> Symbols:
        """The block, uint8 (k, symbol_size): a view whose rows may have gaps between them."""
        self._require_whole()
        shape, strides = (self._k, self._size), (self._stride, 1)
        return np.ndarray(shape, np.uint8, self._source, self._skip, strides)

    @property
    def needed(self) -> int:
        """How many distinct symbols, in the order added, it took to make the block solvable.

        It is exact even inside a batch. If the last batch went far beyond k, that takes a second
        solve, on bits only; should that one pass the work limit, the whole batch is counted.
        """
        self._require_whole()
        if self._needed is None:
            self._needed = self._replay(_joined(self._arrivals))
        return self._needed

    def _replay(self, ids: Ids) -> int:
        k = self._k
        if largest(ids[:k]) < k:
            return k
        try:
            solver = self._start_solver(ids[:k])
            return k if solver.solved else k + solver.extend(ids[k:])
        except WorkLimitError:
            return len(ids)

    def _require_whole(self) -> None:
        if self.method is None:
            raise FecError(f"the block is not whole yet: {self._count} symbols for k={self._k}")

    def _place_unseen(self, ids: Ids, symbols: Symbols) -> tuple[Ids, Addresses, int]:
        """Copy in the new source symbols. Returns all new symbols, and how many are source."""
        addresses = np.empty(len(ids), np.int64)
        count, sources, beyond, self._block, self._skip = _place_unseen(
            ids, *layout_of(symbols), addresses, self._seen, self._k, self._source, self._stride
        )
        if count < len(ids):
            ids, addresses = ids[:count], addresses[:count]
        if not beyond:
            return ids, addresses, sources
        fresh = ids < len(self._seen)
        (others,) = (~fresh).nonzero()
        for index, symbol_id in zip(others.tolist(), ids[others].tolist(), strict=True):
            if symbol_id not in self._seen_beyond:
                self._seen_beyond.add(symbol_id)
                fresh[index] = True
        return ids[fresh], addresses[fresh], sources

    def _take(self, ids: Ids, addresses: Addresses, sources: int) -> None:
        if len(ids) == 0:
            return
        self._arrivals.append(ids)
        self._addresses.append(addresses)
        self._count += len(ids)
        self._sources += sources
        if self._solver is None and self._sources == self._k:
            self._finish("none")
            return
        early = self._advance_solver(ids)
        solver = self._solver
        if solver is not None and solver.solved:
            # The last batch's other symbols are read where they are.
            self.operations = solver.recover(_joined(self._addresses), self._block, self._size)
            self._finish(solver.method)
        elif at_most := len(ids) - max(sources - (len(ids) - early), 0):
            self._kept.append(new_slab(at_most, self._stride))
            _keep(ids, addresses, early, self._k, self._size, self._kept[-1], self._stride)

    def _finish(self, method: Literal["none", "IT", "ML"]) -> None:
        self.method = method
        self._solver, self._kept, self._addresses = None, [], []

    def _advance_solver(self, ids: Ids) -> int:
        """Show the solver the newest ids. Returns how many of them came before it started."""
        surplus, late = self._count - self._k, len(ids)
        if surplus < 0:
            return len(ids)
        if self._solver is None:
            # A large surplus makes the solve much cheaper. A small one does not, so it is
            # held back and fed in afterwards, which shows how many symbols were needed.
            late = surplus if surplus <= self._small_surplus else 0
            self._solver = self._start_solver(_joined(self._arrivals)[: self._count - late])
            self._needed = self._k if late == surplus else None
        early = len(ids) - late
        if late and not self._solver.solved:
            self._needed = self._count - late + self._solver.extend(ids[early:])
        return early


def place_source(decoder: Decoder, ids: Ids, addresses: Addresses, lengths: Ids) -> None:
    """Start a new decoder on distinct source symbols, from wherever they lie.

    Short ones are padded with zeros. Nothing is checked, so it is not for the library's users.
    """
    places = np.empty(len(ids), np.int64)
    slab = decoder._seen, decoder._source, decoder._stride, decoder._size
    _place_source(ids, addresses, lengths, places, *slab)
    decoder._arrivals, decoder._addresses = [ids], [places]
    decoder._count = decoder._sources = len(ids)


def _joined(arrays: list[Ids]) -> Ids:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


@kernel
def _place_unseen(
    ids: Ids,
    first_row: Bytes,
    row_stride: int,
    addresses: Addresses,
    seen: Flags,
    k: int,
    slab: Bytes,
    stride: int,
) -> tuple[int, int, int, int, int]:
    """List, in `ids` and `addresses`, the symbols that `seen` does not hold, and mark them.

    Source symbols are copied into `slab`. Returns how many are listed, how many of them are source,
    and how many are beyond `seen`; and the address and offset of the slab's first symbol.
    """
    count = sources = beyond = 0
    block = start_of(slab)
    for index in range(len(ids)):
        symbol_id, address = ids[index], int64(first_row.ctypes.data) + index * row_stride
        if symbol_id >= len(seen):
            beyond += 1
        elif seen[symbol_id]:
            continue
        else:
            seen[symbol_id] = True
        ids[count], addresses[count] = symbol_id, address
        count += 1
        if symbol_id < k:
            later = ids[index + 2] if len(slab) > _LARGE_BLOCK and index + 2 < len(ids) else k
            ahead = block + later * stride if later < k else 0
            copy_symbol(address, block + symbol_id * stride, len(first_row), ahead)
            sources += 1
    return count, sources, beyond, block, block - int64(slab.ctypes.data)


@kernel
def _place_source(
    ids: Ids,
    addresses: Addresses,
    lengths: Ids,
    places: Addresses,
    seen: Flags,
    slab: Bytes,
    stride: int,
    size: int,
) -> None:
    for index in range(len(ids)):
        places[index] = place = start_of(slab) + ids[index] * stride
        seen[ids[index]] = True
        copy_symbol(addresses[index], place, lengths[index], int64(0))
        offset = place - int64(slab.ctypes.data)
        for padding in range(offset + lengths[index], offset + size):
            slab[np.uint64(padding)] = 0


@kernel
def _keep(
    ids: Ids, addresses: Addresses, early: int, k: int, size: int, slab: Bytes, stride: int
) -> None:
    """Move into `slab` every symbol but the source among the first `early`."""
    free = start_of(slab)
    for index in range(len(ids)):
        if index >= early or ids[index] >= k:
            copy_symbol(addresses[index], free, size, int64(0))
            addresses[index], free = free, free + stride
