"""Settings of stream senders and receivers."""

import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from fecstream.config import Listening, Sending
from fecstream.settings import Duration, Rate, Size, conflict
from fecstream.streams.format import MAX_LATENCY
from fecstream.wire.header import MAX_BLOCK_SYMBOLS


def _check_latency(seconds: float) -> float:
    if not 0.001 <= seconds <= MAX_LATENCY:
        hint = f": did you mean {seconds:g}ms?" if seconds > MAX_LATENCY else ""
        raise ValueError(f"{seconds:g} s is not between 1 ms and {MAX_LATENCY:g} s{hint}")
    return seconds


class SenderConfig(Sending):
    """The options of `open_sender`."""

    rate: Rate = math.inf
    block_size: Annotated[int, Field(ge=1, le=MAX_BLOCK_SYMBOLS)] = 1024
    max_delay: Duration = 0.02
    latency: Annotated[Duration, AfterValidator(_check_latency)] | None = None
    feedback: bool = False
    min_rate: Rate | None = None
    reliable: bool = False
    timeout: Annotated[Duration, Field(gt=0)] = 30.0

    @model_validator(mode="before")
    @classmethod
    def _reliable_implies_feedback(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {"feedback": True} | values if values.get("reliable") else values

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        for name in ("block_size", "max_delay", "reliable") if self.latency else ():
            if getattr(self, name) != SenderConfig.model_fields[name].default:
                raise conflict(f"give `latency` or `{name}`, not both")
        if not self.feedback and (self.min_rate or self.reliable):
            raise conflict(f"`{'min_rate' if self.min_rate else 'reliable'}` needs `feedback`")
        return self


class ReceiverConfig(Listening):
    """The options of `open_receiver`."""

    ordered: bool = True
    max_wait: Duration = 0.2
    once: bool = False
    memory_limit: Annotated[Size, Field(ge=2**16)] = 256 * 2**20
    feedback: bool = True
