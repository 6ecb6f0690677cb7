"""Packets that this machine loses at a socket, on their way out and on their way in."""

import errno
import math
import os
import socket
import threading
from time import monotonic

from fecstream.net.paths.monitor import Outage
from fecstream.net.system import options
from fecstream.values import Address
from fecstream.wording import name_options

_QUIET_SECONDS = 3.0  # refusals closer together than this are one outage
_CAUSES = {
    errno.EPERM: "this machine's firewall drops them",
    errno.ENOBUFS: "a queue on this machine drops them, so lower the `rate`",
}


class Refusals:
    """Counts packets that the system would not send, and says when that begins and ends."""

    def __init__(self) -> None:
        self.count = 0
        self.outage = Outage()
        self._count_before, self._latest = 0, -math.inf

    def add(self, lost: int, fault: int, to: Address) -> None:
        self.count += lost
        self._latest = monotonic()
        cause = name_options(_CAUSES[fault]) if fault in _CAUSES else os.strerror(fault)
        self.outage.begin(f"packets to {to} are being lost: {cause}")

    def note_success(self, to: Address) -> None:
        if monotonic() - self._latest > _QUIET_SECONDS:
            lost, self._count_before = self.count - self._count_before, self.count
            self.outage.end(f"packets to {to} are leaving again, after {lost:,} were lost")


class DropEstimate:
    """The kernel counts a coalesced run as one drop. This takes it to be like those received."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._drops = self._records = self._packets = 0
        self._packets_per_record = 1.0
        self._estimate = 0.0

    def update(self, sockets: list[socket.socket], records: int, packets: int) -> int:
        with self._lock:
            if records > self._records:
                mean = (packets - self._packets) / (records - self._records)
                self._packets_per_record = max(mean, 1.0)
                self._records, self._packets = records, packets
            drops = sum(options.count_drops(sock) or 0 for sock in sockets)
            # A count that has fallen is a new socket's, or a closed one's.
            self._estimate += max(0, drops - self._drops) * self._packets_per_record
            self._drops = drops
            return round(self._estimate)
