"""How much sliding-window repair must follow a frame before its deadline.

A lost frame stays lost while losses outnumber repair. Over `n` packets of which a share `a` is
repair, the chance of that falls as exp(-n I(a)), where I is the large-deviation rate of the loss
process: here a two-state Markov chain, of which independent loss is a special case. The factor in
front is fitted, and `benchmarks/live_repair.py` checks the result by Monte Carlo.
"""

import functools
import math
from dataclasses import dataclass

from fecstream.codec.errors import check_number
from fecstream.codec.sizing import repair_for

FAILURE = 1e-4
"""The share of frames that may be lost or late."""

_PREFACTOR = 0.14
_FEW_FRAMES = 3  # the factor is half as large here, as a short run has fewer ways to fail
_LEAST_EXPONENT = 1.0
_SOLVED_BITS = 3  # the leading bits of a count of frames, which gives four counts to a doubling
_MAX_LOSS = 0.999
_MAX_REPAIR_SHARE = 0.9999


@dataclass(frozen=True, slots=True)
class LossModel:
    loss: float
    burst: float = 1.0
    """The mean length of a run of losses. Less than chance would give counts as independent."""

    def __post_init__(self) -> None:
        check_number("loss", self.loss, 0, _MAX_LOSS)
        check_number("burst", self.burst, 1, 1e6)

    @property
    def copies(self) -> int:
        """How many packets must follow a lone frame, so that it or one of them arrives."""
        if self.loss <= FAILURE:
            return 0
        return math.ceil(math.log(FAILURE / self.loss) / math.log1p(-self._recovery) - 1e-9)

    def repair_after(self, frames: int) -> float:
        """The repair that a frame needs, if it and those sent before its deadline are `frames`.

        A flush asks for hundreds of counts at once, so few are solved and the rest interpolated.
        """
        if self.loss <= FAILURE:
            return 0.0
        step = 1 << max(frames.bit_length() - _SOLVED_BITS, 0)
        beyond = frames % step
        low = _repair_after(self, frames - beyond)
        high = _repair_after(self, frames - beyond + step) if beyond else low
        return low + (high - low) * beyond / step

    def block_repair(self, k: int) -> int:
        # The band code's own sizing knows nothing of bursts.
        for_bursts = math.ceil(self.repair_after(k)) if self.burst > 1 else 0
        return max(repair_for(k, self.loss, FAILURE), for_bursts)

    def rate_function(self, share: float) -> float:
        """I(share), where `share` of the packets are lost."""
        recovery = self._recovery
        onset = recovery * self.loss / (1 - self.loss)
        # The likeliest way to lose that share has this many bursts for each packet.
        odds = onset * recovery / ((1 - onset) * (1 - recovery))
        spread = share * (1 - share)
        bursts = 2 * spread / (1 + math.sqrt(1 + 4 * spread * (1 - odds) / odds))
        in_bursts = share * _divergence(bursts / share, recovery)
        return in_bursts + (1 - share) * _divergence(bursts / (1 - share), onset)

    @property
    def _recovery(self) -> float:
        """The chance that the packet after a lost one arrives."""
        return min(1 / self.burst, 1 - self.loss)


@dataclass(frozen=True, slots=True)
class FixedShare(LossModel):
    """The repair that the user has asked for, whatever it achieves."""

    share: float = 0.0

    def repair_after(self, frames: int) -> float:
        return frames * self.share

    def block_repair(self, k: int) -> int:
        return math.ceil(round(k * self.share, 6))


@functools.lru_cache(maxsize=4096)
def _repair_after(model: LossModel, frames: int) -> float:
    prefactor = _PREFACTOR * (frames or 1) / (frames + _FEW_FRAMES)
    exponent = max(math.log(prefactor * model.loss / FAILURE), _LEAST_EXPONENT)
    too_little, plenty = model.loss, _MAX_REPAIR_SHARE
    for _ in range(16):
        share = (too_little + plenty) / 2
        is_enough = frames / (1 - share) * model.rate_function(share) >= exponent
        too_little, plenty = (too_little, share) if is_enough else (share, plenty)
    return max(frames * plenty / (1 - plenty), model.copies)


def _divergence(chance: float, expected: float) -> float:
    """Kullback and Leibler's, between two coins."""
    sides = (chance, expected), (1 - chance, 1 - expected)
    return sum(side * math.log(side / usual) for side, usual in sides if side > 0)
