"""Settings of file senders and receivers."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from fecstream.config import Listening, Sending
from fecstream.settings import Duration, Rate, Size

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

    @model_validator(mode="after")
    def _one_count(self) -> Self:
        if self.loop and self.passes > 1:
            raise ValueError("give passes or loop, not both")
        if self.outage and self.rate == math.inf:
            raise ValueError("what an outage takes depends on the rate: give one other than max")
        return self


class ReceiveFilesConfig(Listening):
    """The options of `receive_files` and `open_file_receiver`."""

    timeout: Annotated[Duration, Field(gt=0)] | None = None
    """The longest silence. Unset, there is no limit before a broadcast, and 30 s within one,
    plus the outage that its sender has planned for."""
    overwrite: bool = False
    spool_limit: Size = 2**40
