"""A non-blocking UDP socket that sends and receives batches."""

import contextlib
import errno
import os
import selectors
import socket
import threading
from typing import Self

import numpy as np

from fecstream.errors import ArgumentError, ClosedError, NetworkError
from fecstream.net.addresses import to_tuple
from fecstream.net.losses import DropEstimate, Refusals
from fecstream.net.paths.binding import Binding
from fecstream.net.paths.endpoints import Endpoint
from fecstream.net.paths.mtu import PathLimits
from fecstream.net.paths.opening import open_listening, open_towards
from fecstream.net.ring import Arrival, Ring, commit, reserve
from fecstream.net.system import linux, options
from fecstream.net.system.portable import BATCH_BYTES, PortableBackend, Selector, Sent
from fecstream.packets import Packets
from fecstream.values import Address
from fecstream.wording import name_options

_LONGEST_WAIT_FOR_ROOM = 0.05
_RECEIVE_RING_BYTES = 4 * BATCH_BYTES  # the last batch, this one, and their part-filled chunks

_this_thread = threading.local()


class UdpSocket:
    """Made by `listen` or `towards`, which may block to look a name up.

    It follows its name and its interface as they change. One thread may send while another
    receives. `fragment=True` lets the system split a packet that is larger than the path's MTU,
    for carrying other programs' traffic.
    """

    def __init__(self, binding: Binding, *, fragment: bool) -> None:
        self.limits: PathLimits | None = None
        """Set by `fit_packets`."""
        self._binding, self._sockets = binding, binding.sockets
        self._socket, self._family = self._sockets[0], int(self._sockets[0].family)
        self._backend = _choose_backend(self._sockets)
        self._fragment = fragment
        self._refusals, self._drops = Refusals(), DropEstimate()
        for sock in self._sockets:
            self._prepare(sock)
        binding.follow(self._prepare)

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
        endpoint = Endpoint(address, interface, source)
        binding = Binding(endpoint, lambda at, port: open_listening(endpoint, at, port))
        return cls(binding, fragment=fragment)

    @classmethod
    def towards(
        cls, address: Address, *, interface: str | None = None, ttl: int = 1, fragment: bool = False
    ) -> Self:
        """An unconnected socket for sending to `address`. `ttl` applies to multicast only."""
        if not address.host or not address.port:
            raise ArgumentError(f"cannot send to {address}: name both a host and a port")
        if not 0 <= ttl <= 255:
            raise ArgumentError(name_options(f"`ttl` {ttl} is not between 0 and 255"))
        endpoint = Endpoint(address, interface)
        binding = Binding(endpoint, lambda at, _: open_towards(endpoint, at, ttl))
        return cls(binding, fragment=fragment)

    @property
    def address(self) -> Address:
        """As bound."""
        return self._binding.address

    @property
    def peer(self) -> Address:
        """Where a socket from `towards` sends, as last resolved."""
        return self._binding.peer

    @property
    def send_errors(self) -> int:
        """Packets that this machine has refused: no route, a full queue, a filter."""
        return self._refusals.count

    @property
    def receive_buffer(self) -> int:
        """The bytes that the system granted; on Linux, at most `net.core.rmem_max`."""
        return options.receive_buffer(self._socket)

    @property
    def kernel_drops(self) -> int:
        """Packets that found the receive buffer full. Only Linux tells."""
        return self._drops.update(self._sockets, *self._backend.tally.tolist())

    def fileno(self) -> int:
        return self._socket.fileno()

    def fit_packets(self, packet_size: int, *, is_required: bool = False) -> None:
        """From now on `limits` says what fits each path, and what does not goes in fragments."""
        self.limits = PathLimits(self._largest_payload, packet_size, is_required)

    def send(self, packets: Packets, to: Address, segment: bool = True) -> int:
        """Send without blocking. Returns the count consumed: all, unless the buffer is full.

        With `segment`, runs of packets pass through this machine as one, which is much cheaper.
        """
        self._check_open()
        consumed, sock = 0, self._socket_for(to)
        while True:
            rest = packets[consumed:] if consumed else packets
            sent = self._count(self._backend.send(sock, rest, to, segment), to)
            consumed += sent.consumed
            if sent.stopped_by == errno.EMSGSIZE and not self._fragment:
                sent = self._count(self._send_in_fragments(sock, packets[consumed:], to), to)
                consumed += sent.consumed
            if sent.stopped_by != errno.EMSGSIZE:
                return consumed
            self._refusals.add(1, errno.EMSGSIZE, to)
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
        self._drops.update(self._sockets, *self._backend.tally.tolist())
        self._binding.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._socket.fileno() < 0:
            raise ClosedError("the socket is closed")

    def _prepare(self, sock: socket.socket) -> None:
        self._backend.prepare(sock)
        if not self._fragment:
            options.forbid_fragments(sock)
            options.ask_for_errors(sock)

    def _socket_for(self, to: Address) -> socket.socket:
        return self._sockets[-1] if ":" in to.host else self._socket

    def _largest_payload(self, to: Address) -> int | None:
        sock = self._socket_for(to)
        return options.largest_payload(sock, to_tuple(to, sock.family))

    def _send_in_fragments(self, sock: socket.socket, packets: Packets, to: Address) -> Sent:
        length = int(packets.lengths[0])
        if not (self.limits and self.limits.excuses(length, to)):
            raise NetworkError(
                f"a packet of {length} bytes does not fit the MTU of the path to {to}: "
                + name_options("lower `packet_size`")
            )
        options.forbid_fragments(sock, False)
        try:
            return self._backend.send(sock, packets, to, False)
        finally:
            options.forbid_fragments(sock)

    def _count(self, sent: Sent, to: Address) -> Sent:
        if sent.lost:
            self._refusals.add(sent.lost, sent.fault, to)
        elif self._refusals.outage.is_on and sent.consumed:
            self._refusals.note_success(to)
        return sent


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


def _choose_backend(sockets: list[socket.socket]) -> linux.LinuxBackend | PortableBackend:
    if _may_use_linux():
        with contextlib.suppress(OSError):
            return linux.LinuxBackend(sockets)
    return PortableBackend(sockets)
