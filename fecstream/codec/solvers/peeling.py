"""Iterative decoding on the bare equations, with inactivation when it stalls.

Peeling solves any equation that has one unknown left. When there is none, one unknown is set
aside, *inactive*, as if it were known, and peeling goes on. In the end every other unknown is a sum
of known symbols and inactive ones, and the equations left over form a small dense core in the
inactive ones alone. Which unknown is set aside decides the size of that core. Taking it from a
short equation that comes early in band order keeps the work at one spot. Peeling then runs along
the band like a wave, and the core is about as wide as the band.

Source symbols are taken before the others, so that few of those are needed on the way.
"""

import math
from typing import NamedTuple

import numpy as np

from fecstream.codec.arrays import Flags, Ids, Indices, int64
from fecstream.codec.matrices.sparse import Sparse, select_listed, transpose
from fecstream.jit import kernel, subroutine


class Peeled(NamedTuple):
    residual: Sparse  # the equations, with their known symbols left out
    rows: Indices  # in the order peeled
    pivots: Ids  # the unknown that each of those rows gives
    before_stall: int  # this many of the pivots owe nothing to an inactive unknown
    inactive: Ids
    spare_rows: Indices  # the other equations that hold an unknown


def peel(equations: Sparse, unknown: Flags, k: int, max_inactive: int) -> Peeled:
    """Order the equations, given in band order, so that each yields one unknown.

    It gives up on setting aside one more than `max_inactive`. `unknown` is used as scratch.
    """
    found = _peel(*equations, unknown, k, max_inactive)
    return Peeled(Sparse(*found[:2]), *found[2:])


@kernel
def _peel(
    starts: Indices, terms: Indices, unknown: Flags, k: int, max_inactive: int
) -> tuple[Indices, Indices, Indices, Ids, int, Ids, Indices]:
    height = len(starts) - 1
    ready = np.empty(height + 1, np.uint32)  # a stack of the rows with one unknown
    for row in range(height):
        ready[row] = row
    starts, terms = select_listed(starts, terms, ready[:height], unknown)
    holder_starts, holders = transpose(starts, terms, len(unknown))
    rows, pivots = np.empty(height, np.uint32), np.empty(height, np.int64)
    inactive = np.empty(max_inactive + 1, np.int64)
    lengths = np.empty(height, np.uint32)  # unknowns left in each row
    sums = np.zeros(height, np.uint32)  # their XOR, which in the end names the last of them
    is_spare = np.empty(height, np.uint32)
    postponed = np.empty(height, np.uint32)  # ready too, but for a symbol that is not source
    depth = waiting = peeled = set_aside = before_stall = first_open = 0
    for row in range(height - 1, -1, -1):
        for entry in range(starts[row], starts[row + 1]):
            sums[row] ^= terms[entry]
        lengths[row] = is_spare[row] = starts[row + 1] - starts[row]
        ready[depth] = row
        depth += lengths[row] == 1

    while set_aside <= max_inactive:
        if depth or waiting:
            if depth:
                depth -= 1
                row = ready[depth]
                if sums[row] >= k and not set_aside:
                    postponed[waiting], waiting = row, waiting + 1
                    continue
            else:
                waiting -= 1
                row = postponed[waiting]
            if lengths[row] == 0:
                continue
            slot = pivots[peeled] = sums[row]
            rows[peeled], is_spare[row] = row, 0
            peeled += 1
            before_stall += set_aside == 0
        else:
            while first_open < height and lengths[first_open] == 0:
                first_open += 1
            if first_open == height:
                break
            slot = _choose_inactive(starts, terms, holder_starts, unknown, lengths, first_open, k)
            inactive[set_aside] = slot
            set_aside += 1
        unknown[slot] = False
        for entry in range(holder_starts[slot], holder_starts[slot + 1]):
            ready[depth] = row = holders[entry]
            lengths[row] -= 1
            sums[row] ^= slot
            depth += lengths[row] == 1

    spare = 0
    for row in range(height):
        ready[spare] = row
        spare += is_spare[row] != 0
    rows, pivots = rows[:peeled], pivots[:peeled]
    return starts, terms, rows, pivots, before_stall, inactive[:set_aside], ready[:spare]


@subroutine
def _choose_inactive(
    starts: Indices,
    terms: Indices,
    holder_starts: Indices,
    unknown: Flags,
    lengths: Indices,
    first_open: int,
    k: int,
) -> np.uint32:
    """From a short row near the front of the wave, the unknown that the most rows hold.

    A mere step of the staircase would free nothing but the next step, so it is passed over.
    """
    per_unknown = int(4 * len(lengths) / math.sqrt(k)) + 1  # one unknown more is worth these rows
    choice, least_cost = np.uint32(0), 2**62
    for row in range(first_open, len(lengths)):
        if row + 2 * per_unknown >= least_cost:
            break
        cost = row + lengths[row] * per_unknown
        if lengths[row] and cost < least_cost:
            most = 0
            for entry in range(starts[row], starts[row + 1]):
                slot = terms[entry]
                held = int64(holder_starts[slot + 1]) - holder_starts[slot]
                if unknown[slot] and held > most and (slot < k or held > 2):
                    choice, most, least_cost = slot, held, cost
    return choice


@kernel
def prune(
    starts: Indices, terms: Indices, rows: Indices, pivots: Ids, k: int, slots: int
) -> tuple[Indices, Ids]:
    """Keep only the steps that lead to a source symbol. Reorders `rows` and `pivots` in place."""
    needed = np.zeros(slots, np.uint32)
    first = len(rows)
    for step in range(len(rows) - 1, -1, -1):
        if pivots[step] < k or needed[pivots[step]]:
            for entry in range(starts[rows[step]], starts[rows[step] + 1]):
                needed[terms[entry]] = 1
            first -= 1
            rows[first], pivots[first] = rows[step], pivots[step]
    return rows[first:], pivots[first:]
