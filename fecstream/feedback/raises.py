"""When the rate is raised, and by how much.

A deep queue holds what a raise sends in excess, so raises come every few round trips. A shallow
queue or a policer drops it. A pause then keeps that loss small, and lets TCP recover.
"""

import random

from fecstream.feedback.path import SHORTEST_STEP, Path
from fecstream.feedback.steps import Step

RAISE_GAIN, STARTUP_GAIN = 1.25, 2.5
_GENTLE_GAIN, _FAST_GAIN, _OPENING_GAIN = 1.1, 1.5, 4.0
_SMALL_FLIGHT = 2.4e6  # bits in a round trip; up to here, even a large overshoot costs little
_CYCLE, _CYCLE_FOR_SHARE = 4, 4  # responses between raises; more for a flow with a large share
_OWN_LOSS = 0.01  # that a raise may cost, over the cycle
_TCP_RECOVERY = 22  # steps, for a flow with half of the link
_LONGEST_PAUSE = 20.0  # seconds
_FAR_BELOW = 0.85  # of the capacity when the pause began


class Raises:
    def __init__(self, path: Path, chance: random.Random) -> None:
        self._path, self._chance = path, chance
        self._cycle_ends = self._pause_ends = self._paused_capacity = 0.0
        self._clear_steps = 0

    @property
    def is_due(self) -> bool:
        """A pause guards the rate that lost packets, so it does not hold a flow far below that.

        Otherwise a flow that pauses would go on yielding to the raises of one that does not.
        """
        path = self._path
        if path.capacity < _FAR_BELOW * self._paused_capacity:
            self.end_pause()
        has_room = not path.is_shallow and path.queue.meter.queue < path.response / 4
        is_time = path.step_began >= max(self._cycle_ends, self._pause_ends)
        return is_time and (has_room or not path.has_queue)

    @property
    def first_gain(self) -> float:
        return _GENTLE_GAIN if self._path.is_shallow and self._path.is_clean else RAISE_GAIN

    def next_gain(self, gain: float) -> float:
        """After the path has taken a whole step at `gain`."""
        self._clear_steps += 1
        return (
            _FAST_GAIN if self._clear_steps > 4 else RAISE_GAIN if self._clear_steps > 2 else gain
        )

    def startup_gain(self, step: Step) -> float:
        if step.has_paused:
            return STARTUP_GAIN
        if self._path.has_queue:
            return _FAST_GAIN
        flight = step.sent_rate * max(self._path.round_trip, SHORTEST_STEP)
        return _OPENING_GAIN if flight < _SMALL_FLIGHT else STARTUP_GAIN

    def begin_cycle(self, share: float) -> None:
        self.wait((_CYCLE + _CYCLE_FOR_SHARE * share) * self._chance.uniform(0.85, 1.15))

    def wait(self, responses: float) -> None:
        self._cycle_ends = self._path.step_began + responses * self._path.response
        self._clear_steps = 0

    def pause(self, raised: Step, share: float, now: float) -> None:
        """`raised` is all of a raise that lost packets."""
        path = self._path
        overload = 1 / max(path.baseline.share_carried(raised.loss), 0.5) - 1
        recovery = (0.5 + share) * _TCP_RECOVERY * (path.round_trip + path.shortest_step)
        pause = max(raised.seconds * overload / _OWN_LOSS, recovery * path.is_clean)
        self._pause_ends = now + min(pause, _LONGEST_PAUSE) * self._chance.uniform(0.8, 1.2)
        self._paused_capacity = path.capacity

    def lengthen_pause(self, step: Step) -> None:
        self._pause_ends += self._path.round_trip + step.seconds

    def end_pause(self) -> None:
        self._pause_ends = 0.0
