"""How an outbox numbers its broadcasts, and the sign of life that repeats the latest number."""

import struct
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

from pydantic import Field

MAX_NUMBER = 2**63 - 2
SIGN_INTERVAL = 0.5

_SIGN_VERSION = 1
_SIGN = struct.Struct("<B8sQQQI")

_Count = Annotated[int, Field(ge=0, le=MAX_NUMBER)]


@dataclass(frozen=True, slots=True)
class Numbering:
    outbox: Annotated[str, Field(pattern="^[0-9a-f]{16}$")]
    first: _Count
    """Broadcasts from this one up to `number` were abandoned, and their files are sent again."""
    number: _Count
    revision: _Count
    """Orders the versions of a file. It grows even if the outbox's record is put back in time."""


class SignOfLife(NamedTuple):
    latest: Numbering
    """Of the last broadcast that was sent to its end. Its number is 0 if there is none."""
    outage: int
    """The seconds of silence to allow beyond the usual."""

    def encode(self) -> bytes:
        latest = self.latest
        counts = latest.first, latest.number, latest.revision
        return _SIGN.pack(_SIGN_VERSION, bytes.fromhex(latest.outbox), *counts, self.outage)

    @classmethod
    def decode(cls, body: bytes) -> Self | None:
        if len(body) < _SIGN.size:
            return None
        version, outbox, *counts, outage = _SIGN.unpack_from(body)
        if version != _SIGN_VERSION or max(counts) > MAX_NUMBER:
            return None
        return cls(Numbering(outbox.hex(), *counts), outage)
