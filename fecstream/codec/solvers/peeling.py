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

from fecstream.codec.arrays import Flags, Indices, int64
from fecstream.codec.matrices.sparse import Sparse, push_front
from fecstream.jit import kernel, subroutine


class Peeled(NamedTuple):
    residual: Sparse  # the equations, with their known symbols left out
    rows: Indices  # in the order peeled
    pivots: Indices  # the unknown that each of those rows gives
    before_stall: int  # this many of the pivots owe nothing to an inactive unknown
    inactive: Indices
    spare_rows: Indices  # the other equations that hold an unknown


def peel(equations: Sparse, unknown: Flags, k: int, max_inactive: int) -> Peeled:
    """Order the equations, given in band order, so that each yields one unknown.

    It gives up on setting aside one more than `max_inactive`. `unknown` is used as scratch.
    """
    height = equations.height
    starts, terms = np.empty(height + 1, np.uint32), np.empty(len(equations.terms), np.uint32)
    rows, pivots = np.empty(height, np.uint32), np.empty(height, np.uint32)
    inactive, spare_rows = np.empty(max_inactive + 1, np.uint32), np.empty(height + 1, np.uint32)
    count, peeled, before_stall, set_aside, spare = _peel(
        *equations, unknown, k, starts, terms, rows, pivots, inactive, spare_rows
    )
    return Peeled(
        Sparse(starts, terms[:count]),
        rows[:peeled],
        pivots[:peeled],
        before_stall,
        inactive[:set_aside],
        spare_rows[:spare],
    )


@kernel
def _peel(
    all_starts: Indices,
    all_terms: Indices,
    unknown: Flags,
    k: int,
    starts: Indices,
    terms: Indices,
    rows: Indices,
    pivots: Indices,
    inactive: Indices,
    spare_rows: Indices,
) -> tuple[int, int, int, int, int]:
    """Fill in the arrays of a `Peeled`. Returns their lengths, and `before_stall` among them."""
    height = len(starts) - 1
    holder_starts, holders, sums = _index_unknowns(all_starts, all_terms, unknown, starts, terms)
    ready = spare_rows  # until the end, a stack of the rows with one unknown
    lengths = np.empty(height, np.uint32)  # unknowns left in each row
    is_spare = np.empty(height, np.uint32)
    postponed = np.empty(height, np.uint32)  # ready too, but for a symbol that is not source
    depth = waiting = peeled = set_aside = before_stall = first_open = int64(0)
    for top in range(height - 1, -1, -1):
        lengths[top] = is_spare[top] = starts[top + 1] - starts[top]
        ready[depth] = top
        depth += lengths[top] == 1

    while set_aside < len(inactive):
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
            ready[np.uint64(depth)] = row = holders[entry]
            lengths[row] -= 1
            sums[row] ^= slot
            depth += lengths[row] == 1

    spare = 0
    for each in range(height):
        spare_rows[spare] = each
        spare += is_spare[each] != 0
    return int64(starts[height]), peeled, before_stall, set_aside, spare


@subroutine
def _index_unknowns(
    starts: Indices, terms: Indices, unknown: Flags, kept_starts: Indices, kept: Indices
) -> tuple[Indices, Indices, Indices]:
    """Keep the unknowns of each row. Returns the rows that hold each, and the XOR of each row's.

    When a row has one unknown left, that XOR names it.
    """
    height = len(starts) - 1
    sums, kept_rows = np.zeros(height, np.uint32), np.empty(len(terms), np.uint32)
    kept_starts[0] = count = np.uint64(0)
    for row in range(height):
        for entry in range(starts[row], starts[row + 1]):
            kept[count], kept_rows[count] = terms[entry], row
            count += np.uint64(unknown[terms[entry]])
        kept_starts[row + 1] = count
    holder_starts, holders = np.zeros(len(unknown) + 1, np.uint32), np.empty(len(terms), np.uint32)
    for entry in range(count):
        holder_starts[kept[entry]] += 1
    total = 0
    for slot in range(len(holder_starts)):
        holder_starts[slot] = total = total + holder_starts[slot]
    for entry in range(count):
        push_front(holder_starts, holders, kept[entry], kept_rows[entry])
        sums[kept_rows[entry]] ^= kept[entry]
    return holder_starts, holders, sums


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
    choice, least_cost = np.uint32(0), 2**32
    for row in range(first_open, len(lengths)):
        if row + 2 * per_unknown >= least_cost:
            break
        # A closed row's length wraps round to a huge one, which saves a branch.
        cost = row + (int64(np.uint32(lengths[np.uint64(row)] - 1)) + 1) * per_unknown
        if cost < least_cost:
            most = 0
            for entry in range(starts[row], starts[row + 1]):
                slot = terms[entry]
                held = int64(holder_starts[slot + 1]) - holder_starts[slot]
                if unknown[slot] and held > most and (slot < k or held > 2):
                    choice, most, least_cost = slot, held, cost
    return choice


@subroutine
def prune(
    starts: Indices, terms: Indices, rows: Indices, pivots: Indices, k: int, slots: int
) -> int:
    """Move the steps that lead to a source symbol to the end. Returns the first of them."""
    needed = np.zeros(slots, np.uint32)
    first = len(rows)
    for step in range(len(rows) - 1, -1, -1):
        if pivots[step] < k or needed[pivots[step]]:
            for entry in range(starts[rows[step]], starts[rows[step] + 1]):
                needed[terms[entry]] = 1
            first -= 1
            rows[first], pivots[first] = rows[step], pivots[step]
    return first
