"""Data across lossy UDP, with no retransmission.

`open_sender` and `open_receiver` carry streams of messages; `send_files` and `receive_files`
broadcast files, and `open_outbox` whatever appears in a folder. `fecstream.codec` is the erasure
code alone, and `fecstream.emulation` a lossy link for tests.
"""

import importlib
import logging
from typing import TYPE_CHECKING

from fecstream.errors import ArgumentError, ClosedError, FecError, NetworkError
from fecstream.keys import Key
from fecstream.values import Address

logging.getLogger(__name__).addHandler(logging.NullHandler())

if TYPE_CHECKING:
    from fecstream.files.config import ReceiveFilesConfig, SendFilesConfig
    from fecstream.files.receiving.api import FileReceiver, open_file_receiver, receive_files
    from fecstream.files.reports import (
        MissingFile,
        OutboxNotice,
        Progress,
        ReceivedFile,
        ReceiveReport,
        ReceiverReport,
        SendReport,
        TransferError,
    )
    from fecstream.files.sending.api import send_files
    from fecstream.outbox.api import Outbox, open_outbox
    from fecstream.outbox.config import OutboxConfig
    from fecstream.outbox.reports import OutboxReport, OutboxStats
    from fecstream.streams.config import ReceiverConfig, SenderConfig
    from fecstream.streams.events import Datagram, End, Gap, ReceiverStats
    from fecstream.streams.receiving.api import Receiver, open_receiver
    from fecstream.streams.sending.api import Sender, open_sender
    from fecstream.streams.sending.core import SenderStats
    from fecstream.wire.counters import Drop, PacketStats
else:
    _HOMES = (
        "streams.events",
        "wire.counters",
        "streams.sending.api",
        "streams.receiving.api",
        "files.sending.api",
        "files.receiving.api",
        "files.reports",
        "outbox.api",
    )

    def __getattr__(name: str) -> object:
        """Import on first use: numba takes half a second, which `--help` cannot spare."""
        if name in ("codec", "emulation"):
            return importlib.import_module(f"fecstream.{name}")
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("fecstream")
        for home in _HOMES if name in __all__ else ():
            if hasattr(module := importlib.import_module(f"fecstream.{home}"), name):
                return globals().setdefault(name, getattr(module, name))
        raise AttributeError(f"module 'fecstream' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Address",
    "ArgumentError",
    "ClosedError",
    "Datagram",
    "Drop",
    "End",
    "FecError",
    "FileReceiver",
    "Gap",
    "Key",
    "MissingFile",
    "NetworkError",
    "Outbox",
    "OutboxConfig",
    "OutboxNotice",
    "OutboxReport",
    "OutboxStats",
    "PacketStats",
    "Progress",
    "ReceiveFilesConfig",
    "ReceiveReport",
    "ReceivedFile",
    "Receiver",
    "ReceiverConfig",
    "ReceiverReport",
    "ReceiverStats",
    "SendFilesConfig",
    "SendReport",
    "Sender",
    "SenderConfig",
    "SenderStats",
    "TransferError",
    "open_file_receiver",
    "open_outbox",
    "open_receiver",
    "open_sender",
    "receive_files",
    "send_files",
]
