"""The end of a tunnel that applications send to."""

import asyncio
import contextlib
import secrets
from dataclasses import dataclass
from time import monotonic

from fecstream.net import Inbox, UdpSocket
from fecstream.startup import sending
from fecstream.streams.events import Output
from fecstream.streams.receiving.intake import Intake
from fecstream.streams.sending.outlet import Outlet
from fecstream.tunnel.common import (
    LABEL,
    TO_CLIENT,
    TO_SERVER,
    OnListening,
    TunnelConfig,
    TunnelStats,
    by_flow,
    enter,
    leave,
    refuse_flow,
    run_together,
    say_goodbye,
)
from fecstream.values import Address

_RING_SIZE = 16 * 2**20
_BYTES_PER_TURN = 2**19


async def run_client(
    listen: Address, to: Address, config: TunnelConfig, stats: TunnelStats, ready: OnListening
) -> None:
    """Carry what arrives at `listen` to the server at `to`, and replies back, until cancelled."""
    async with sending(to, config) as (link, worker):
        with (
            UdpSocket.listen(listen, fragment=True) as local,
            Inbox(local, _RING_SIZE) as inbox,
            contextlib.closing(Intake(link, config.receiving, worker)) as intake,
        ):
            outlet = Outlet(link, link.peer, config, worker)
            client = _Client(local, outlet, config, stats)
            ready(local.address)
            try:
                await run_together(client.forward(inbox), intake.run(client.reply), client.sweep())
            finally:
                stats.refused += inbox.overflows + local.kernel_drops
                stats.note(intake.stats)
                await say_goodbye([outlet])


@dataclass(slots=True)
class _Flow:
    origin: Address
    number: int
    last_used: float = 0.0


class _Client:
    def __init__(
        self, local: UdpSocket, outlet: Outlet, config: TunnelConfig, stats: TunnelStats
    ) -> None:
        self._local, self._outlet, self._config, self._stats = local, outlet, config, stats
        self._by_origin: dict[Address, _Flow] = {}
        self._by_number: dict[int, _Flow] = {}
        # From a random start, so that replies meant for an earlier client find no flow here.
        self._last_number = secrets.randbits(32)

    async def forward(self, inbox: Inbox) -> None:
        while True:
            await (asyncio.sleep(0) if inbox.backlog else inbox.ready())
            for origin, datagrams in inbox.take(_BYTES_PER_TURN):
                if flow := self._by_origin.get(origin) or self._open_flow(origin):
                    flow.last_used = monotonic()
                    enter(self._outlet, LABEL.pack(TO_SERVER, flow.number), datagrams, self._stats)
                else:
                    refuse_flow(datagrams, self._config, self._stats)
            if self._outlet.room <= 0:
                await self._outlet.drain()

    def reply(self, events: list[Output]) -> None:
        for _, number, datagrams in by_flow(events, TO_CLIENT, self._stats):
            if flow := self._by_number.get(number):
                flow.last_used = monotonic()
                leave(self._local, datagrams, flow.origin, self._stats)
            else:
                self._stats.refused += len(datagrams)

    async def sweep(self) -> None:
        while True:
            await asyncio.sleep(self._config.sweep_interval)
            if self._outlet.failure:
                raise self._outlet.failure
            for flow in list(self._by_number.values()):
                if monotonic() - flow.last_used > self._config.flow_timeout:
                    del self._by_number[flow.number], self._by_origin[flow.origin]
            self._stats.flows = len(self._by_number)

    def _open_flow(self, origin: Address) -> _Flow | None:
        if len(self._by_origin) >= self._config.max_flows:
            return None
        self._last_number = (self._last_number + 1) % 2**32
        flow = _Flow(origin, self._last_number)
        self._by_origin[origin] = self._by_number[flow.number] = flow
        self._stats.flows = len(self._by_number)
        return flow
