"""How large a packet each path carries."""

import logging
import math
from collections.abc import Callable
from time import monotonic

from fecstream.values import Address

log = logging.getLogger(__name__)

SAFE_PACKET_SIZE = 1232  # in the smallest MTU that IPv6 allows
_FIRST_ANSWER_SECONDS = 0.25  # by then a router has said whether the first packets fitted
_MOST_PATHS = 4096


class PathLimits:
    """Fits `packet_size` to each path. `probe` gives what the system knows of one, if it tells.

    A size that `is_required` is lowered only if it once fitted: otherwise it was a mistake.
    """

    def __init__(
        self, probe: Callable[[Address], int | None], packet_size: int, is_required: bool
    ) -> None:
        self._probe, self._packet_size = probe, packet_size
        self._is_required = is_required
        self._fitting_since = math.inf
        self._limits: dict[str, int] = {}  # by host, where below `packet_size`

    def largest_packet(self, to: Address) -> int:
        """`packet_size`, or less if the path to `to` needs it."""
        before = self._limits.get(to.host, self._packet_size)
        limit = min(self._probe(to) or before, self._packet_size)
        if self._is_unproven():
            if limit == self._packet_size:
                self._fitting_since = min(self._fitting_since, monotonic())
            return self._packet_size
        if limit != before:
            self._change(to, limit)
        return limit

    def excuses(self, length: int, to: Address) -> bool:
        """The system has refused a packet as too long. May it go in fragments?"""
        if self._is_unproven():
            return False
        if length <= self.largest_packet(to) and self._probe(to) is None:
            self._change(to, min(SAFE_PACKET_SIZE, length - 1))
        return True

    def _is_unproven(self) -> bool:
        return self._is_required and monotonic() < self._fitting_since + _FIRST_ANSWER_SECONDS

    def _change(self, to: Address, limit: int) -> None:
        if limit == self._packet_size:
            del self._limits[to.host]
            log.info("the path to %s carries packets of %d bytes again", to, limit)
            return
        if len(self._limits) >= _MOST_PATHS:
            del self._limits[next(iter(self._limits))]
        self._limits[to.host] = limit
        log.warning("the MTU of the path to %s limits packets to %d bytes", to, limit)
