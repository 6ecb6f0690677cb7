"""The order in which a run's symbol ids came."""

from typing import NamedTuple

from fecstream.jit import kernel_with_gil
from fecstream.packets import Integers


class IdOrder(NamedTuple):
    lowest: int
    highest: int
    repeats: int
    """Ids that equal the one before."""
    falls: int
    longest_step: int

    @classmethod
    def of(cls, ids: Integers) -> "IdOrder":
        """Of one id or more."""
        return cls(*_survey(ids))

    @property
    def is_rising(self) -> bool:
        return not (self.repeats or self.falls)


@kernel_with_gil
def _survey(ids: Integers) -> tuple[int, int, int, int, int]:
    lowest = highest = ids[0]
    repeats = falls = longest_step = 0
    for index in range(1, len(ids)):
        this, step = ids[index], ids[index] - ids[index - 1]
        lowest, highest = this if this < lowest else lowest, this if this > highest else highest
        repeats, falls = repeats + (step == 0), falls + (step < 0)
        longest_step = step if step > longest_step else longest_step
    return lowest, highest, repeats, falls, longest_step
