"""Sparse binary matrices."""

from typing import NamedTuple

import numpy as np

from fecstream.codec.arrays import Flags, Indices
from fecstream.jit import kernel, subroutine


class Sparse(NamedTuple):
    """Row `r` has its ones in columns `terms[starts[r] : starts[r + 1]]`."""

    starts: Indices
    terms: Indices

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    def every_row(self) -> Indices:
        return np.arange(self.height, dtype=np.uint32)

    def above(self, below: "Sparse") -> "Sparse":
        """These rows, then those of `below`."""
        starts = np.concatenate((self.starts[:-1], below.starts + self.starts[-1]))
        return Sparse(starts, np.concatenate((self.terms, below.terms)))

    def select(self, rows: Indices, columns: Flags) -> "Sparse":
        """The distinct `rows` in that order, with every column cleared that is not flagged."""
        return Sparse(*_select(*self, rows, columns))


@kernel
def _select(
    starts: Indices, terms: Indices, rows: Indices, columns: Flags
) -> tuple[Indices, Indices]:
    kept_starts = np.zeros(len(rows) + 1, np.uint32)
    kept = np.empty(len(terms), np.uint32)
    count = 0
    for index, row in enumerate(rows):
        for entry in range(starts[row], starts[row + 1]):
            kept[count] = term = terms[entry]
            count += columns[term]
        kept_starts[index + 1] = count
    return kept_starts, kept[:count]


@subroutine
def push_front(starts: Indices, terms: Indices, row: np.uint32, term: np.uint32) -> None:
    """Fill a row backwards from its end, which leaves `starts` at the beginnings."""
    starts[row] = place = np.uint32(starts[row] - 1)
    terms[place] = term
