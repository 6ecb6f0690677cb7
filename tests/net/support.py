"""What tests on real sockets share."""

import contextlib
import os
import random
import select
import threading
import time
from socket import AF_INET, SOCK_DGRAM, SOL_SOCKET, fromfd

from fecstream.errors import NetworkError
from fecstream.net import UdpSocket
from fecstream.net.reader import SocketReader
from fecstream.packets import Packets
from fecstream.values import Address

ANY_PORT = Address("127.0.0.1", 0)
PATIENCE = 20.0  # seconds; only a failing test waits this long


def payloads(lengths, seed=0):
    generator = random.Random(seed)
    return [generator.randbytes(length) for length in lengths]


def collect(source, count):
    """Read at least `count` packets from a socket or a reader."""
    packets = []
    while len(packets) < count:
        if isinstance(source, SocketReader):
            until(lambda: source.backlog)
            ready, arrivals = True, source.take(1 << 20)
        else:
            ready, arrivals = select.select([source], [], [], PATIENCE)[0], source.receive()
        assert ready, f"only {len(packets)} of {count} packets came"
        for arrival in arrivals:
            packets += arrival.packets.to_list()
    return packets


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.001)


def resources():
    """This process's threads and descriptors. Those that other tests left may go at any time."""
    found = set(threading.enumerate())
    for descriptor in map(int, os.listdir("/dev/fd")):
        with contextlib.suppress(OSError):  # the listing's own
            found.add((descriptor, os.fstat(descriptor).st_ino))
    return found


def vacant_address():
    """Below the ports that the system hands out, so no other test gets it while it is closed."""
    for port in range(20_000 + os.getpid() % 1000 * 10, 32_768):
        with contextlib.suppress(NetworkError), UdpSocket.listen(Address("127.0.0.1", port)) as at:
            return at.address
    raise AssertionError("no port is free")


def send_all(socket, packets, to=None):
    batch = Packets.of(packets)
    while len(batch := batch[socket.send(batch, to or socket.peer) :]):
        socket.wait_for_room()


def set_option(socket, option, value):
    with fromfd(socket.fileno(), AF_INET, SOCK_DGRAM) as same:
        same.setsockopt(SOL_SOCKET, option, value)
