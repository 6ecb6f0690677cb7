"""The end of a tunnel that stands next to the service."""

import asyncio
import contextlib
import ipaddress
import logging
from dataclasses import dataclass, field
from time import monotonic

from fecstream.errors import NetworkError
from fecstream.net import UdpSocket
from fecstream.net.worker import Worker
from fecstream.startup import listening
from fecstream.streams.events import End, Output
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

log = logging.getLogger(__name__)


async def run_server(
    listen: Address, to: Address, config: TunnelConfig, stats: TunnelStats, ready: OnListening
) -> None:
    """Hand what clients send to `listen` on to `to`, and replies back, until cancelled."""
    async with listening(listen, config.receiving) as (link, worker):
        with await worker.run(lambda: UdpSocket.towards(to)) as probe:
            target = probe.peer  # resolved once, so that no flow waits for DNS
        host = link.address.host.partition("%")[0]
        if config.key is None and not (host and ipaddress.ip_address(host).is_loopback):
            log.warning("with no key, anyone who can reach %s can use this tunnel", link.address)
        with contextlib.closing(Intake(link, config.receiving, worker)) as intake:
            server = _Server(link, target, intake, worker, config, stats)
            ready(link.address)
            try:
                await run_together(intake.run(server.forward), server.sweep())
            finally:
                stats.note(intake.stats)
                await server.close()


@dataclass(slots=True)
class _Flow:
    """Each has a socket of its own, so that the service can tell the flows apart."""

    socket: UdpSocket
    label: bytes
    last_used: float = 0.0


@dataclass(slots=True)
class _Client:
    origin: Address
    flows: dict[int, _Flow] = field(default_factory=dict)
    outlet: Outlet | None = None  # nothing travels back until the service replies
    has_failed: bool = False


class _Server:
    def __init__(
        self,
        link: UdpSocket,
        target: Address,
        intake: Intake,
        worker: Worker,
        config: TunnelConfig,
        stats: TunnelStats,
    ) -> None:
        self._link, self._target, self._origins = link, target, intake.core.origins
        self._worker, self._config, self._stats = worker, config, stats
        self._loop = asyncio.get_running_loop()
        self._clients: dict[int, _Client] = {}

    def forward(self, events: list[Output]) -> None:
        for session, number, datagrams in by_flow(events, TO_SERVER, self._stats):
            if flow := self._flow(session, number):
                flow.last_used = monotonic()
                leave(flow.socket, datagrams, self._target, self._stats)
            else:
                refuse_flow(datagrams, self._config, self._stats)
        for event in events:
            if type(event) is End and event.clean:
                self._close_flows(event.sender, used_before=monotonic() + 1)

    async def sweep(self) -> None:
        while True:
            await asyncio.sleep(self._config.sweep_interval)
            for session, client in list(self._clients.items()):
                client.origin = self._origins.get(session, client.origin)
                self._close_flows(session, used_before=monotonic() - self._config.flow_timeout)

    async def close(self) -> None:
        try:
            await say_goodbye([each.outlet for each in self._clients.values() if each.outlet])
        finally:
            for session in list(self._clients):
                self._close_flows(session, used_before=monotonic() + 1)

    def _flow(self, session: int, number: int) -> _Flow | None:
        client = self._clients.get(session) or _Client(Address("", 0))
        client.origin = self._origins.get(session, client.origin)
        if number not in client.flows:
            if self._stats.flows >= self._config.max_flows:
                return None
            try:
                socket = UdpSocket.towards(self._target, ttl=self._config.ttl, fragment=True)
            except NetworkError:  # out of descriptors
                return None
            client.flows[number] = flow = _Flow(socket, LABEL.pack(TO_CLIENT, number))
            self._clients[session] = client
            self._stats.flows += 1
            self._loop.add_reader(socket.fileno(), self._reply, client, flow)
        return client.flows[number]

    def _reply(self, client: _Client, flow: _Flow) -> None:
        for origin, datagrams in flow.socket.receive():
            if origin != self._target or not client.origin.port:
                self._stats.refused += len(datagrams)
                continue
            if client.outlet is None or client.outlet.failure:
                client.outlet = Outlet(self._link, client.origin, self._config, self._worker)
            client.outlet.to = client.origin
            flow.last_used = monotonic()
            enter(client.outlet, flow.label, datagrams, self._stats)
            if client.outlet.failure:  # one client's small MTU must not end the others' tunnels
                self._stats.refused += len(datagrams)
                if not client.has_failed:
                    log.warning("replies are being lost: %s", client.outlet.failure)
                client.has_failed = True

    def _close_flows(self, session: int, used_before: float) -> None:
        if (client := self._clients.get(session)) is None:
            return
        for number, flow in list(client.flows.items()):
            if flow.last_used < used_before:
                self._loop.remove_reader(flow.socket.fileno())
                flow.socket.close()
                del client.flows[number]
                self._stats.flows -= 1
        if not client.flows:
            del self._clients[session]
            if client.outlet:
                client.outlet.stop()
