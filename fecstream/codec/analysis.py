"""Questions about a binary code that need no payloads. For the study, benchmarks and tests."""

import bisect

import numpy as np

from fecstream.codec.arrays import Ids, largest
from fecstream.codec.code import Code
from fecstream.codec.matrices.ldpc import Ldpc
from fecstream.codec.solvers.inactivation import InactivationSolver
from fecstream.codec.solvers.peeling import peel
from fecstream.errors import ArgumentError


def equations_of(code: Code) -> Ldpc:
    if not isinstance(code._construction, Ldpc):
        raise ArgumentError(f"a block of {code.k} + {code.repair} has no parity-check matrix")
    return code._construction


def needed_by_ml(code: Code, order: Ids) -> int:
    """How many of the distinct ids in `order` make the block solvable. All of them must."""
    solver = InactivationSolver(equations_of(code), order[: code.k])
    return code.k if solver.solved else code.k + solver.extend(order[code.k :])


def needed_by_peeling(code: Code, order: Ids) -> int:
    """How many of the distinct ids in `order` let peeling alone finish. All of them must."""
    ldpc = equations_of(code)

    def finishes(count: int) -> bool:
        system = ldpc.system(order[:count], largest(order[:count]) >= ldpc.columns)
        return len(peel(*system, code.k, max_inactive=0).inactive) == 0

    return bisect.bisect_left(range(len(order)), True, lo=code.k, key=finishes)


def ones_of_h(code: Code) -> tuple[Ids, Ids]:
    """The rows and columns of the ones of H, laid out block by block as the paper draws it.

    Its source columns must fill whole blocks.
    """
    ldpc = equations_of(code)
    block_rows, _, expansion, *_ = ldpc.shape
    source_blocks, gaps = divmod(code.k, expansion)
    if gaps:
        raise ArgumentError(f"k={code.k} is not a multiple of the expansion, {expansion}")

    def by_block(band_index: Ids, blocks: int) -> Ids:
        return band_index % blocks * expansion + band_index // blocks

    source_ids, parity_ids, (starts, terms) = ldpc.matrix
    rows = by_block(np.arange(ldpc.shape.rows), block_rows)
    column_of = np.empty(ldpc.columns, np.int64)
    column_of[source_ids] = by_block(np.arange(code.k), source_blocks)
    column_of[parity_ids] = code.k + rows
    return np.repeat(rows, np.diff(starts)), column_of[terms]
