"""Settings of file senders and receivers."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fecstream.config import Listening, Sending
from fecstream.settings import Duration, Rate, Size

DEFAULT_SILENCE = 30.0


class SendFilesConfig(Sending):
    """The options of `send_files`."""

    rate: Rate = 100e6
    passes: Annotated[int, Field(ge=1)] = 1
    loop: bool = False
    name: str = "stdin"
    """What a pipe's data is called at the receiver."""

    @model_validator(mode="after")
    def _one_count(self) -> Self:
        if self.loop and self.passes > 1:
            raise ValueError("give passes or loop, not both")
        return self


class ReceiveFilesConfig(Listening):
    """The options of `receive_files` and `open_file_receiver`."""

    timeout: Annotated[Duration, Field(gt=0)] | None = None
    """The longest silence. Unset, there is no limit before a broadcast, and 30 s within one."""
    overwrite: bool = False
    spool_limit: Size = 2**40
