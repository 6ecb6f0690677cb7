"""The few kinds of array that the codec's modules hand to each other."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Symbols = NDArray[np.uint8]  # (count, size)
Ids = NDArray[np.int64]
Addresses = NDArray[np.int64]  # where symbols start in memory; 0 stands for a symbol of zeros
Indices = NDArray[np.uint32]  # unsigned, so that kernels skip the test for negative indices
Flags = NDArray[np.bool_]


class Sparse(NamedTuple):
    """A binary matrix. Row `r` has its ones in columns `terms[starts[r] : starts[r + 1]]`."""

    starts: Indices
    terms: Indices

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    def every_row(self) -> Indices:
        return np.arange(self.height, dtype=np.uint32)

    def above(self, below: Self) -> "Sparse":
        """These rows, then those of `below`."""
        starts = np.concatenate((self.starts[:-1], below.starts + self.starts[-1]))
        return Sparse(starts, np.concatenate((self.terms, below.terms)))

    @classmethod
    def of(cls, terms: Indices) -> Self:
        """The matrix with a row for each row of `terms`, shape (height, weight)."""
        height, weight = terms.shape
        return cls(np.arange(0, height * weight + 1, weight, dtype=np.uint32), terms.ravel())
