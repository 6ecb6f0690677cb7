"""How much repair a block needs."""

import functools
import math

import numpy as np

from fecstream.codec import gf256


def failure_chance(k: int, repair: int, loss: float) -> float:
    """The chance that a block cannot be decoded when each symbol is lost with chance `loss`."""
    if loss == 0:
        return 0.0
    n = k + repair
    lost = np.arange(1, n + 1)
    chance = np.exp(
        n * math.log1p(-loss) + np.cumsum(np.log((n - lost + 1) / lost * loss / (1 - loss)))
    )
    spare = repair - lost
    if gf256.suits(k, repair):
        return float(chance[spare < 0].sum())
    return float(chance @ 0.5 ** np.maximum(spare - 1 - 0.002 * k, 0))


@functools.lru_cache(maxsize=4096)
def repair_for(k: int, loss: float, failure: float) -> int:
    """The fewest repair symbols that keep a block's chance of failure below `failure`."""
    repair = int(k * loss / (1 - loss))
    while failure_chance(k, repair, loss) > failure:
        repair += 1 + repair // 200
    return repair
