"""What tests on real sockets share."""

import os
import random
import select
import threading
import time
from socket import AF_INET, SOCK_DGRAM, SOL_SOCKET, fromfd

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
    """The counts of this process's descriptors and of fecstream's threads."""
    threads = [thread for thread in threading.enumerate() if thread.name.startswith("fecstream")]
    return len(os.listdir("/dev/fd")), len(threads)


def send_all(socket, packets, to=None):
    batch = Packets.of(packets)
    while len(batch := batch[socket.send(batch, to or socket.peer) :]):
        socket.wait_for_room()


def set_option(socket, option, value):
    with fromfd(socket.fileno(), AF_INET, SOCK_DGRAM) as same:
        same.setsockopt(SOL_SOCKET, option, value)
