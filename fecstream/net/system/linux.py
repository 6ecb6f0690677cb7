"""Moving packets on Linux 5.0 and later: segmented sends, coalesced receives, compiled loops."""

import errno
import functools
import logging
import math
import os
import socket
import struct
import sys
from time import monotonic

import numpy as np

from fecstream.net.addresses import ReplyAddress, pack, to_tuple
from fecstream.net.ring import STOP, Ring
from fecstream.net.system import options, syscalls
from fecstream.net.system.portable import BATCH_BYTES, BATCH_RECORDS, Sent
from fecstream.packets import Bytes, Packets
from fecstream.values import Address

log = logging.getLogger(__name__)

SUPPORTED = sys.platform == "linux" and sys.maxsize > 2**32 and sys.byteorder == "little"

_UNSEGMENTED_SECONDS = 10.0  # after segmenting has failed; routes and rules change
_LONGEST_NAP = 500  # microseconds
_NAP_SPEED = 5000  # bytes a microsecond; so 10 Gbit/s fills a quarter of the buffer in a nap


class LinuxBackend:
    """Does what `PortableBackend` does. Making one raises `OSError` on an older kernel."""

    def __init__(self, sockets: list[socket.socket]) -> None:
        for sock in sockets:
            self.prepare(sock)
        self._descriptors = np.array([sock.fileno() for sock in sockets], np.int64)
        self._largest_segment, self._limited_until = 0, -math.inf
        self._nap = min(options.receive_buffer(sockets[0]) // _NAP_SPEED, _LONGEST_NAP)
        self.tally = np.zeros(2, np.int64)

    def prepare(self, sock: socket.socket) -> None:
        sock.setsockopt(syscalls.SOL_UDP, syscalls.UDP_GRO, 1)

    def send(self, sock: socket.socket, packets: Packets, to: Address, segment: bool) -> Sent:
        if not segment:
            return _send(sock, packets, to, 0)
        is_limited = monotonic() < self._limited_until
        largest = self._largest_segment if is_limited else syscalls.LARGEST_PAYLOAD
        sent = _send(sock, packets, to, largest)
        if sent.stopped_by in (0, errno.EAGAIN):
            return sent

        # Either segmenting is at fault or the packet is: a plain send tells which.
        rest = _send(sock, packets[sent.consumed :], to, 0)
        if rest.consumed > rest.lost:
            too_long = sent.stopped_by == errno.EMSGSIZE  # and so it has to go in fragments
            self._largest_segment = int(packets.lengths[sent.consumed]) - 1 if too_long else 0
            self._limited_until = monotonic() + _UNSEGMENTED_SECONDS
            log.debug("a segmented send to %s failed: %s", to, os.strerror(sent.stopped_by))
        consumed, lost = sent.consumed + rest.consumed, sent.lost + rest.lost
        return Sent(consumed, lost, rest.fault or sent.fault, rest.stopped_by)

    def receive(self, ring: Ring) -> None:
        share = len(self._descriptors)
        for fd in self._descriptors.tolist():
            limits = BATCH_RECORDS // share, BATCH_BYTES // share
            syscalls.receive_records(fd, ring.words, self.tally, *limits, -1)

    def drain(self, ring: Ring, wakeup: socket.socket) -> None:
        limits, nap = (BATCH_RECORDS, BATCH_BYTES), self._nap
        syscalls.drain(self._descriptors, ring.words, self.tally, *limits, wakeup.fileno(), nap)


def warm_up() -> None:
    """Call each kernel with nothing to do."""
    ring, nothing = Ring(0), Packets.of([])
    ring.words[STOP] = 1
    data, integers = nothing.data, nothing.starts
    syscalls.send_packets(-1, data, data, integers, integers, 0)
    syscalls.receive_records(-1, ring.words, integers, 0, 0, -1)
    syscalls.drain(integers, ring.words, integers, 0, 0, -1, 0)


def _send(sock: socket.socket, packets: Packets, to: Address, largest_segment: int) -> Sent:
    target = _target(to, to.contacted if isinstance(to, ReplyAddress) else b"", sock.family)
    arrays = packets.data, packets.starts, packets.lengths
    return Sent(*syscalls.send_packets(sock.fileno(), target, *arrays, largest_segment))


@functools.lru_cache(4096)
def _target(address: Address, contacted: bytes, family: int) -> Bytes:
    """A sockaddr, and behind it the control message that names where to leave from, if any."""
    target = bytearray(pack(to_tuple(address, family)))
    if contacted:
        level, kind, data = options.leaving_from(contacted)
        target += struct.pack("=Qii", 16 + len(data), level, kind) + data + bytes(-len(data) % 8)
    return np.frombuffer(target, np.uint8)
