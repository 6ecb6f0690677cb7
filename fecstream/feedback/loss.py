"""Estimates of loss, from counts of packets sent and received.

Data packets have no numbers, so runs of loss cannot be seen. Their effect can: they make the count
of losses between two probes vary more than independent losses would.
"""

import math
from typing import NamedTuple

MAX_BURSTINESS = 40.0
_SIGNIFICANT, _LIKELY = 3.0, 2.5  # standard errors
_LONG_MEMORY, _SHORT_MEMORY = 20_000, 100  # packets
_BURSTINESS_MEMORY = 100  # intervals


class Loss(NamedTuple):
    share: float = 0.0
    packets: float = 0.0
    """How many sent packets the estimate rests on."""
    burstiness: float = 1.0
    """The variance of a count of losses, over that of independent ones. Runs that average `n`
    packets give about `2n - 1`."""

    @property
    def error(self) -> float:
        """The standard error of `share`."""
        return math.sqrt(self._variance / max(self.packets, 1))

    def differs_from(self, usual: "Loss") -> bool:
        """By more than chance explains?"""
        one_run = self.burstiness / max(self.packets, 1)  # rare losses are far from normal
        return abs(self.share - usual.share) > _SIGNIFICANT * self._error_against(usual) + one_run

    def is_below(self, other: "Loss") -> bool:
        """By more than is likely?"""
        return other.share - self.share > _LIKELY * self._error_against(other)

    def _error_against(self, other: "Loss") -> float:
        """The standard error of their difference, were the loss the same in both."""
        if min(self.packets, other.packets) < 1:
            return math.inf
        return math.sqrt(other.merged(self)._variance * (1 / self.packets + 1 / other.packets))

    def merged(self, newer: "Loss", memory: float = math.inf) -> "Loss":
        """Both together. This one counts for at most `memory` packets."""
        kept = min(self.packets, memory)
        packets = kept + newer.packets
        lost = self.share * kept + newer.share * newer.packets
        return Loss(lost / packets if packets else 0.0, packets, newer.burstiness)

    @property
    def _variance(self) -> float:
        """Of one packet's fate. A few packets with no loss do not prove that there is none."""
        share = (min(max(self.share, 0), 1) * self.packets + 1) / (self.packets + 2)
        return share * (1 - share) * self.burstiness


class LossEstimator:
    """Has a long memory while the loss is steady, and starts again when it changes."""

    def __init__(self) -> None:
        self._steady = self._recent = self._previous = Loss()
        self._observed_variance = self._independent_variance = 0.0

    @property
    def loss(self) -> Loss:
        share, packets, burstiness = self._steady
        return Loss(max(share, 0.0), packets, burstiness)

    def add(self, sent: int, received: int) -> None:
        """Count one interval. A packet that a probe overtook makes the next one's loss negative."""
        if sent <= 0:
            return
        share = max(1 - received / sent, -1.0)
        self._previous = interval = Loss(share, sent, self._measure_burstiness(share, sent))
        self._recent = self._recent.merged(interval, _SHORT_MEMORY * interval.burstiness)
        if self._recent.differs_from(self._steady):
            self._steady = self._recent = self._recent.merged(interval, sent)
        else:
            self._steady = self._steady.merged(interval, _LONG_MEMORY)

    def _measure_burstiness(self, share: float, sent: int) -> float:
        """From the differences of neighbouring intervals, which a change of level barely moves."""
        if self._previous.packets:
            kept, mean = 1 - 1 / _BURSTINESS_MEMORY, max(self._recent.share, share / 4, 0)
            observed = (share - self._previous.share) ** 2 / (1 / sent + 1 / self._previous.packets)
            self._observed_variance = kept * self._observed_variance + observed
            self._independent_variance = kept * self._independent_variance + mean * (1 - mean)
        prior = 0.25  # so that the first few losses count as independent
        ratio = (self._observed_variance + prior) / (self._independent_variance + prior)
        return min(max(ratio, 1.0), MAX_BURSTINESS)
