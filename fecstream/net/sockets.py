"""A non-blocking UDP socket that sends and receives batches."""

import contextlib
import errno
import logging
import math
import os
import selectors
import socket
import threading
import time
from typing import Self

import numpy as np

from fecstream.errors import ClosedError, NetworkError
from fecstream.net import opening
from fecstream.net.addresses import from_tuple
from fecstream.net.ring import Arrival, Ring, commit, reserve
from fecstream.net.system import linux, options
from fecstream.net.system.portable import BATCH_BYTES, PortableBackend, Selector
from fecstream.packets import Packets
from fecstream.values import Address

log = logging.getLogger(__name__)

_QUIET_SECONDS = 10.0  # link faults closer together than this are one outage, and one log line
_LONGEST_WAIT_FOR_ROOM = 0.05
_RECEIVE_RING_BYTES = 4 * BATCH_BYTES  # the last batch, this one, and their part-filled chunks

_this_thread = threading.local()


class UdpSocket:
    """Made by `listen` or `towards`, which may block to look a name up.

    One thread may send while another receives. `fragment=True` lets the system split a packet
    that is larger than the path's MTU, for carrying other programs' traffic.
    """

    peer: Address
    """Where a socket from `towards` sends, as resolved."""

    def __init__(self, sock: socket.socket, *, fragment: bool) -> None:
        if not fragment:
            options.forbid_fragments(sock)
        self.address = from_tuple(sock.getsockname())
        self.send_errors = 0
        """Packets lost to link faults: no route, no buffers, a filter."""
        self._socket, self._family = sock, int(sock.family)
        self._backend = _choose_backend(sock)
        self._fragment = fragment
        self._last_fault = -math.inf
        self._drops = _DropEstimate()

    @classmethod
    def listen(
        cls,
        address: Address,
        *,
        interface: str | None = None,
        source: str | None = None,
        fragment: bool = False,
    ) -> Self:
        """Bind to `address`. A multicast group is joined, for `source` alone if that is given."""
        return cls(opening.open_listening(address, interface, source), fragment=fragment)

    @classmethod
    def towards(
        cls, address: Address, *, interface: str | None = None, ttl: int = 1, fragment: bool = False
    ) -> Self:
        """An unconnected socket for sending to `address`. `ttl` applies to multicast only."""
        sock, peer = opening.open_towards(address, interface, ttl)
        self = cls(sock, fragment=fragment)
        self.peer = peer
        return self

    @property
    def receive_buffer(self) -> int:
        """The bytes that the system granted; on Linux, at most `net.core.rmem_max`."""
        return options.receive_buffer(self._socket)

    @property
    def kernel_drops(self) -> int:
        """Packets that found the receive buffer full. Only Linux tells."""
        return self._drops.update(self._socket, *self._backend.tally.tolist())

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, packets: Packets, to: Address) -> int:
        """Send without blocking. Returns the count consumed: all, unless the buffer is full."""
        self._check_open()
        consumed = 0
        while True:
            sent = self._backend.send(packets[consumed:] if consumed else packets, to)
            consumed += sent.consumed
            if sent.lost:
                self._note_fault(sent.lost, sent.fault, to)
            if sent.stopped_by != errno.EMSGSIZE:
                return consumed
            if not self._fragment:
                raise NetworkError(
                    f"a packet of {packets.lengths[consumed]} bytes does not fit the MTU "
                    f"of the path to {to}: lower packet_size"
                )
            self._note_fault(1, errno.EMSGSIZE, to)
            consumed += 1

    def wait_for_room(self) -> None:
        """Block until the send buffer has room, but only briefly."""
        with Selector() as selector:
            selector.register(self._socket, selectors.EVENT_WRITE)
            selector.select(_LONGEST_WAIT_FOR_ROOM)

    def drain(self, ring: Ring, wakeup: socket.socket) -> None:
        """Receive into `ring` until it says to stop. Bytes on `wakeup` wake either side."""
        self._backend.drain(ring, wakeup)

    def receive(self) -> list[Arrival]:
        """One batch of what has arrived, without blocking.

        It is valid until this thread next calls `receive` on any socket, as they share a buffer.
        """
        self._check_open()
        try:
            ring: Ring = _this_thread.ring
        except AttributeError:
            ring = _this_thread.ring = Ring(_RECEIVE_RING_BYTES)
        self._backend.receive(ring)
        return ring.take(_RECEIVE_RING_BYTES)

    def close(self) -> None:
        """Close the socket, after any reader of it. Its counters can still be read."""
        self._drops.update(self._socket, *self._backend.tally.tolist())
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._socket.fileno() < 0:
            raise ClosedError("the socket is closed")

    def _note_fault(self, lost: int, fault: int, to: Address) -> None:
        self.send_errors += lost
        now = time.monotonic()
        if now - self._last_fault > _QUIET_SECONDS:
            log.warning("packets to %s are being lost: %s", to, os.strerror(fault))
        self._last_fault = now


class _DropEstimate:
    """The kernel counts a coalesced run as one drop. This takes it to be like those received."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._drops = self._records = self._packets = 0
        self._packets_per_record = 1.0
        self._estimate = 0.0

    def update(self, sock: socket.socket, records: int, packets: int) -> int:
        with self._lock:
            if records > self._records:
                mean = (packets - self._packets) / (records - self._records)
                self._packets_per_record = max(mean, 1.0)
                self._records, self._packets = records, packets
            if (drops := options.count_drops(sock)) is not None:
                self._estimate += (drops - self._drops) % 2**32 * self._packets_per_record
                self._drops = drops
            return round(self._estimate)


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that no packet waits for that."""
    ring = Ring(0)
    commit(ring.words, np.zeros(2, np.int64), reserve(ring.words), 0, 0)
    ring.ask_to_be_woken()
    ring.take(0)
    if _may_use_linux():
        linux.warm_up()


def _may_use_linux() -> bool:
    return linux.SUPPORTED and os.environ.get("FECSTREAM_PORTABLE", "") in ("", "0")


def _choose_backend(sock: socket.socket) -> linux.LinuxBackend | PortableBackend:
    if _may_use_linux():
        with contextlib.suppress(OSError):
            return linux.LinuxBackend(sock)
    return PortableBackend(sock)
