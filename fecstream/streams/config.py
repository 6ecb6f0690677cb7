"""Settings of stream senders and receivers."""

import math
from typing import Annotated

from pydantic import Field

from fecstream.config import Listening, Sending
from fecstream.settings import Duration, Rate, Size
from fecstream.wire.header import MAX_BLOCK_SYMBOLS


class SenderConfig(Sending):
    """The options of `open_sender`."""

    rate: Rate = math.inf
    block_size: Annotated[int, Field(ge=1, le=MAX_BLOCK_SYMBOLS)] = 1024
    max_delay: Duration = 0.02


class ReceiverConfig(Listening):
    """The options of `open_receiver`."""

    ordered: bool = True
    max_wait: Duration = 0.2
    once: bool = False
    memory_limit: Annotated[Size, Field(ge=2**16)] = 256 * 2**20
