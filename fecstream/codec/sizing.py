"""How much repair a block needs, when each symbol is lost independently.

The number lost is binomial. Given `s` symbols beyond k, a dense random code over GF(q) fails with
chance about q^-s, and the default code follows that curve but for two things. Some of its rows
meet no lost symbol and are wasted, which shifts the curve. And a few of its codewords are light
enough to be lost whole, which puts a floor under it. `benchmarks/codec_waste.py` checks the result
by Monte Carlo.
"""

import functools
import math

from fecstream.codec.arithmetic import gf256
from fecstream.codec.errors import MAX_COUNT, MAX_K, check_integer, check_number
from fecstream.codec.matrices.matrix import MatrixShape, tuned_shape
from fecstream.jit import kernel

__all__ = ["failure_chance", "repair_for"]

_MAX_LOSS = 0.999
_FLOOR_MARGIN = 1.5  # for heavier codewords, which add a tenth in a code weak enough to measure


def failure_chance(k: int, repair: int, loss: float) -> float:
    """The chance that a default `Code(k, repair)` fails at this loss. It errs on the high side."""
    return _failure_chance(
        check_integer("k", k, 1, MAX_K),
        check_integer("repair", repair, 0, MAX_COUNT),
        check_number("loss", loss, 0, 1),
    )


def repair_for(k: int, loss: float, failure: float) -> int:
    """How many repair symbols bring `failure_chance` down to `failure`."""
    return _repair_for(
        check_integer("k", k, 1, MAX_K),
        check_number("loss", loss, 0, _MAX_LOSS),
        check_number("failure", failure, 1e-18, 1),
    )


@functools.lru_cache(maxsize=4096)
def _repair_for(k: int, loss: float, failure: float) -> int:
    def enough(repair: int) -> bool:
        return _failure_chance(k, repair, loss) <= failure

    # The chance jumps up where GF(256) gives way to the binary code, so search on one side.
    last_exact = gf256.most_repair(k)
    if 0 <= last_exact < MAX_COUNT and enough(last_exact):
        too_few, plenty = -1, last_exact
    else:
        spread = math.sqrt(-2 * math.log(failure) * k * loss)
        step = 4 + int(spread / (1 - loss) / 8)
        too_few = plenty = int((k * loss + spread) / (1 - loss))
        while not enough(plenty):
            too_few, plenty, step = plenty, plenty + step, 2 * step
        while too_few >= 0 and enough(too_few):
            too_few, plenty, step = max(too_few - step, -1), too_few, 2 * step
    while plenty - too_few > 1:
        middle = (too_few + plenty) // 2
        too_few, plenty = (too_few, middle) if enough(middle) else (middle, plenty)
    return plenty


def _failure_chance(k: int, repair: int, loss: float) -> float:
    if loss in (0, 1):
        return loss
    if repair <= gf256.most_repair(k):
        is_mds = k + repair <= gf256.FIELD_SIZE
        return _chance_of_too_few(k + repair, loss, repair + 1.0, 0.0 if is_mds else 1 / 250)
    shape = tuned_shape(k, repair)
    row_weight = 2 + shape.degree * k / max(shape.rows, 1)
    wasted_rows = shape.rows * (k / (k + repair)) ** row_weight
    # Fitted to lie above the measured tails. A Poisson count of wasted rows would give 1.44.
    shift = 2 + 2.2 * wasted_rows
    waterfall = _chance_of_too_few(k + repair, loss, repair - shift, 1 / 2)
    return min(waterfall + _floor(k, repair, shape, loss), 1.0)


def _floor(k: int, repair: int, shape: MatrixShape, loss: float) -> float:
    """The expected number of codewords of one or two source symbols that are lost whole.

    A codeword's parity symbols are the runs of the chain between its ones, taken in pairs. So it is
    light when two columns nearly match, or when one column's ones pair off.
    """
    if repair == 0:
        return 0.0
    window = shape.block_rows * (shape.max_shift + 1)  # the rows that a column can reach
    lost, nearby = k * loss, window / shape.rows
    runs = (shape.degree + 1) // 2
    singles = lost * math.comb(window, runs - 1) * (loss / (1 - loss)) ** runs
    pairs = lost**2 / 2 * ((1 + loss) / (1 - loss)) ** shape.degree
    in_matrix = min(_FLOOR_MARGIN * nearby * (singles + pairs) / math.comb(window, shape.degree), 1)
    caught_by_one_more = (1 - loss) * min(4 / math.sqrt(k), 1 / 2)  # by a fountain symbol
    return in_matrix * (1 - caught_by_one_more) ** max(repair - shape.rows, 0)


@kernel
def _chance_of_too_few(sent: int, loss: float, edge: float, decay: float) -> float:
    """Sum the binomial distribution of losses, each weighted by its chance of failure.

    That is 1 from `edge` losses up, and is multiplied by `decay` for each loss fewer.
    """
    odds = loss / (1 - loss)
    peak = min(int(max(edge, sent * loss, 1.0)), sent)
    ways = math.lgamma(sent + 1.0) - math.lgamma(peak + 1.0) - math.lgamma(sent - peak + 1.0)
    at_peak = math.exp(ways + peak * math.log(loss) + (sent - peak) * math.log1p(-loss))
    total = 0.0
    # The terms rise to one summit and fall, so each walk can end once they are negligible.
    for direction in 1, -1:
        lost, chance = peak, at_peak
        while 1 <= lost <= sent:
            term = chance if lost >= edge else chance * decay ** (edge - lost)
            total += term if direction > 0 or lost < peak else 0.0
            if term < total * 1e-9 or chance == 0:
                break
            if direction > 0:
                chance *= odds * (sent - lost) / (lost + 1)
            else:
                chance *= lost / (sent - lost + 1) / odds
            lost += direction
    return min(total, 1.0)
