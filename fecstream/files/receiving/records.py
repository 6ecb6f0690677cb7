"""Symbols as a receiver keeps them, in memory and on disk: each behind its 32-bit id."""

import functools

import numpy as np
from numpy.typing import NDArray

from fecstream.wire import kernels
from fecstream.wire.header import Run

Records = NDArray[np.void]


@functools.lru_cache(256)
def record_type(symbol_size: int) -> np.dtype[np.void]:
    return np.dtype([("id", "<u4"), ("symbol", np.uint8, (symbol_size,))])


def records_of(run: Run, symbol_size: int) -> Records:
    """A copy of the run's symbols."""
    data = kernels.copy_with_ids(run.ids, run.bodies.data, run.bodies.starts, symbol_size)
    return np.ndarray(len(run.ids), record_type(symbol_size), data)
