"""Drives a `StreamReceiver` from the loop."""

import asyncio
import contextlib
from collections.abc import Callable
from time import monotonic
from typing import NoReturn

from fecstream.protocol.counters import Drop, PacketStats, drop
from fecstream.protocol.stream.events import Event
from fecstream.protocol.stream.receiver import StreamReceiver
from fecstream.transport.config import ReceiverConfig
from fecstream.transport.udp import Inbox, UdpSocket
from fecstream.transport.worker import Worker, is_light

_RING_SIZE = 32 * 2**20
_BYTES_PER_TURN = 2**19
_PACKETS_PER_STEP = 512
_LONGEST_TURN = 0.002


class Intake:
    """Hands the events of a socket's streams to `deliver`, for as long as `run` runs."""

    def __init__(self, socket: UdpSocket, config: ReceiverConfig, worker: Worker) -> None:
        self.core = StreamReceiver(
            monotonic(),
            key=config.key,
            ordered=config.ordered,
            max_wait=config.max_wait,
            memory_limit=config.memory_limit // 2,  # the rest is for messages not yet read
        )
        self._socket, self._worker = socket, worker
        self._inbox = Inbox(socket, _RING_SIZE)
        self._turn_ends = 0.0

    async def run(self, deliver: Callable[[list[Event]], None]) -> NoReturn:
        while True:
            await self._wait()
            self._turn_ends = monotonic() + _LONGEST_TURN
            for origin, packets in self._inbox.take(_BYTES_PER_TURN):
                for first in range(0, len(packets), _PACKETS_PER_STEP):
                    step = packets[first : first + _PACKETS_PER_STEP]
                    self.core.receive(step, monotonic(), origin)
                    await self._decode(deliver)
            now = monotonic()
            if not self._inbox.backlog:  # or what we give up on might be waiting in there
                self.core.tick(now)
                deliver(self.core.take_events())
            count_overflows(self.core.stats, self._socket, self._inbox)

    def close(self) -> None:
        self._inbox.close()

    async def _wait(self) -> None:
        if self._inbox.backlog:
            await asyncio.sleep(0)
            return
        deadline = self.core.deadline
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(deadline and max(0.001, deadline - monotonic())):
                await self._inbox.ready()

    async def _decode(self, deliver: Callable[[list[Event]], None]) -> None:
        """Solve each block that is ready, handing over what there is before each long step."""
        while True:
            decoding = self.core.next_decoding()
            deliver(self.core.take_events())
            if monotonic() > self._turn_ends:
                await asyncio.sleep(0)
                self._turn_ends = monotonic() + _LONGEST_TURN
            if decoding is None:
                return
            shape = decoding.block.shape
            if shape and is_light(shape.k, shape.repair, shape.symbol_size):
                decoding.block.solve()
            else:
                await self._worker.run(decoding.block.solve)
            self.core.collect(decoding)


def count_overflows(stats: PacketStats, socket: UdpSocket, inbox: Inbox) -> None:
    """Bring up to date the drops that happen before a state machine sees the packets."""
    drop(stats, Drop.KERNEL, socket.kernel_drops - stats.drops[Drop.KERNEL])
    drop(stats, Drop.RECEIVER_BEHIND, inbox.overflows - stats.drops[Drop.RECEIVER_BEHIND])
