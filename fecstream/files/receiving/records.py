"""Symbols as a receiver keeps them, in memory and on disk: each behind its 32-bit id."""

import functools

import numpy as np
from numpy.typing import NDArray

from fecstream.wire import kernels
from fecstream.wire.header import Run

Records = NDArray[np.void]
ID_SIZE = 4


@functools.lru_cache(256)
def record_type(symbol_size: int) -> np.dtype[np.void]:
    return np.dtype([("id", "<u4"), ("symbol", np.uint8, (symbol_size,))])


def records_of(run: Run, symbol_size: int) -> Records:
    """A copy of the run's symbols."""
    bodies, records = run.bodies, np.empty(len(run.ids), record_type(symbol_size))
    places = np.arange(ID_SIZE, records.nbytes, records.itemsize)
    kernels.copy_spans(records.view(np.uint8), places, bodies.data, bodies.starts, bodies.lengths)
    records["id"] = run.ids  # second, when those lines are in the cache
    return records
