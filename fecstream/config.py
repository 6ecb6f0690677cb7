"""The options that all senders share, and those that all receivers do."""

from typing import Annotated

from pydantic import Field, PlainValidator

from fecstream.keys import Key, parse_key
from fecstream.settings import Settings, Size
from fecstream.wire.header import MAX_PACKET_SIZE, MIN_PACKET_SIZE
from fecstream.wire.protection import Protection

OptionalKey = Annotated[Key | None, PlainValidator(parse_key), Field(exclude=True)]


class Sending(Protection):
    """What stream and file senders have in common."""

    packet_size: Annotated[Size, Field(ge=MIN_PACKET_SIZE, le=MAX_PACKET_SIZE)] = 1400
    interface: str | None = None
    ttl: Annotated[int, Field(ge=0, le=255)] = 1
    key: OptionalKey = None
    wait_for_network: bool = False
    """At the start, wait for a name or an interface that is not there yet."""

    @property
    def is_packet_size_required(self) -> bool:
        """If so, a path that never carried it is an error. Otherwise packets shrink to fit."""
        return "packet_size" in self.model_fields_set


class Listening(Settings):
    """What stream and file receivers have in common."""

    interface: str | None = None
    source: str | None = None
    key: OptionalKey = None
    wait_for_network: bool = False
    """At the start, wait for a name, an address or an interface that is not there yet."""
