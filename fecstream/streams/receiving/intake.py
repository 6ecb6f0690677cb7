"""Drives a `StreamReceiver` from the loop, with one task and one timer."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import NoReturn

from fecstream.net import UdpSocket, WatchedInbox
from fecstream.net.overflows import count_overflows
from fecstream.net.worker import Worker, is_light
from fecstream.packets import Packets
from fecstream.streams.config import ReceiverConfig
from fecstream.streams.events import Output, ReceiverStats
from fecstream.streams.gauge import Gauge
from fecstream.streams.receiving.core import StreamReceiver, Work
from fecstream.values import Address
from fecstream.wire.block import Block
from fecstream.wire.counters import snapshot

_RING_SIZE = 32 * 2**20
_BYTES_PER_TURN = 2**19
_PACKETS_PER_STEP = 512
_LONGEST_TURN = 0.001
_TIMER_STEP = 0.002
_FEW_PACKETS = 24  # in a batch: up to this many, Python is quicker than numpy and kernels
_QUIET_BURST = 512  # packets, with room for a block's repair

Deliver = Callable[[list[Output]], None]


class Intake:
    """Hands the events of a socket's streams to `deliver`, for as long as `run` runs."""

    _deliver: Deliver

    def __init__(self, socket: UdpSocket, config: ReceiverConfig, worker: Worker) -> None:
        self.core = StreamReceiver(
            monotonic(),
            key=config.key,
            ordered=config.ordered,
            max_wait=config.max_wait,
            memory_limit=config.memory_limit // 2,  # the rest is for messages not yet read
        )
        self._socket, self._worker = socket, worker
        self._inbox = WatchedInbox(socket, _RING_SIZE)
        self._loop = asyncio.get_running_loop()
        self._gauge = Gauge(_QUIET_BURST)
        self._turn_ends = 0.0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def stats(self) -> ReceiverStats:
        count_overflows(self.core.stats, self._socket, self._inbox)
        return snapshot(self.core.stats)

    async def run(self, deliver: Deliver) -> NoReturn:
        self._deliver = deliver
        try:
            while True:
                if self._inbox.backlog:
                    await asyncio.sleep(0)
                else:
                    is_quiet = self._gauge.is_quiet(self.core.stats.packets, monotonic())
                    await self._inbox.watch(self._hurry if is_quiet else None)
                self._turn_ends = monotonic() + _LONGEST_TURN
                if self._inbox.backlog:
                    await self._receive()
                await self._keep_time()
        finally:
            if self._timer:
                self._timer.cancel()

    def close(self) -> None:
        self._inbox.close()

    def _hurry(self, packets: list[bytes], origin: Address) -> int:
        """Deliver packets for as long as each is simply the next. Returns how many were."""
        if len(packets) > _FEW_PACKETS:
            return 0
        taken = self.core.receive_next(packets, monotonic(), origin)
        self._deliver(self.core.take_events())
        return taken

    async def _receive(self) -> None:
        for origin, packets in self._inbox.take(_BYTES_PER_TURN):
            if len(packets) <= _FEW_PACKETS and monotonic() < self._turn_ends:
                packets = packets[self._hurry(packets.to_list(), origin) :]
            for step in _steps(packets):
                await self._carry_out(self.core.receive(step, monotonic(), origin))

    async def _keep_time(self) -> None:
        deadline, now = self.core.deadline, monotonic()
        if deadline is not None and now >= deadline:
            count_overflows(self.core.stats, self._socket, self._inbox)
            if not self._inbox.backlog:  # or what we give up on might be waiting in there
                await self._carry_out(self.core.tick(now))
        if self._timer is None and (deadline := self.core.deadline) is not None:
            delay = max(_TIMER_STEP, deadline - monotonic())
            self._timer = self._loop.call_later(delay, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        self._inbox.nudge()

    async def _carry_out(self, work: Work) -> None:
        for block in work:
            if block or monotonic() > self._turn_ends:
                await self._hand_over()
            if block:
                await self._solve(block)
        await self._hand_over()

    async def _hand_over(self) -> None:
        self._deliver(self.core.take_events())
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
        return [packets] if len(packets) else []
    return [
        packets[at : at + _PACKETS_PER_STEP] for at in range(0, len(packets), _PACKETS_PER_STEP)
    ]
