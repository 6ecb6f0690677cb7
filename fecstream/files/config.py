"""Settings of file senders and receivers."""

import math
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from fecstream.config import Listening, Sending
from fecstream.feedback.group import MAX_RECEIVERS
from fecstream.settings import Duration, Rate, Size, conflict

DEFAULT_SILENCE = 30.0
MAX_OUTAGE = 24 * 3600.0


class SendFilesConfig(Sending):
    """The options of `send_files`."""

    rate: Rate = 100e6
    passes: Annotated[int, Field(ge=1)] = 1
    loop: bool = False
    name: str = "stdin"
    """What a pipe's data is called at the receiver."""
    outage: Annotated[Duration, Field(le=MAX_OUTAGE)] = 0.0
    """A blackout to survive, on top of `loss`."""
    feedback: bool = False
    """Ask receivers to report. `rate` is then a ceiling, and there is none unless it is given."""
    receivers: Annotated[int, Field(ge=1, le=MAX_RECEIVERS)] | None = None
    """Succeed only when this many have verified everything. It implies `feedback`."""
    timeout: Annotated[Duration, Field(gt=0)] = DEFAULT_SILENCE
    """With feedback, the longest wait for a silent or absent receiver."""
    min_rate: Rate | None = None
    """With feedback, leave behind a receiver that cannot take this much."""

    @property
    def has_feedback(self) -> bool:
        return self.feedback or self.receivers is not None

    @property
    def max_rate(self) -> float:
        return math.inf if self.has_feedback and "rate" not in self.model_fields_set else self.rate

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.loop and self.passes > 1:
            raise conflict("give `passes` or `loop`, not both")
        given = self.model_fields_set
        if not self.has_feedback:
            if self.outage and self.rate == math.inf:
                raise conflict("`outage` needs a `rate` other than max, to work out its cost")
            if self.min_rate:
                raise conflict("`min_rate` is about receivers that report: add `feedback`")
        elif "feedback" in given and not self.feedback:
            raise conflict("`receivers` can be counted only with `feedback`")
        elif self.passes > 1:
            raise conflict("with feedback, what is missing is sent again by itself: drop `passes`")
        elif (self.min_rate or 0) > self.max_rate or self.min_rate == math.inf:
            raise conflict("`min_rate` must be below `rate`")
        return self


class ReceiveFilesConfig(Listening):
    """The options of `receive_files` and `open_file_receiver`."""

    timeout: Annotated[Duration, Field(gt=0)] | None = None
    """The longest silence. Unset, there is no limit before a broadcast, and 30 s within one,
    plus the outage that its sender has planned for."""
    overwrite: bool = False
    spool_limit: Size = 2**40
    feedback: bool = True
    """Report to a sender that asks. False never sends a packet."""
    spool_dir: Path | None = None
    """Where a receiver that writes to a device keeps working files. Unset, it is TMPDIR."""
