"""When a lone receiver is best served by what it asks for, and by no other repair.

Requests cost the fewest packets, but each takes a round trip. And when there are more holes than
one report can list, each of them must also wait for its turn.
"""

import math

from fecstream.streams.format import MAX_HOLES
from fecstream.streams.sending.redundancy import LossModel

_ROUND_TRIPS_TO_ASK, _ROUND_TRIPS_TO_WAIT = 2.5, 16  # that must fit in the latency
_MEMORY = 2.0  # seconds, of an overflow or of too many holes
# As shares of the latency:
_OVERDUE = 0.62  # frames whose fate is unknown for this long get repair after all
_LONGEST_LAG = 0.25  # of a receiver that overflows


class RequestPolicy:
    def __init__(self) -> None:
        self._answered_at = self._overflowed_at = self._crowded_at = -math.inf

    def note_answer(self, probed_at: float, in_flight: int, model: LossModel, now: float) -> None:
        """Repair hides holes, so count those that the frames `in_flight` would have without it."""
        self._answered_at = max(self._answered_at, probed_at)
        holes_per_frame = min(model.loss / (1 - model.loss) / model.burst, 1 / 2)
        if in_flight * holes_per_frame > MAX_HOLES:
            self._crowded_at = now

    def note_overflow(self, now: float) -> None:
        self._overflowed_at = now

    def is_overflowing(self, now: float) -> bool:
        """Repair for what a receiver drops itself would only make it drop more."""
        return now < self._overflowed_at + _MEMORY

    def are_best(self, latency: float, round_trip: float, waiting_since: float, now: float) -> bool:
        has_time = _ROUND_TRIPS_TO_ASK * round_trip <= latency
        is_answering = now - max(self._answered_at, waiting_since) < _OVERDUE * latency
        is_crowded = now < self._crowded_at + _MEMORY
        return has_time and is_answering and (self.is_overflowing(now) or not is_crowded)

    def must_wait(self, latency: float, round_trip: float, oldest_at: float, now: float) -> bool:
        """Would new frames crowd out those asked for? On a long path, such a lag is usual."""
        is_near = _ROUND_TRIPS_TO_WAIT * round_trip <= latency
        return is_near and self.is_overflowing(now) and now > oldest_at + _LONGEST_LAG * latency
