"""Collects a block's symbols, and hands them to a solver as soon as there may be enough."""

import functools
from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fecstream.codec.arithmetic.symbols import Slab, copy_symbols, layout_of
from fecstream.codec.arrays import Addresses, Flags, Ids, Symbols, int64, largest
from fecstream.codec.errors import WorkLimitError, check_ids, check_symbols
from fecstream.errors import FecError
from fecstream.jit import kernel


class Solver(Protocol):
    """Decides from ids alone whether a block is solvable, and only then touches payloads.

    A solver starts from k ids or more. Those with a slot of their own are *placed* in it. The
    others, and all that come later, are *loose*, and are numbered in order of arrival.
    """

    @property
    def solved(self) -> bool: ...

    @property
    def method(self) -> Literal["IT", "ML"]: ...

    def extend(self, ids: Ids) -> int: ...

    def recover(self, placed: Addresses, loose: Addresses, size: int) -> int: ...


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
        self._placed: Addresses = np.empty(slots, np.int64)
        # Apart, so that whoever keeps the source does not keep the repair too.
        self._source = Slab(k, symbol_size, table=self._placed[:k])
        self._repair = Slab(slots - k, symbol_size, table=self._placed[k:])
        self._loose: list[Slab] = []
        self._seen = np.zeros(slots, np.bool_)
        self._seen_beyond: set[int] = set()
        self._arrivals: list[Ids] = []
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
            self._take(*self._drop_duplicates(ids, symbols))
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
        return self._source.view(self._k, self._size)

    @property
    def needed(self) -> int:
        """How many distinct symbols, in the order added, it took to make the block solvable.

        It is exact even inside a batch. If the last batch went far beyond k, that takes a second
        solve, on bits only; should that one pass the work limit, the whole batch is counted.
        """
        self._require_whole()
        if self._needed is None:
            self._needed = self._replay(self._all_ids())
        return self._needed

    def _all_ids(self) -> Ids:
        return self._arrivals[0] if len(self._arrivals) == 1 else np.concatenate(self._arrivals)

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

    def _drop_duplicates(self, ids: Ids, symbols: Symbols) -> tuple[Ids, Addresses]:
        addresses = np.empty(len(ids), np.int64)
        first_row, stride, _ = layout_of(symbols)
        count, sources, beyond = _keep_unseen(
            ids, first_row, stride, addresses, self._seen, self._k
        )
        self._sources += sources
        ids, addresses = ids[:count], addresses[:count]
        if not beyond:
            return ids, addresses
        fresh = ids < len(self._seen)
        (others,) = (~fresh).nonzero()
        for index, symbol_id in zip(others.tolist(), ids[others].tolist(), strict=True):
            if symbol_id not in self._seen_beyond:
                self._seen_beyond.add(symbol_id)
                fresh[index] = True
        return ids[fresh], addresses[fresh]

    def _take(self, ids: Ids, addresses: Addresses) -> None:
        if len(ids) == 0:
            return
        self._arrivals.append(ids)
        self._count += len(ids)
        if self._solver is None and self._sources == self._k:
            self._place(ids, addresses, len(ids), copy_below=self._k)
            self.method = "none"
            return
        early = self._advance_solver(ids)
        if self._solver is not None and self._solver.solved:
            self._recover(self._solver, ids, addresses, early)
        else:
            self._keep(ids, addresses, early)

    def _advance_solver(self, ids: Ids) -> int:
        """Show the solver the newest ids. Returns how many of them came before it started."""
        surplus, late = self._count - self._k, len(ids)
        if surplus < 0:
            return len(ids)
        if self._solver is None:
            # A large surplus makes the solve much cheaper. A small one does not, so it is
            # held back and fed in afterwards, which shows how many symbols were needed.
            late = surplus if surplus <= self._small_surplus else 0
            self._solver = self._start_solver(self._all_ids()[: self._count - late])
            self._needed = self._k if late == surplus else None
        early = len(ids) - late
        if late and not self._solver.solved:
            self._needed = self._count - late + self._solver.extend(ids[early:])
        return early

    def _place(self, ids: Ids, addresses: Addresses, early: int, copy_below: int) -> Addresses:
        sources, targets, loose = _find_slots(ids, addresses, early, self._placed, copy_below)
        copy_symbols(sources, targets, self._size)
        return loose

    def _keep(self, ids: Ids, addresses: Addresses, early: int) -> None:
        loose = self._place(ids, addresses, early, copy_below=len(self._seen))
        if len(loose):
            self._loose.append(Slab(len(loose), self._size))
            copy_symbols(loose, self._loose[-1].addresses, self._size)

    def _recover(self, solver: Solver, ids: Ids, addresses: Addresses, early: int) -> None:
        # The last batch's repair symbols are read where they are.
        loose = self._place(ids, addresses, early, copy_below=self._k)
        if self._loose:
            loose = np.concatenate([*(slab.addresses for slab in self._loose), loose])
        self.operations = solver.recover(self._placed, loose, self._size)
        self.method = solver.method
        self._solver, self._loose = None, []


@kernel
def _keep_unseen(
    ids: Ids, first_row: Symbols, stride: int, addresses: Addresses, seen: Flags, k: int
) -> tuple[int, int, int]:
    """List, in `ids` and `addresses`, the symbols that `seen` does not hold, and mark them.

    Returns their number, and how many of them are source symbols or are beyond `seen`.
    """
    count = sources = beyond = 0
    for index, symbol_id in enumerate(ids):
        if symbol_id >= len(seen):
            beyond += 1
        elif seen[symbol_id]:
            continue
        else:
            seen[symbol_id] = True
        ids[count], addresses[count] = symbol_id, int64(first_row.ctypes.data) + index * stride
        count += 1
        sources += symbol_id < k
    return count, sources, beyond


@kernel
def _find_slots(
    ids: Ids, addresses: Addresses, early: int, table: Addresses, copy_below: int
) -> tuple[Addresses, Addresses, Addresses]:
    """Find slots for the first `early` symbols. Returns what to copy, where to, and the loose rest.

    From id `copy_below` on, the slot is pointed at the symbol in place of a copy.
    """
    sources, targets = np.empty(len(ids), np.int64), np.empty(len(ids), np.int64)
    loose = np.empty(len(ids), np.int64)
    copies = loose_count = 0
    for index, symbol_id in enumerate(ids):
        if index >= early or symbol_id >= len(table):
            loose[loose_count] = addresses[index]
            loose_count += 1
        elif symbol_id >= copy_below:
            table[symbol_id] = addresses[index]
        else:
            sources[copies], targets[copies] = addresses[index], table[symbol_id]
            copies += 1
    return sources[:copies], targets[:copies], loose[:loose_count]
