"""Settings of senders and receivers."""

import math
from typing import Annotated

from pydantic import Field, PlainValidator

from fecstream.keys import Key, parse_key
from fecstream.protocol.protection import Protection
from fecstream.protocol.wire import MAX_K, MAX_PACKET_SIZE, MIN_PACKET_SIZE
from fecstream.settings import Duration, Rate, Settings, Size

OptionalKey = Annotated[Key | None, PlainValidator(parse_key), Field(exclude=True)]


class Sending(Protection):
    """What stream and file senders have in common."""

    packet_size: Annotated[Size, Field(ge=MIN_PACKET_SIZE, le=MAX_PACKET_SIZE)] = 1400
    interface: str | None = None
    ttl: Annotated[int, Field(ge=0, le=255)] = 1
    key: OptionalKey = None


class Listening(Settings):
    """What stream and file receivers have in common."""

    interface: str | None = None
    source: str | None = None
    key: OptionalKey = None


class SenderConfig(Sending):
    """The options of `open_sender`."""

    rate: Rate = math.inf
    block_size: Annotated[int, Field(ge=1, le=MAX_K)] = 1024
    max_delay: Duration = 0.02


class ReceiverConfig(Listening):
    """The options of `open_receiver`."""

    ordered: bool = True
    max_wait: Duration = 0.2
    once: bool = False
    memory_limit: Annotated[Size, Field(ge=2**16)] = 256 * 2**20
