"""Moving packets with plain socket calls, one at a time. It works everywhere."""

import contextlib
import errno
import selectors
import socket
from typing import NamedTuple

import numpy as np

from fecstream.net.addresses import CONTACTED_SIZE, ReplyAddress, SocketAddress, pack, to_tuple
from fecstream.net.ring import (
    LARGEST_RECORD,
    MOST_COALESCED,
    MOST_PACKETS,
    ORIGIN,
    PAYLOAD,
    STOP,
    Ring,
    commit,
    reserve,
)
from fecstream.net.system import options
from fecstream.packets import Packets
from fecstream.values import Address

# The bounds of one `receive`. A single `Ring.take` can list all that it brings.
BATCH_RECORDS = MOST_PACKETS // MOST_COALESCED
BATCH_BYTES = 1 << 20

LONGEST_SLEEP_MS = 200  # a reader that sleeps on a socket cannot tell that it has been replaced
CONTROL_BYTES = 128

# A selector that needs no descriptor of its own, and takes any descriptor's number where it can.
Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Sent(NamedTuple):
    """How a send went."""

    consumed: int
    lost: int  # of those consumed, to link faults
    fault: int  # the errno of the last link fault
    stopped_by: int  # EAGAIN or EMSGSIZE, if not all were consumed


class PortableBackend:
    """Sends and receives for one endpoint's sockets."""

    def __init__(self, sockets: list[socket.socket]) -> None:
        self._sockets = sockets
        self.tally = np.zeros(2, np.int64)

    def prepare(self, sock: socket.socket) -> None:
        """Set the options that it needs on a socket."""

    def send(self, sock: socket.socket, packets: Packets, to: Address, segment: bool) -> Sent:
        target, data = to_tuple(to, sock.family), packets.data.data
        controls = [options.leaving_from(to.contacted)] if isinstance(to, ReplyAddress) else []
        spans = zip(packets.starts.tolist(), packets.lengths.tolist(), strict=True)
        lost = fault = 0
        for index, (start, length) in enumerate(spans):
            error = _send_one(sock, data[start : start + length], controls, target)
            if error in (errno.EAGAIN, errno.EMSGSIZE):
                return Sent(index, lost, fault, error)
            if error:
                lost, fault = lost + 1, error
        return Sent(len(packets), lost, fault, 0)

    def receive(self, ring: Ring, wakeup: socket.socket | None = None) -> None:
        """Move one batch into `ring`. If its reader asked to be woken, a byte goes to `wakeup`."""
        for sock in self._sockets:
            self._receive(sock, ring, wakeup)

    def drain(self, ring: Ring, wakeup: socket.socket) -> None:
        """Receive until the ring says to stop. Input on `wakeup` ends a sleep."""
        with Selector() as selector:
            for sock in *self._sockets, wakeup:
                selector.register(sock, selectors.EVENT_READ)
            while not ring.words[STOP]:
                self.receive(ring, wakeup)
                selector.select(LONGEST_SLEEP_MS / 1000)

    def _receive(self, sock: socket.socket, ring: Ring, wakeup: socket.socket | None) -> None:
        memory, size = memoryview(ring.memory), 0
        for count in range(BATCH_RECORDS // len(self._sockets)):
            at = reserve(ring.words)
            start = 8 * (at + PAYLOAD)
            try:
                length, origin = _receive_one(sock, memory[start : start + LARGEST_RECORD])
            except ConnectionError:  # an earlier send was refused
                continue
            except OSError:
                if not count:  # so errors may be what woke us
                    options.discard_errors(sock)
                return
            memory[8 * (at + ORIGIN) : start] = origin
            if commit(ring.words, self.tally, at, length, length) and wakeup:
                with contextlib.suppress(OSError):
                    wakeup.send(b"!")
            size += length
            if size >= BATCH_BYTES // len(self._sockets):
                return


def _send_one(
    sock: socket.socket, packet: memoryview, controls: list[options.Control], to: SocketAddress
) -> int:
    """Returns the errno. A first failure may be only the news of an earlier packet's fate."""
    for _ in range(2):
        try:
            sock.sendmsg([packet], controls, 0, to) if controls else sock.sendto(packet, to)
        except BlockingIOError:
            return errno.EAGAIN
        except OSError as error:
            fault = error.errno or errno.EIO
            if fault in (errno.ENOBUFS, errno.EPERM):
                break
            options.discard_errors(sock)
        else:
            return 0
    return fault


def _receive_one(sock: socket.socket, room: memoryview) -> tuple[int, bytes]:
    """Returns the length, and the origin and contacted address as a record holds them."""
    if not options.LINUX:
        length, origin = sock.recvfrom_into(room)
        return length, pack(origin) + bytes(CONTACTED_SIZE)
    length, controls, _, origin = sock.recvmsg_into([room], CONTROL_BYTES)
    return length, pack(origin) + options.contacted_address(controls)
