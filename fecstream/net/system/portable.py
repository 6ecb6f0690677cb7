"""Moving packets with plain socket calls, one at a time. It works everywhere."""

import contextlib
import errno
import selectors
import socket
from typing import NamedTuple

import numpy as np

from fecstream.net.addresses import pack, to_tuple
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
from fecstream.packets import Packets
from fecstream.values import Address

# The bounds of one `receive`. A single `Ring.take` can list all that it brings.
BATCH_RECORDS = MOST_PACKETS // MOST_COALESCED
BATCH_BYTES = 1 << 20

# A selector that needs no descriptor of its own, and takes any descriptor's number where it can.
Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Sent(NamedTuple):
    """How a send went."""

    consumed: int
    lost: int  # of those consumed, to link faults
    fault: int  # the errno of the last link fault
    stopped_by: int  # EAGAIN or EMSGSIZE, if not all were consumed


class PortableBackend:
    """Sends and receives for one socket."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._family = sock.family
        self.tally = np.zeros(2, np.int64)

    def send(self, packets: Packets, to: Address) -> Sent:
        target, data = to_tuple(to, self._family), packets.data.data
        spans = zip(packets.starts.tolist(), packets.lengths.tolist(), strict=True)
        lost = fault = 0
        for index, (start, length) in enumerate(spans):
            try:
                self._socket.sendto(data[start : start + length], target)
            except BlockingIOError:
                return Sent(index, lost, fault, errno.EAGAIN)
            except OSError as error:
                if error.errno == errno.EMSGSIZE:
                    return Sent(index, lost, fault, errno.EMSGSIZE)
                lost, fault = lost + 1, error.errno or errno.EIO
        return Sent(len(packets), lost, fault, 0)

    def receive(self, ring: Ring, wakeup: socket.socket | None = None) -> None:
        """Move one batch into `ring`. If its reader asked to be woken, a byte goes to `wakeup`."""
        memory, size = memoryview(ring.memory), 0
        for _ in range(BATCH_RECORDS):
            at = reserve(ring.words)
            start = 8 * (at + PAYLOAD)
            try:
                length, origin = self._socket.recvfrom_into(memory[start:], LARGEST_RECORD)
            except ConnectionError:  # Windows reports here that an earlier send was refused
                continue
            except OSError:
                return
            memory[8 * (at + ORIGIN) : start] = pack(origin)
            if commit(ring.words, self.tally, at, length, length) and wakeup:
                with contextlib.suppress(OSError):
                    wakeup.send(b"!")
            size += length
            if size >= BATCH_BYTES:
                return

    def drain(self, ring: Ring, wakeup: socket.socket) -> None:
        """Receive until the ring says to stop. Input on `wakeup` ends a sleep."""
        with Selector() as selector:
            selector.register(self._socket, selectors.EVENT_READ)
            selector.register(wakeup, selectors.EVENT_READ)
            while not ring.words[STOP]:
                self.receive(ring, wakeup)
                selector.select()
