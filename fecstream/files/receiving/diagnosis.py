"""Measuring a broadcast's loss, and naming the setting that would have beaten it."""

import math

from fecstream.wire.decoding import BlockShape
from fecstream.wire.header import Run
from fecstream.wire.protection import MAX_LOSS


class LossMeter:
    """A pass sends its blocks and their ids in order, so a packet tells how many went before it."""

    def __init__(self) -> None:
        self.passes = 0
        """How many passes were heard from."""
        self._received = 0
        self._sent_earlier = 0.0
        self._pass = -1
        self._first = self._end = 0.0

    @property
    def loss(self) -> float:
        sent = self._sent_earlier + self._end - self._first
        return max(0.0, 1 - self._received / sent) if sent else 0.0

    def add(self, run: Run) -> None:
        header, lowest = run.header, int(run.ids.min())
        per_pass = header.k + header.repair
        number, place = divmod(lowest, per_pass)
        first = header.block * per_pass / header.k + place
        end = first + min(per_pass, int(run.ids.max()) + 1 - lowest)
        self._received += len(run.ids)
        if number > self._pass or number < self._pass - 1:
            self._sent_earlier += self._end - self._first
            self._pass, self._first, self._end = number, first, end
            self.passes += 1
        elif number == self._pass:
            self._first, self._end = min(self._first, first), max(self._end, end)


def advise(
    meter: LossMeter, unfinished: list[tuple[BlockShape, int]], has_holes: bool, was_all_sent: bool
) -> str:
    """`unfinished` gives each block's symbol count; `has_holes`, that some were never heard."""
    measured, worst = f"measured loss {meter.loss:.0%}", meter.loss
    if was_all_sent:
        for shape, count in unfinished:
            worst = max(worst, 1 - count / (max(1, meter.passes) * (shape.k + shape.repair)))
    elif all((1 - worst) * (shape.k + shape.repair) >= shape.k for shape, _ in unfinished):
        return measured  # the protection was enough, as far as the sender got
    enough = math.ceil(100 * worst + 1)
    if (has_holes and was_all_sent) or enough > 100 * MAX_LOSS:
        return f"{measured}, and whole stretches were missed: send with --passes 2 or --loop"
    if not was_all_sent:
        return f"{measured}, which needs --loss {enough}%"
    return f"{measured}: sending with --loss {enough}% would have worked"
