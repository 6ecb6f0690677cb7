"""Collects a block's symbols, and hands them to a solver as soon as there may be enough."""

from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fecstream.codec.arrays import Addresses, Flags, Ids, Symbols
from fecstream.codec.errors import WorkLimitError, check_ids, check_symbols
from fecstream.codec.symbols import Slab, addresses_of, copy_symbols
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
        operations: symbols read and added to a sum while decoding.
    """

    def __init__(
        self, k: int, slots: int, symbol_size: int, start_solver: Callable[[Ids], Solver]
    ) -> None:
        self.method: Literal["none", "IT", "ML"] | None = None
        self.operations = 0
        self._k = k
        self._size = symbol_size
        self._start_solver = start_solver
        self._solver: Solver | None = None
        self._placed = Slab(slots, symbol_size)
        self._loose: list[Slab] = []
        self._seen = np.zeros(slots, np.bool_)
        self._seen_beyond: set[int] = set()
        self._arrivals: list[Ids] = []
        self._count = 0
        self._needed: int | None = None
        self._refusal: str | None = None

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
            raise WorkLimitError(self._refusal)
        ids, addresses = self._drop_duplicates(ids, addresses_of(symbols))
        if len(ids) == 0:
            return False
        self._arrivals.append(ids)
        self._count += len(ids)
        try:
            if self._solver is None:
                self._collect(ids, addresses)
            else:
                self._extend(self._solver, ids, addresses)
        except WorkLimitError as error:
            self._refusal = str(error)
            raise
        if self._solver is not None and self._solver.solved:
            self._recover(self._solver)
        return self.method is not None

    @property
    def source(self) -> Symbols:
        """The block, uint8 (k, symbol_size): a view whose rows may have gaps between them."""
        self._require_whole()
        return self._placed.rows[: self._k, : self._size]

    @property
    def needed(self) -> int:
        """How many distinct symbols, in the order added, it took to make the block solvable.

        It is exact even inside a batch. If the last batch went far beyond k, that takes a second
        solve, on bits only; should that one pass the work limit, the whole batch is counted.
        """
        self._require_whole()
        if self._needed is None:
            self._needed = self._replay(np.concatenate(self._arrivals))
        return self._needed

    def _replay(self, ids: Ids) -> int:
        k = self._k
        if ids[:k].max() < k:
            return k
        try:
            solver = self._start_solver(ids[:k])
            return k if solver.solved else k + solver.extend(ids[k:])
        except WorkLimitError:
            return len(ids)

    def _require_whole(self) -> None:
        if self.method is None:
            raise FecError(f"the block is not whole yet: {self._count} symbols for k={self._k}")

    def _drop_duplicates(self, ids: Ids, addresses: Addresses) -> tuple[Ids, Addresses]:
        fresh = np.empty(len(ids), np.bool_)
        if _mark_seen(ids, self._seen, fresh) == len(ids):
            return ids, addresses
        beyond = np.flatnonzero(ids >= len(self._seen))
        for index, symbol_id in zip(beyond.tolist(), ids[beyond].tolist(), strict=True):
            if symbol_id not in self._seen_beyond:
                self._seen_beyond.add(symbol_id)
                fresh[index] = True
        return ids[fresh], addresses[fresh]

    def _collect(self, ids: Ids, addresses: Addresses) -> None:
        """Store symbols that come before the solver, and start it once there are k."""
        k, surplus = self._k, self._count - self._k
        if surplus < 0:
            self._store(ids, addresses)
        elif self._seen[:k].all():
            self._store(ids[ids < k], addresses[ids < k])
            self.method = "none"
        else:
            # A large surplus makes the solve much cheaper. A small one does not, so it is
            # held back and fed in afterwards, which shows how many symbols were needed.
            held = surplus if surplus <= k // 32 + 32 else 0
            now = len(ids) - held
            self._store(ids[:now], addresses[:now])
            self._solver = self._start_solver(np.concatenate(self._arrivals)[: self._count - held])
            if self._solver.solved:
                self._needed = k if held == surplus else None
            elif held:
                self._extend(self._solver, ids[now:], addresses[now:])

    def _store(self, ids: Ids, addresses: Addresses) -> None:
        if self._seen_beyond:
            placed = ids < len(self._seen)
            self._store_loose(addresses[~placed])
            ids, addresses = ids[placed], addresses[placed]
        copy_symbols(addresses, self._placed.addresses[ids], self._size)

    def _store_loose(self, addresses: Addresses) -> None:
        slab = Slab(len(addresses), self._size)
        copy_symbols(addresses, slab.addresses, self._size)
        self._loose.append(slab)

    def _extend(self, solver: Solver, ids: Ids, addresses: Addresses) -> None:
        taken = solver.extend(ids)
        self._store_loose(addresses[:taken])
        self._needed = self._count - len(ids) + taken

    def _recover(self, solver: Solver) -> None:
        loose = np.concatenate([np.empty(0, np.int64), *(slab.addresses for slab in self._loose)])
        self.operations = solver.recover(self._placed.addresses, loose, self._placed.stride)
        self.method = solver.method
        self._solver, self._loose = None, []


@kernel
def _mark_seen(ids: Ids, seen: Flags, fresh: Flags) -> int:
    """Flag and count the ids that `seen` has room for and did not yet hold."""
    count = 0
    for index in range(len(ids)):
        fresh[index] = ids[index] < len(seen) and not seen[ids[index]]
        if fresh[index]:
            seen[ids[index]] = True
            count += 1
    return count
