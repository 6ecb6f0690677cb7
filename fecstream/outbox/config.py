"""Settings of an outbox."""

from pathlib import Path
from typing import Self

from pydantic import model_validator

from fecstream.files.config import SendFilesConfig
from fecstream.settings import conflict


class OutboxConfig(SendFilesConfig):
    """The options of `open_outbox`."""

    move_to: Path | None = None
    """The folder that each file moves to once it is sent, or with feedback confirmed."""
    record: Path | None = None
    """The file that remembers what was sent. Unset, it is in the user's state folder."""
    poll: bool = False
    """Do not rely on the system's events."""

    @model_validator(mode="after")
    def _check_for_outbox(self) -> Self:
        if self.loop:
            raise conflict("`loop` would keep an outbox from its next files: give `passes`")
        if "name" in self.model_fields_set:
            raise conflict("an outbox's files keep their own names: drop `name`")
        return self
