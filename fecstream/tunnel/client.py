"""The end of a tunnel that applications send to."""

import asyncio
import functools
import logging
import secrets
from dataclasses import dataclass
from time import monotonic

from fecstream.net import UdpSocket
from fecstream.net.driver import Driver
from fecstream.net.paths.monitor import Outage
from fecstream.net.reader import SocketReader
from fecstream.net.waker import Waker
from fecstream.rates import RateMeter
from fecstream.startup import opened, sending
from fecstream.streams.events import Output, ReceiverStats
from fecstream.streams.receiving.core import RING_SIZE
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
from fecstream.warming import EVERYTHING

log = logging.getLogger(__name__)

_LOCAL_RING_SIZE = 16 * 2**20
_BYTES_PER_TURN = 2**19
_BUSY_DATAGRAMS, _BUSY_SECONDS = 400, 0.02
_GATHERING = 0.002  # when it is that busy, since each batch costs as much as dozens of datagrams
_OVERFLOW_ADVICE = (
    "dropping datagrams that reach %s faster than they can be read: send smaller bursts, "
    "or raise the socket buffer's limit (on Linux, net.core.rmem_max)"
)


async def run_client(
    listen: Address, to: Address, config: TunnelConfig, stats: TunnelStats, ready: OnListening
) -> None:
    """Carry what arrives at `listen` to the server at `to`, and replies back, until cancelled."""
    listen_locally = functools.partial(UdpSocket.listen, listen, fragment=True)
    async with (
        sending(to, config, EVERYTHING) as (link, workers),
        opened(listen_locally, config.wait_for_network) as (local, _),
    ):
        receiver, has_backlog = config.new_receiver(), Waker()
        with SocketReader(local, _LOCAL_RING_SIZE, has_backlog.wake) as reader:
            outgoing = OutgoingStream(link, link.peer, workers, config, stats)
            receiver.on_report = outgoing.receive_report
            client = _Client(local, outgoing, config, stats)
            incoming = Driver(receiver, link, workers, ring_size=RING_SIZE, on_events=client.reply)
            try:
                ready(local.address)
                forwarding = client.forward(reader, has_backlog)
                sweeping = client.sweep(reader, receiver.stats)
                await run_together(forwarding, sweeping, incoming.run(), outgoing.driver.run())
            finally:
                client.count_overflows(reader)
                with incoming:
                    await outgoing.end()
                stats.note(receiver.stats, [outgoing])


@dataclass(slots=True)
class _Flow:
    origin: Address
    number: int
    last_used: float = 0.0


class _Client:
    def __init__(
        self, local: UdpSocket, outgoing: OutgoingStream, config: TunnelConfig, stats: TunnelStats
    ) -> None:
        self._local, self._outgoing, self._config, self._stats = local, outgoing, config, stats
        self._by_origin: dict[Address, _Flow] = {}
        self._by_number: dict[int, _Flow] = {}
        self._shortage, self._overflows = Outage(), 0
        # From a random start, so that replies meant for an earlier client find no flow here.
        self._last_number = secrets.randbits(32)

    async def forward(self, reader: SocketReader, has_backlog: Waker) -> None:
        arrived = RateMeter(_BUSY_SECONDS)
        while True:
            is_busy = arrived.count(monotonic()) > _BUSY_DATAGRAMS
            if is_busy and reader.backlog < _BYTES_PER_TURN:
                await asyncio.sleep(_GATHERING)
            await (has_backlog.wait() if reader.sleep() else asyncio.sleep(0))
            for origin, datagrams in reader.take(_BYTES_PER_TURN):
                arrived.add(len(datagrams), monotonic())
                if flow := self._by_origin.get(origin) or self._open_flow(origin):
                    flow.origin, flow.last_used = origin, monotonic()
                    self._outgoing.send(LABEL.pack(TO_SERVER, flow.number), datagrams)
                else:
                    refuse_flow(datagrams, self._config, self._stats, self._shortage)

    def reply(self, events: list[Output]) -> None:
        for _, number, datagrams in by_flow(events, TO_CLIENT, self._stats):
            if flow := self._by_number.get(number):
                flow.last_used = monotonic()
                deliver(self._local, datagrams, flow.origin, self._stats)
            else:
                self._stats.refused += len(datagrams)

    async def sweep(self, reader: SocketReader, link: ReceiverStats) -> None:
        while True:
            await asyncio.sleep(self._config.sweep_interval)
            for flow in list(self._by_number.values()):
                if monotonic() - flow.last_used > self._config.flow_timeout:
                    del self._by_number[flow.number], self._by_origin[flow.origin]
            self._stats.flows = len(self._by_number)
            self.count_overflows(reader)
            self._stats.note(link, [self._outgoing])
            if self._stats.flows < self._config.max_flows:
                self._shortage.end("taking new flows again")

    def count_overflows(self, reader: SocketReader) -> None:
        """Datagrams that came faster than they could be read count as refused."""
        before, self._overflows = self._overflows, reader.overflows + self._local.kernel_drops
        self._stats.refused += self._overflows - before
        if self._overflows and not before:
            log.warning(_OVERFLOW_ADVICE, self._local.address)

    def _open_flow(self, origin: Address) -> _Flow | None:
        if len(self._by_origin) >= self._config.max_flows:
            return None
        self._last_number = (self._last_number + 1) % 2**32
        flow = _Flow(origin, self._last_number)
        self._by_origin[origin] = self._by_number[flow.number] = flow
        self._stats.flows = len(self._by_number)
        return flow
