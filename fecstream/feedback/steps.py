"""What the congestion controller measures: the steps of a path, and its baseline of loss."""

import math
from typing import NamedTuple, Self

from fecstream.feedback.loss import Loss

MOST_ASSUMED_LOSS = 0.4
"""Any more counts as congestion, until a lower rate has failed to reduce it."""
_LEAST_EXCESS = 0.01
_REPEATED_TESTS = 1.7  # times the variance, so about four standard errors in place of three
_REMEMBERED_STEPS, _REMEMBERED_PACKETS = 6, 150


class Sample(NamedTuple):
    """The totals at one probe. The two times are by different clocks."""

    sent_at: float
    packets_sent: int
    bytes_sent: int
    pauses: int
    """How often a live sender has had nothing to send."""
    received_at: float
    packets_received: int
    has_overflowed: bool = False
    """Whether the receiver's own buffers have lately dropped packets."""


class Step(NamedTuple):
    """What happened between two samples."""

    seconds: float
    sent_rate: float
    passed_rate: float
    """The bits sent, lost or not, over the time that they took to arrive."""
    loss: Loss
    has_paused: bool

    @classmethod
    def between(cls, first: Sample, last: Sample, burstiness: float) -> Self:
        seconds, bits = last.sent_at - first.sent_at, 8 * (last.bytes_sent - first.bytes_sent)
        sent = last.packets_sent - first.packets_sent
        lost = min(max(sent - (last.packets_received - first.packets_received), 0), sent)
        arriving = max(last.received_at - first.received_at, seconds / 2)
        loss = Loss(lost / max(sent, 1), sent, burstiness)
        return cls(seconds, bits / seconds, bits / arriving, loss, last.pauses > first.pauses)


class Baseline:
    """The loss that a path has whatever the rate."""

    def __init__(self) -> None:
        self.loss = self._unlearned = Loss(MOST_ASSUMED_LOSS)
        self._most = MOST_ASSUMED_LOSS  # that it may learn

    @property
    def share(self) -> float:
        """Until it has been measured, the safe guess is none."""
        return self.loss.share if self.loss.packets else 0.0

    def is_exceeded_by(self, loss: Loss, *, is_early: bool = False) -> bool:
        """A step that `is_early` is tested at every probe, which gives chance many tries."""
        if self.loss.share <= self._most < loss.share - 3 * loss.error:
            return True
        if is_early:
            loss = loss._replace(burstiness=_REPEATED_TESTS * loss.burstiness)
        return loss.share > self.loss.share + _LEAST_EXCESS and loss.differs_from(self.loss)

    def carried(self, step: Step) -> float:
        """The rate at which only the baseline would have been lost."""
        return step.passed_rate * self.share_carried(step.loss)

    def carried_at_most(self, step: Step) -> float:
        """A step that ends once its loss stands out is likely to show more than there is."""
        return step.passed_rate * self.share_carried(Loss(step.loss.share - self._error(step)))

    def carried_at_least(self, step: Step) -> float:
        """For a step too short to show what a full queue dropped."""
        return step.passed_rate * self.share_carried(Loss(step.loss.share + self._error(step)))

    def _error(self, step: Step) -> float:
        return math.sqrt(step.loss.burstiness * self.share * (1 - self.share) / step.loss.packets)

    def share_carried(self, loss: Loss) -> float:
        return min((1 - loss.share) / max(1 - self.share, 0.01), 1)

    def packets_to_notice(self, excess: float, seen: Loss) -> float:
        """How many it takes to see that a further share `excess` is being dropped."""
        usual = min(max(self.share, seen.share / 2, 0.08), 0.8)
        return seen.burstiness * usual / (1 - usual) * (4 / excess) ** 2

    def learn(self, loss: Loss) -> None:
        """From a step that was well under the capacity."""
        most = max(self.loss.share, self._most)
        memory = max(_REMEMBERED_STEPS * loss.packets, _REMEMBERED_PACKETS)
        if loss.is_below(self.loss):
            memory = 0 if loss.packets >= _REMEMBERED_PACKETS / 2 else loss.packets
        merged = self.loss.merged(loss, memory)
        self.loss, self._unlearned = merged._replace(share=min(merged.share, most)), self.loss

    def unlearn(self) -> None:
        """Take back the last step that was learned, as it was not under the capacity after all."""
        self.loss = self._unlearned

    def rise_to(self, loss: Loss) -> None:
        """From steps whose lower rate did not lower the loss."""
        self.loss = self._unlearned = loss
        self._most = max(MOST_ASSUMED_LOSS, loss.share + 2 * loss.error)

    def lower_to(self, loss: Loss) -> None:
        """From any steps, since none lose less than the baseline but by chance."""
        if loss.is_below(self.loss) and loss.packets > self.loss.packets / 2:
            self.loss = loss

    def take_as_random(self, loss: Loss) -> None:
        """Unless it is clearly more than may be assumed."""
        if loss.share - 2 * loss.error < MOST_ASSUMED_LOSS:
            if self.is_exceeded_by(loss):
                self.loss = loss
            self.learn(loss)
