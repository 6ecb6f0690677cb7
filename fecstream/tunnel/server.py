"""The end of a tunnel that stands next to the service."""

import asyncio
import ipaddress
import logging
import math
from dataclasses import dataclass, field

from fecstream.errors import NetworkError
from fecstream.net import UdpSocket
from fecstream.net.driver import Driver, clock
from fecstream.net.paths.monitor import Outage
from fecstream.net.threads import Workers
from fecstream.startup import listening, opened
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
from fecstream.wire.header import Run

log = logging.getLogger(__name__)

_SHORTEST_SILENCE = 2.0  # four of an idle client's marks


async def run_server(
    listen: Address, to: Address, config: TunnelConfig, stats: TunnelStats, ready: OnListening
) -> None:
    """Hand what clients send to `listen` on to `to`, and replies back, until cancelled."""
    async with (
        # It sends nothing. It follows the service's name, so that no flow waits for a lookup.
        opened(lambda: UdpSocket.towards(to), config.wait_for_network) as (service, _),
        listening(listen, config.receiving) as (link, workers),
    ):
        link.fit_packets(config.packet_size)
        host = link.address.host.partition("%")[0]
        if config.key is None and not (host and ipaddress.ip_address(host).is_loopback):
            log.warning("with no key, anyone who can reach %s can use this tunnel", link.address)
        receiver = config.new_receiver()
        server = _Server(link, service, receiver, workers, config, stats)
        receiver.on_report = server.receive_report
        incoming = Driver(receiver, link, workers, ring_size=RING_SIZE, on_events=server.forward)
        try:
            ready(link.address)
            await run_together(incoming.run(), server.sweep())
        finally:
            with incoming:
                await server.close()


@dataclass(slots=True)
class _Flow:
    """Each has a socket of its own, so that the service can tell the flows apart."""

    socket: UdpSocket
    label: bytes
    last_used: float = 0.0


@dataclass(slots=True)
class _Client:
    session: int
    last_heard: float
    flows: dict[int, _Flow] = field(default_factory=dict)
    replies: OutgoingStream | None = None  # nothing travels back until the service replies


class _Server:
    def __init__(
        self,
        link: UdpSocket,
        service: UdpSocket,
        receiver: StreamReceiver,
        workers: Workers,
        config: TunnelConfig,
        stats: TunnelStats,
    ) -> None:
        self._link, self._service, self._receiver = link, service, receiver
        self._workers, self._config, self._stats = workers, config, stats
        self._loop = asyncio.get_running_loop()
        self._clients: dict[int, _Client] = {}
        self._replies: dict[int, OutgoingStream] = {}  # by their own sessions, which reports name
        self._target = service.peer
        self._shortage = Outage()

    def forward(self, events: list[Output]) -> None:
        for session, number, datagrams in by_flow(events, TO_SERVER, self._stats):
            if flow := self._flow(session, number):
                flow.last_used = clock()
                deliver(flow.socket, datagrams, self._target, self._stats)
            else:
                refuse_flow(datagrams, self._config, self._stats, self._shortage)
        for event in events:
            if type(event) is End and event.clean and event.sender in self._clients:
                self._close_flows(self._clients[event.sender])

    def receive_report(self, run: Run, origin: Address, now: float) -> None:
        if stream := self._replies.get(run.header.session):
            stream.receive_report(run, origin, now)

    async def sweep(self) -> None:
        timeout = self._config.flow_timeout
        while True:
            await asyncio.sleep(self._config.sweep_interval)
            self._stats.note(self._receiver.stats, self._replies.values())
            has_moved, self._target = self._target != self._service.peer, self._service.peer
            for client in list(self._clients.values()):
                self._locate(client)
                is_gone = clock() - client.last_heard > max(timeout, _SHORTEST_SILENCE)
                self._close_flows(client, math.inf if is_gone or has_moved else clock() - timeout)
            if self._stats.flows < self._config.max_flows:
                self._shortage.end("taking new flows again")

    async def close(self) -> None:
        try:
            await asyncio.gather(*(stream.end() for stream in self._replies.values()))
        finally:
            self._stats.note(self._receiver.stats, self._replies.values())
            for client in list(self._clients.values()):
                self._close_flows(client)

    def _locate(self, client: _Client) -> Address | None:
        """Aim its replies at where its newest packet came from. None while it is silent."""
        origin = self._receiver.origin_of(client.session)
        if origin:
            client.last_heard = self._receiver.last_heard(client.session) or client.last_heard
            if client.replies:
                client.replies.driver.peer = origin
        return origin

    def _flow(self, session: int, number: int) -> _Flow | None:
        client = self._clients.get(session) or _Client(session, clock())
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
        to = self._locate(client)
        for origin, datagrams in flow.socket.receive():
            if origin != self._target or to is None:
                self._stats.refused += len(datagrams)
                continue
            if client.replies is None or client.replies.driver.failure:
                self._close_replies(client)
                client.replies = OutgoingStream(
                    self._link, to, self._workers, self._config, self._stats
                )
                self._replies[client.replies.session] = client.replies
            flow.last_used = clock()
            client.replies.send(flow.label, datagrams)

    def _close_flows(self, client: _Client, used_before: float = math.inf) -> None:
        for number, flow in list(client.flows.items()):
            if flow.last_used < used_before:
                self._loop.remove_reader(flow.socket.fileno())
                flow.socket.close()
                del client.flows[number]
                self._stats.flows -= 1
        if not client.flows:
            del self._clients[client.session]
            self._close_replies(client)

    def _close_replies(self, client: _Client) -> None:
        if client.replies:
            self._replies.pop(client.replies.session).close()
