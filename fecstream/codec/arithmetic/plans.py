"""Sums of payloads over GF(2).

The encoder and the solvers work on indices alone, and write down a *plan*: for each sum, the
addresses of its parts, and then the address of its target, negated. `run_plan` moves the bytes.
"""

import numpy as np
from numpy.typing import NDArray

from fecstream.codec.arithmetic import simd, strips
from fecstream.codec.arithmetic.simd import LINE
from fecstream.codec.arithmetic.strips import STRIP
from fecstream.codec.arrays import Addresses, Indices, int64
from fecstream.jit import subroutine

Plan = NDArray[np.int64]

_AHEAD = 32  # symbols between the one being read and the one being prefetched
_CACHED_BYTES = 2**22


@subroutine
def plan_row(
    plan: Plan, end: int, starts: Indices, terms: Indices, row: int, table: Addresses, target: int
) -> int:
    """Append the sum of those terms of a row that have an address. Returns the plan's new end."""
    at = np.uint64(end)
    for entry in range(starts[row], starts[row + 1]):
        plan[at] = address = table[terms[entry]]
        at += np.uint64(address != 0)  # no branch: it would be mispredicted
    plan[at] = -target
    return int64(at) + 1


@subroutine
def run_plan(plan: Plan, size: int, symbols: int) -> int:
    """Make the sums in turn, over about `symbols` symbols in all. Returns the number of XORs.

    A target may be one of its own parts only if `size` fills whole lines.
    """
    # The hardware cannot guess which symbols come next, but telling it costs a fifth of the time.
    ahead = _AHEAD if symbols * size > _CACHED_BYTES else 0
    first = operations = int64(0)
    while first < len(plan):
        if size < LINE:
            last = _sum_bytes(plan, first, size)
        else:
            last = _sum_strips(plan, first, size, ahead)
        operations += last - first - (last > first)  # a sum's first part is only a copy
        first = last + 1
    return operations


@subroutine
def _sum_strips(plan: Plan, first: int, size: int, ahead: int) -> int:
    """Make the sum that starts at `first`. Returns the place of its target."""
    at = first
    for offset in range(0, size, STRIP):
        offsets, total, at = strips.offsets_from(offset, size), strips.zeros(), first
        while True:
            if ahead and at + ahead < len(plan):
                strips.prefetch(abs(plan[np.uint64(at + ahead)]), offsets)
            address = plan[np.uint64(at)]
            if address < 0:
                break
            total = strips.xor_from(total, address, offsets)
            at += 1
        strips.store(total, -address, offsets)
    return at


@subroutine
def _sum_bytes(plan: Plan, first: int, size: int) -> int:
    at = first
    for offset in range(size):
        total, at = simd.zeros(1), first
        while plan[at] > 0:
            total = simd.xor_from(total, plan[at] + offset)
            at += 1
        simd.store(total, offset - plan[at])
    return at
