"""Iterative decoding on the bare equations, with inactivation when it stalls.

Peeling solves any equation that has one unknown left. When there is none, one unknown is set
aside, *inactive*, as if it were known, and peeling goes on. In the end every other unknown is a sum
of known symbols and inactive ones, and the equations left over form a small dense core in the
inactive ones alone. Which unknown is set aside decides the size of that core. Taking it from the
shortest equation, and among those from the one shortened last, keeps the work at one spot of the
band. Peeling then runs along the band like a wave, and the core is about as wide as the band.
"""

from typing import NamedTuple

import numpy as np

from fecstream.codec.arrays import Flags, Indices, Sparse
from fecstream.codec.errors import WorkLimitError
from fecstream.jit import kernel

_LONG = 15  # equations with this many unknowns or more count as equally long


class Peeled(NamedTuple):
    residual: Sparse  # the equations, with their known symbols left out
    rows: Indices  # in the order peeled
    pivots: Indices  # the unknown that each of those rows gives
    before_stall: int  # this many of the pivots owe nothing to an inactive unknown
    inactive: Indices
    spare_rows: Indices  # the rest of the equations


def peel(equations: Sparse, unknown: Flags, k: int, max_inactive: int) -> Peeled:
    """Order the equations so that each gives one unknown. Only source symbols are set aside."""
    residual = Sparse(*_keep_columns(*equations, unknown))
    holders = _transpose(*residual, len(unknown))
    rows, pivots, before_stall, inactive, spare = _peel(
        *residual, *holders, unknown.copy(), k, max_inactive
    )
    if len(inactive) > max_inactive:
        raise WorkLimitError(f"these symbols leave a dense system of over {max_inactive} unknowns")
    return Peeled(residual, rows, pivots, before_stall, inactive, spare)


@kernel
def _keep_columns(starts: Indices, terms: Indices, keep: Flags) -> tuple[Indices, Indices]:
    kept_starts = np.zeros(len(starts), np.uint32)
    kept = np.empty(len(terms), np.uint32)
    count = 0
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            kept[count] = terms[entry]
            count += keep[terms[entry]]
        kept_starts[row + 1] = count
    return kept_starts, kept[:count]


@kernel
def _transpose(starts: Indices, terms: Indices, width: int) -> tuple[Indices, Indices]:
    column_starts = np.zeros(width + 1, np.uint32)
    for entry in range(len(terms)):
        column_starts[terms[entry]] += 1
    for column in range(width):
        column_starts[column + 1] += column_starts[column]
    rows = np.empty(len(terms), np.uint32)
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            column_starts[terms[entry]] -= 1
            rows[column_starts[terms[entry]]] = row
    return column_starts, rows


@kernel
def _peel(
    starts: Indices,
    terms: Indices,
    holder_starts: Indices,
    holders: Indices,
    unknown: Flags,
    k: int,
    max_inactive: int,
) -> tuple[Indices, Indices, int, Indices, Indices]:
    height = len(starts) - 1
    rows, pivots = np.empty(height, np.uint32), np.empty(height, np.uint32)
    inactive = np.empty(max_inactive + 1, np.uint32)
    peeled = set_aside = before_stall = 0

    # A stack of rows for each length. A row is pushed each time it shortens, and old entries are
    # skipped when they surface. So a stack never holds a row twice, and long rows are pushed once.
    lengths = np.empty(height, np.uint32)
    stacks = np.empty((_LONG + 1) * height, np.uint32)
    depths = np.zeros(_LONG + 1, np.uint32)
    for row in range(height - 1, -1, -1):
        lengths[row] = starts[row + 1] - starts[row]
        stack = lengths[row] if lengths[row] < _LONG else _LONG
        stacks[stack * height + depths[stack]] = row
        depths[stack] += 1

    used = np.zeros(height, np.uint32)
    shortest = 1
    while shortest <= _LONG and set_aside <= max_inactive:
        if depths[shortest] == 0:
            shortest += 1
            continue
        depths[shortest] -= 1
        row = stacks[shortest * height + depths[shortest]]
        if lengths[row] < shortest:
            continue
        slot = -1
        for entry in range(starts[row], starts[row + 1]):
            if unknown[terms[entry]] & ((shortest == 1) | (terms[entry] < k)):
                slot = terms[entry]
        if slot < 0:
            continue
        if shortest == 1:
            rows[peeled], pivots[peeled], used[row] = row, slot, 1
            peeled += 1
            before_stall += set_aside == 0
        else:
            inactive[set_aside] = slot
            set_aside += 1
            depths[shortest] += lengths[row] > _LONG  # still long: it keeps its place
        unknown[slot] = False
        for entry in range(holder_starts[slot], holder_starts[slot + 1]):
            holder = holders[entry]
            lengths[holder] -= 1
            stack = lengths[holder]
            if stack < _LONG:
                stacks[stack * height + depths[stack]] = holder
                depths[stack] += 1
        shortest = 1

    spare = 0
    for row in range(height):
        is_spare = (used[row] == 0) & (starts[row] < starts[row + 1])
        lengths[spare] = row
        spare += is_spare
    return rows[:peeled], pivots[:peeled], before_stall, inactive[:set_aside], lengths[:spare]


@kernel
def mark_needed(
    starts: Indices, terms: Indices, rows: Indices, pivots: Indices, needed: Flags
) -> None:
    """Add to `needed` every unknown that a needed one is peeled from."""
    for step in range(len(rows) - 1, -1, -1):
        if needed[pivots[step]]:
            for entry in range(starts[rows[step]], starts[rows[step] + 1]):
                needed[terms[entry]] = True
