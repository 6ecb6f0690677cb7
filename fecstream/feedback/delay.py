"""Queueing delay, from one-way delays between clocks that need not agree."""

import math
from collections import deque

EVEN_SHARE = 0.5

_JITTER_SECONDS = 0.015  # a stall of either process delays the probes of about this long
_MOST_RECENT = 8
_STEPS_PER_PERIOD, _STEPS_PER_LONG_PERIOD = 12, 60
_LEVEL_STEPS = 6
# A queue that outlasts this many steps of draining is another flow's, and is no longer yielded to.
_STEPS_OF_YIELDING, _STEPS_OF_JITTER = 3, 8
_JITTER_KEPT = 0.98
_NOISE_MEMORY, _NOISE_MARGIN, _MOST_NOISE = 64, 2.0, 0.03
_OWN_BENDS = 0.008  # seconds of noise that may be only the flows' changes of rate
_STANDING_RESPONSES = 1.8  # a flow drains the queue of its own raise in less


class QueueMeter:
    """The queue is the least recent delay, above the least of the last two periods.

    Forgetting older ones follows a new route, drifting clocks, and a queue that others keep full.
    """

    def __init__(self, queue: float = 0.0) -> None:
        """`queue` is what the first delay is known to include."""
        self.queue = queue
        self._least = self._least_before = math.inf
        self._recent: deque[tuple[float, float]] = deque(maxlen=_MOST_RECENT)

    def add(self, sent_at: float, received_at: float) -> None:
        delay, recent = received_at - sent_at, self._recent
        self._least = min(self._least, delay if recent else delay - self.queue)
        while recent and recent[0][1] < sent_at - _JITTER_SECONDS:
            recent.popleft()
        recent.append((delay, sent_at))
        self.queue = max(min(recent)[0] - min(self._least, self._least_before), 0.0)

    def forget_queue(self) -> None:
        """Count the present queue as part of the path."""
        self._least = self._least_before = min(self._recent)[0]
        self.queue = 0.0

    def start_period(self) -> None:
        self._least_before, self._least = self._least, math.inf


class NoiseMeter:
    """How far delays scatter, as on a radio link or a busy machine.

    A queue grows and drains steadily, so it is the bends in the series of delays that count.
    """

    def __init__(self) -> None:
        self._delays: deque[float] = deque(maxlen=3)
        self._mean_bend, self._count = 0.0, 0

    @property
    def noise(self) -> float:
        return min(_NOISE_MARGIN * self._mean_bend, _MOST_NOISE)

    def add(self, delay: float) -> None:
        self._delays.append(delay)
        if len(self._delays) == 3:
            first, middle, last = self._delays
            bend = min(abs(first - 2 * middle + last), _MOST_NOISE)
            self._count = min(self._count + 1, _NOISE_MEMORY)
            self._mean_bend += (bend - self._mean_bend) / self._count


class StandingQueue:
    """Sums the queue that has lasted, over time. Every flow on a link finds about the same."""

    def __init__(self) -> None:
        self._lows: deque[tuple[float, float]] = deque()  # times, and the least queue since each
        self._sum = 0.0

    def add(self, at: float, queue: float, response: float) -> None:
        """`response` is how long a change of rate takes to show, and the unit of time."""
        lows = self._lows
        elapsed = min(at - lows[-1][0], response) if lows else 0.0
        while lows and lows[-1][1] >= queue:
            lows.pop()
        lows.append((at, queue))
        while lows[0][0] < at - _STANDING_RESPONSES * response:
            lows.popleft()
        self._sum += max(lows[0][1], 0) * elapsed / response**2

    def take(self) -> float:
        """The sum since the last call."""
        total, self._sum = self._sum, 0.0
        return total


class WholeQueue:
    """The queue with what other flows keep in it. Delay that stays level is a longer route."""

    def __init__(self, queue: float) -> None:
        self.meter, self._steps = QueueMeter(queue), 0
        self._recent: deque[float] = deque(maxlen=_LEVEL_STEPS)

    def end_step(self, least: float) -> None:
        recent = self._recent
        self._steps += 1
        if self._steps % _STEPS_PER_LONG_PERIOD == 0:
            self.meter.start_period()
        recent.append(self.meter.queue)
        if len(recent) == _LEVEL_STEPS and min(recent) > least > max(recent) - min(recent):
            self.meter.forget_queue()


class QueueWatch:
    """Judges, step by step, whether there is a queue that the sender could drain."""

    def __init__(self, queue: float) -> None:
        self.meter, self.standing = QueueMeter(queue), StandingQueue()
        self.lasting_steps = 0
        """How many in a row have had a queue that did not shrink."""
        self.longest = self.mean = 0.0
        """The mean is over about one response."""
        self._doubted = 0.0
        self._noise, self._whole = NoiseMeter(), WholeQueue(queue)
        self._steps, self._last, self._jitter, self._added_at = 0, 0.0, 0.0, 0.0
        self._episode: deque[float] = deque(maxlen=_STEPS_OF_JITTER)

    def add(self, sent_at: float, received_at: float, response: float) -> None:
        self.meter.add(sent_at, received_at)
        self._whole.meter.add(sent_at, received_at)
        self._noise.add(received_at - sent_at)
        self.mean += (self.meter.queue - self.mean) * min((sent_at - self._added_at) / response, 1)
        self._added_at = sent_at
        scatter = max(self._noise.noise - _OWN_BENDS, 0) + self._jitter
        self.standing.add(sent_at, self.meter.queue - scatter, response)

    def exceeds(self, least: float) -> bool:
        return self.meter.queue > max(least, self._noise.noise) + self._jitter

    def doubt(self) -> None:
        """The rate is being cut for a queue that a stall may have made."""
        self._doubted = self.meter.queue

    def was_stall(self) -> bool:
        """Ask at the first probe of the lower rate. A real queue grows until then."""
        doubted, self._doubted = self._doubted, 0.0
        return self.meter.queue < doubted / 2

    def is_crowded(self, least: float) -> bool:
        """Like `exceeds`, but with the queue that is no longer yielded to."""
        return self._whole.meter.queue > max(least, self._noise.noise)

    def end_step(self, least: float, share: float, may_be_tcp: bool) -> None:
        """The larger its `share` of the link, the less of the queue a flow can blame on others."""
        self._whole.end_step(least)
        queue, has_queue = self.meter.queue, self.exceeds(least)
        self._steps += 1
        if self._steps % _STEPS_PER_PERIOD == 0:
            self.meter.start_period()
        self.lasting_steps = self.lasting_steps + 1 if has_queue and queue > 0.9 * self._last else 0
        self._last, self.longest = queue, max(self.longest, queue)
        self._jitter *= _JITTER_KEPT
        if not has_queue:
            self._episode.clear()
            return
        self._episode.append(queue)
        if may_be_tcp:
            self._leave_to_others(least, share)

    def _leave_to_others(self, least: float, share: float) -> None:
        """Stop yielding to a queue that does not drain, unless others want our large share."""
        episode = self._episode
        swing = max(episode) - min(episode)
        is_unmoved = len(episode) == _STEPS_OF_JITTER and episode[-1] > 0.7 * episode[0]
        if is_unmoved:
            self._jitter = max(self._jitter, swing * (1 - share))
        is_contested = share > EVEN_SHARE and swing > least
        if (is_unmoved or self.lasting_steps > _STEPS_OF_YIELDING) and not is_contested:
            self.meter.forget_queue()
            self.lasting_steps = 0
            episode.clear()
