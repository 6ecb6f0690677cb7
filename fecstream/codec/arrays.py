"""The few kinds of array that the codec's modules hand to each other."""

import numpy as np
from numpy.typing import NDArray

Symbols = NDArray[np.uint8]  # (count, size)
Ids = NDArray[np.int64]
Addresses = NDArray[np.int64]  # where symbols start in memory; 0 stands for a symbol of zeros
Indices = NDArray[np.uint32]  # unsigned, so that kernels skip the test for negative indices
Flags = NDArray[np.bool_]


def largest(ids: Ids) -> int:
    return int(ids[ids.argmax()])  # a fifth of the overhead of `ids.max()`
