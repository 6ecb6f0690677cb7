"""How a flow comes to an equal share of its bottleneck.

Raising the rate gains a small flow more than a large one, and that gain tells a flow its share. The
larger the share, the more the flow yields to a queue that lasts. It yields by time and not by
steps, since a small flow's steps take longer. A flow with more than half does not raise its rate
while others keep a queue.
"""

from fecstream.feedback.delay import EVEN_SHARE
from fecstream.feedback.path import Path

_REMEMBERED_RAISES = 3
_STANDING_YIELD = 0.55  # for a queue as long as a response, in each response
_ALONE, _OWN_STANDING = 0.85, 0.01  # a flow with such a share ignores what its own bursts queue
_MOST_YIELD = 0.2  # at one step
_SHALLOW_YIELD = 0.05  # at each step


class Share:
    """A flow's part of the bottleneck's rate, from 0 to 1, as far as the flow can tell."""

    def __init__(self, path: Path) -> None:
        self.value, self._path = EVEN_SHARE, path
        self._weight = 0.5  # of `value`, in measurements

    @property
    def is_enough(self) -> bool:
        """A raise would gain only what others lose, and might overflow the queue on them."""
        path = self._path
        return self.value > EVEN_SHARE and path.queue.is_crowded(2 * path.least_queue)

    def measure(self, gain: float, excess: float) -> None:
        """From a raise by `gain`, which sent `excess` times what the bottleneck passed.

        A flow that has all of a link gains nothing by a raise. A tiny one gains all of it.
        """
        share = (excess - 1) / (gain - 1)
        if share < 1.3:  # or else another flow raised its rate at the same time
            self._weight = min(self._weight + 1, _REMEMBERED_RAISES)
            self.value += (min(max(share, 0), 1) - self.value) / self._weight

    def scale(self, factor: float) -> None:
        """Follow the flow's capacity, so that one that has been pushed back stops yielding."""
        if 0.5 < factor < 2:  # or else it is the link that has changed
            self.value = min(self.value * factor, 1)

    def yield_to_standing_queue(self) -> None:
        standing = self._path.queue.standing.take() * self._path.has_found_limit
        if self.value > _ALONE and not self.is_enough:
            standing = max(standing - _OWN_STANDING, 0)
        self._path.capacity *= 1 - min(_STANDING_YIELD * self.value * standing, _MOST_YIELD)

    def yield_to_shallow_queue(self) -> bool:
        """Such a queue cannot grow long, so any that lasts counts. Returns whether there is one.

        It goes by the mean, since every stall of a process makes a queue for a moment.
        """
        path = self._path
        is_crowded = path.is_shallow and path.queue.mean > path.least_queue
        path.capacity *= 1 - _SHALLOW_YIELD * self.value * is_crowded
        return is_crowded
