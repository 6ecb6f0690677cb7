"""Moving packets on Linux 5.0 and later: segmented sends, coalesced receives, compiled loops."""

import errno
import functools
import logging
import os
import socket
import sys

import numpy as np

from fecstream.net.addresses import pack, to_tuple
from fecstream.net.ring import STOP, Ring
from fecstream.net.system import syscalls
from fecstream.net.system.portable import BATCH_BYTES, BATCH_RECORDS, Sent
from fecstream.packets import Bytes, Packets
from fecstream.values import Address

log = logging.getLogger(__name__)

SUPPORTED = sys.platform == "linux" and sys.maxsize > 2**32 and sys.byteorder == "little"


class LinuxBackend:
    """Does what `PortableBackend` does. Making one raises `OSError` on an older kernel."""

    def __init__(self, sock: socket.socket) -> None:
        sock.setsockopt(syscalls.SOL_UDP, syscalls.UDP_GRO, 1)
        self._socket = sock
        self._family = sock.family
        self._largest_segment = syscalls.LARGEST_PAYLOAD
        self.tally = np.zeros(2, np.int64)

    def send(self, packets: Packets, to: Address) -> Sent:
        sent = self._send(packets, to, self._largest_segment)
        if sent.stopped_by in (0, errno.EAGAIN):
            return sent

        # Either segmenting is at fault or the packet is: a plain send tells which.
        rest = self._send(packets[sent.consumed :], to, 0)
        if rest.consumed > rest.lost:
            too_long = sent.stopped_by == errno.EMSGSIZE  # and so it has to go in fragments
            self._largest_segment = int(packets.lengths[sent.consumed]) - 1 if too_long else 0
            log.debug("a segmented send to %s failed: %s", to, os.strerror(sent.stopped_by))
        consumed, lost = sent.consumed + rest.consumed, sent.lost + rest.lost
        return Sent(consumed, lost, rest.fault or sent.fault, rest.stopped_by)

    def receive(self, ring: Ring) -> None:
        fd = self._socket.fileno()
        syscalls.receive_records(fd, ring.words, self.tally, BATCH_RECORDS, BATCH_BYTES, -1)

    def drain(self, ring: Ring, wakeup: socket.socket) -> None:
        fd = self._socket.fileno()
        syscalls.drain(fd, ring.words, self.tally, BATCH_RECORDS, BATCH_BYTES, wakeup.fileno())

    def _send(self, packets: Packets, to: Address, largest_segment: int) -> Sent:
        fd, target = self._socket.fileno(), _sockaddr(to, self._family)
        arrays = packets.data, packets.starts, packets.lengths
        return Sent(*syscalls.send_packets(fd, target, *arrays, largest_segment))


def warm_up() -> None:
    """Call each kernel with nothing to do."""
    ring, nothing = Ring(0), Packets.of([])
    ring.words[STOP] = 1
    syscalls.send_packets(-1, nothing.data, nothing.data, nothing.starts, nothing.lengths, 0)
    syscalls.receive_records(-1, ring.words, nothing.starts, 0, 0, -1)
    syscalls.drain(-1, ring.words, nothing.starts, 0, 0, -1)


@functools.lru_cache(4096)
def _sockaddr(address: Address, family: int) -> Bytes:
    return np.frombuffer(bytearray(pack(to_tuple(address, family))), np.uint8)
