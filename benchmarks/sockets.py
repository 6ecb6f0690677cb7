"""The socket layer with no FEC above it. Benchmarks reach into `fecstream.net` only here."""

import asyncio
import contextlib
import math

from fecstream import Address
from fecstream.core import Core, Transmit
from fecstream.net.driver import Driver
from fecstream.net.reader import SocketReader
from fecstream.net.sockets import UdpSocket, warm_up
from fecstream.net.threads import Workers
from fecstream.packets import Packets

_RING_BYTES = 64 << 20
_BATCH_PACKETS = 460  # ten segmented sends


class Counter:
    """Listens at `address`, and counts the packets that arrive."""

    def __init__(self, address):
        warm_up()
        self._socket = UdpSocket.listen(Address(*address))
        self.address = self._socket.address
        self._arrived = asyncio.Event()
        self._reader = SocketReader(self._socket, _RING_BYTES, self._arrived.set)

    def take(self):
        """How many have come since the last call."""
        return sum(len(arrival.packets) for arrival in self._reader.take(_RING_BYTES))

    async def wait(self, seconds):
        """False if there is still nothing to take after `seconds`."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not self._reader.backlog and self._reader.sleep():
                    self._arrived.clear()
                    await self._arrived.wait()
        return bool(self._reader.backlog)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._reader.close()
        self._socket.close()


class Source:
    """Sends packets of zeros to `address`."""

    def __init__(self, address, packet_size):
        warm_up()
        self._socket = UdpSocket.towards(Address(*address))
        self._batch = Packets.of([bytes(packet_size)] * _BATCH_PACKETS)

    def send(self, count=_BATCH_PACKETS):
        """Returns how many the socket had room for. If not all, it has waited for more room."""
        sent = self._socket.send(self._batch[:count], self._socket.peer)
        if sent < count:
            self._socket.wait_for_room()
        return sent

    async def pace(self, rate):
        """Send at `rate` until cancelled, as the senders do."""
        core, socket = _Endless(self._batch, rate), self._socket
        async with Workers() as workers:
            with Driver(core, socket, workers, peer=socket.peer) as driver:
                await driver.until(lambda: False)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()


class _Endless(Core):
    rate = math.inf

    def __init__(self, batch, rate):
        super().__init__()
        self._batch, self.rate = batch, rate

    def poll_transmit(self, now, budget):
        return Transmit(self._batch[: max(1, budget // int(self._batch.lengths[0]))])
