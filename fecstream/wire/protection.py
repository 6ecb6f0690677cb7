"""How much repair a block gets."""

import math
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from fecstream.codec import sizing
from fecstream.settings import Settings, Share, conflict

DEFAULT_LOSS = 0.1
MAX_LOSS, MAX_REPAIR_SHARE = 0.9, 10.0
STREAM_FAILURE, FILE_FAILURE = 1e-4, 1e-6


def _at_most(limit: float) -> AfterValidator:
    def check(share: float) -> float:
        if share > limit:
            raise ValueError(f"{100 * share:g}% is more than the limit of {limit:.0%}")
        return share

    return AfterValidator(check)


class Protection(Settings):
    """Either the loss to survive, or the share of repair to add."""

    loss: Annotated[Share, _at_most(MAX_LOSS)] | None = None
    repair: Annotated[Share, _at_most(MAX_REPAIR_SHARE)] | None = None

    @model_validator(mode="after")
    def _one_way_only(self) -> Self:
        if self.loss is not None and self.repair is not None:
            raise conflict("give `loss` or `repair`, not both")
        return self


def design_loss(protection: Protection) -> float:
    """The loss that `protection` is meant for; for a repair share, the most that it can bear."""
    if protection.repair is not None:
        return min(MAX_LOSS, protection.repair / (1 + protection.repair))
    return DEFAULT_LOSS if protection.loss is None else protection.loss


def repair_count(protection: Protection, k: int, failure: float) -> int:
    if protection.repair is not None:
        return math.ceil(round(k * protection.repair, 6))  # 10 * 0.3 must not come to 4
    return sizing.repair_for(k, design_loss(protection), failure)


def copies(protection: Protection, failure: float) -> int:
    """How often to send a packet that stands alone, such as an ending."""
    loss = max(design_loss(protection), 0.3)  # they are tiny, and the link may be worse than said
    return math.ceil(math.log(failure) / math.log(loss))


def largest_k(protection: Protection, wanted: int, repair_limit: int, failure: float) -> int:
    """`wanted`, or less where its repair count would pass `repair_limit`."""
    while repair_count(protection, wanted, failure) > repair_limit and wanted > 1:
        wanted = wanted * 15 // 16
    return wanted
