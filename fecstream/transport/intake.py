"""Drives a `StreamReceiver` from the loop."""

import asyncio
import math
from collections.abc import Callable
from time import monotonic
from typing import NoReturn

from fecstream.packets import Packets
from fecstream.protocol.block import Block
from fecstream.protocol.counters import snapshot
from fecstream.protocol.stream.events import Output, ReceiverStats
from fecstream.protocol.stream.receiver import StreamReceiver
from fecstream.transport.config import ReceiverConfig
from fecstream.transport.overflows import count_overflows
from fecstream.transport.udp import Inbox, UdpSocket
from fecstream.transport.worker import Worker, is_light

_RING_SIZE = 32 * 2**20
_BYTES_PER_TURN = 2**19
_PACKETS_PER_STEP = 512
_LONGEST_TURN = 0.002
_TIMER_STEP = 0.002

Deliver = Callable[[list[Output]], None]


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
        self._loop = asyncio.get_running_loop()
        self._turn_ends = 0.0
        self._is_receiving = False
        self._timer: asyncio.TimerHandle | None = None

    @property
    def stats(self) -> ReceiverStats:
        count_overflows(self.core.stats, self._socket, self._inbox)
        return snapshot(self.core.stats)

    async def run(self, deliver: Deliver) -> NoReturn:
        try:
            while True:
                await (asyncio.sleep(0) if self._inbox.backlog else self._inbox.ready())
                self._is_receiving = True
                await self._receive(deliver)
                self._is_receiving = False
                if self._timer is None:
                    self._timer = self._loop.call_later(_TIMER_STEP, self._on_timer, deliver)
                elif monotonic() > (self.core.deadline or math.inf):  # starved by a busy link
                    self._tick(deliver)
        finally:
            if self._timer:
                self._timer.cancel()

    def close(self) -> None:
        self._inbox.close()

    def _on_timer(self, deliver: Deliver) -> None:
        if not self._is_receiving:
            self._tick(deliver)
        self._timer = None
        if (deadline := self.core.deadline) is not None:
            delay = max(_TIMER_STEP, deadline - monotonic())
            self._timer = self._loop.call_later(delay, self._on_timer, deliver)

    def _tick(self, deliver: Deliver) -> None:
        now = monotonic()
        count_overflows(self.core.stats, self._socket, self._inbox)
        if not self._inbox.backlog:  # or what we give up on might be waiting in there
            self.core.tick(now)
            deliver(self.core.take_events())

    async def _receive(self, deliver: Deliver) -> None:
        self._turn_ends = monotonic() + _LONGEST_TURN
        for origin, packets in self._inbox.take(_BYTES_PER_TURN):
            for step in _steps(packets):
                self.core.receive(step, monotonic(), origin)
                while decoding := self.core.next_decoding():
                    await self._hand_over(deliver)
                    await self._solve(decoding.block)
                    self.core.collect(decoding)
                await self._hand_over(deliver)

    async def _hand_over(self, deliver: Deliver) -> None:
        deliver(self.core.take_events())
        if monotonic() > self._turn_ends:
            await asyncio.sleep(0)
            self._turn_ends = monotonic() + _LONGEST_TURN

    async def _solve(self, block: Block) -> None:
        shape = block.shape
        if shape and is_light(shape.k, shape.repair, shape.symbol_size):
            block.solve()
        else:
            await self._worker.run(block.solve)


def _steps(packets: Packets) -> list[Packets]:
    """Small enough that even a flood of strangers' packets cannot hold the loop for long."""
    if len(packets) <= _PACKETS_PER_STEP:
        return [packets]
    return [
        packets[at : at + _PACKETS_PER_STEP] for at in range(0, len(packets), _PACKETS_PER_STEP)
    ]
