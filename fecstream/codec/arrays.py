"""The few kinds of array that the codec's modules hand to each other."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Symbols = NDArray[np.uint8]  # (count, size)
Bytes = NDArray[np.uint8]  # flat
Words = NDArray[np.int64]  # column c of a row of bits is bit c % 64 of its word c // 64
Ids = NDArray[np.int64]
Addresses = NDArray[np.int64]  # where symbols start in memory; 0 stands for a symbol left out
Indices = NDArray[np.uint32]  # unsigned, so that kernels skip the test for negative indices
Flags = NDArray[np.bool_]

# For kernels: numba compiles a subroutine anew for each literal or narrower integer it is passed.
int64 = cast(Callable[[Any], int], np.int64)


def largest(ids: Ids) -> int:
    return ids.item(ids.argmax())  # a fifth of the overhead of `ids.max()`
