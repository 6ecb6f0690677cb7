"""The end of a tunnel that stands next to the service."""

import asyncio
import ipaddress
import logging
from dataclasses import dataclass, field
from time import monotonic

from fecstream.core import Lane
from fecstream.errors import NetworkError
from fecstream.net import UdpSocket
from fecstream.net.driver import Driver
from fecstream.net.threads import Workers
from fecstream.startup import listening
from fecstream.streams.events import End, Output
from fecstream.streams.receiving.core import RING_SIZE, StreamReceiver
from fecstream.tunnel.common import (
    LABEL,
    TO_CLIENT,
    TO_SERVER,
    OnListening,
    OutgoingStream,
    TunnelConfig,
    TunnelStats,
    by_flow,
    deliver,
    refuse_flow,
    run_together,
)
from fecstream.values import Address

log = logging.getLogger(__name__)


async def run_server(
    listen: Address, to: Address, config: TunnelConfig, stats: TunnelStats, ready: OnListening
) -> None:
    """Hand what clients send to `listen` on to `to`, and replies back, until cancelled."""
    async with listening(listen, config.receiving) as (link, workers):
        with await workers.run(Lane.NETWORK, lambda: UdpSocket.towards(to)) as probe:
            target = probe.peer  # resolved once, so that no flow waits for DNS
        host = link.address.host.partition("%")[0]
        if config.key is None and not (host and ipaddress.ip_address(host).is_loopback):
            log.warning("with no key, anyone who can reach %s can use this tunnel", link.address)
        receiver = config.new_receiver()
        server = _Server(link, target, receiver, workers, config, stats)
        incoming = Driver(receiver, link, workers, ring_size=RING_SIZE, on_events=server.forward)
        try:
            ready(link.address)
            await run_together(incoming.run(), server.sweep())
        finally:
            incoming.close()
            stats.note(receiver.stats)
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
    replies: OutgoingStream | None = None  # nothing travels back until the service replies
    has_failed: bool = False


class _Server:
    def __init__(
        self,
        link: UdpSocket,
        target: Address,
        receiver: StreamReceiver,
        workers: Workers,
        config: TunnelConfig,
        stats: TunnelStats,
    ) -> None:
        self._link, self._target, self._receiver = link, target, receiver
        self._workers, self._config, self._stats = workers, config, stats
        self._loop = asyncio.get_running_loop()
        self._clients: dict[int, _Client] = {}

    def forward(self, events: list[Output]) -> None:
        for session, number, datagrams in by_flow(events, TO_SERVER, self._stats):
            if flow := self._flow(session, number):
                flow.last_used = monotonic()
                deliver(flow.socket, datagrams, self._target, self._stats)
            else:
                refuse_flow(datagrams, self._config, self._stats)
        for event in events:
            if type(event) is End and event.clean:
                self._close_flows(event.sender, used_before=monotonic() + 1)

    async def sweep(self) -> None:
        while True:
            await asyncio.sleep(self._config.sweep_interval)
            for session, client in list(self._clients.items()):
                client.origin = self._receiver.origin_of(session) or client.origin
                self._close_flows(session, used_before=monotonic() - self._config.flow_timeout)

    async def close(self) -> None:
        try:
            streams = [client.replies for client in self._clients.values() if client.replies]
            await asyncio.gather(*(stream.end() for stream in streams))
        finally:
            for session in list(self._clients):
                self._close_flows(session, used_before=monotonic() + 1)

    def _flow(self, session: int, number: int) -> _Flow | None:
        client = self._clients.get(session) or _Client(Address("", 0))
        client.origin = self._receiver.origin_of(session) or client.origin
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
            if client.replies is None or client.replies.driver.failure:
                client.replies = OutgoingStream(
                    self._link, client.origin, self._workers, self._config, self._stats
                )
            client.replies.driver.peer = client.origin
            flow.last_used = monotonic()
            client.replies.send(flow.label, datagrams)
            if client.replies.driver.failure:  # a small MTU must not end the others' tunnels
                self._stats.refused += len(datagrams)
                if not client.has_failed:
                    log.warning("replies are being lost: %s", client.replies.driver.failure)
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
            if client.replies:
                client.replies.driver.close()
