"""Which packets a link loses.

Every packet uses up the same count of random numbers, whatever becomes of it. So a packet's fate
depends on the seed and on its place in the stream, and not on timing or on how it was batched.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fecstream.emulation.config import LinkConfig


class MemorylessLoss:
    """Each packet is lost with the same chance."""

    def __init__(self, config: LinkConfig, random: np.random.Generator) -> None:
        self._loss = config.loss
        self._random = random

    def survivors(self, count: int) -> NDArray[np.bool_]:
        return self._random.random(count) >= self._loss


class Blackouts:
    """When a link is dark. Its two directions share one, whose time starts at the first packet."""

    def __init__(self, config: LinkConfig) -> None:
        self._config = config
        self._first_begins: float | None = None

    def covers(self, now: float) -> bool:
        """Is a packet that is sent at `now` dropped?"""
        if self._first_begins is None:
            self._first_begins = now + self._config.blackout_at
        since, period = now - self._first_begins, self._config.blackout_every or math.inf
        return since >= 0 and since % period < self._config.blackout


class BurstLoss:
    """Gilbert-Elliott: a Markov chain of a good and a bad state, each with a loss of its own."""

    def __init__(self, config: LinkConfig, burst: float, random: np.random.Generator) -> None:
        bad_share = config.bad_share
        # Both are indexed by whether the present state is bad.
        self._chance_of_bad = (bad_share / (1 - bad_share) / burst, 1 - 1 / burst)
        self._losses = np.array([config.good_loss, config.bad_loss])
        self._random = random
        self._bad = random.random() < bad_share

    def survivors(self, count: int) -> NDArray[np.bool_]:
        for_state, for_loss = self._random.random((count, 2)).T
        bad, chance_of_bad = self._bad, self._chance_of_bad
        states = [bad := draw < chance_of_bad[bad] for draw in for_state.tolist()]
        self._bad = bad
        survive: NDArray[np.bool_] = for_loss >= self._losses[np.array(states, np.intp)]
        return survive
