"""What the two ends of a tunnel share. Each message is a label and one application datagram."""

import asyncio
import contextlib
import dataclasses
import itertools
import operator
import struct
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field

from fecstream.errors import FecError
from fecstream.net import UdpSocket
from fecstream.net.addresses import is_group
from fecstream.net.driver import Driver, clock
from fecstream.net.paths.monitor import Outage
from fecstream.net.threads import Workers
from fecstream.packets import Packets
from fecstream.settings import Duration
from fecstream.streams.config import ReceiverConfig, SenderConfig
from fecstream.streams.events import Messages, Output, ReceiverStats, SenderStats
from fecstream.streams.receiving.core import StreamReceiver
from fecstream.streams.sending.core import StreamSender
from fecstream.values import Address
from fecstream.wire import objects
from fecstream.wire.counters import Drop
from fecstream.wire.header import Run
from fecstream.wire.packer import Packer
from fecstream.wording import name_options

OnListening = Callable[[Address], None]

# The direction doubles as the label's version, and stops a packet being reflected to its sender.
LABEL = struct.Struct("<BI")  # direction, flow
TO_SERVER, TO_CLIENT = 1, 2

# An application cannot be made to wait, so its bursts are queued, within these bounds.
_OVERDRAFT = 16 * 2**20
_MAX_QUEUE_AGE = 0.3
_QUIET_SECONDS = 3.0  # drops closer together than this are one overload


class TunnelConfig(SenderConfig):
    """A sender's options apply to the direction that leaves this end."""

    reliable: Literal[False] = False  # an application cannot be made to wait
    reports: bool = True
    """Whether to answer a far end that asks for feedback on the direction that arrives."""
    ordered: bool = True
    max_wait: Duration = ReceiverConfig().max_wait
    wait_for_network: bool = True
    max_flows: Annotated[int, Field(ge=1)] = 512
    flow_timeout: Annotated[Duration, Field(gt=0)] = 120.0

    @property
    def receiving(self) -> ReceiverConfig:
        return ReceiverConfig(
            ordered=self.ordered,
            max_wait=self.max_wait,
            feedback=self.reports,
            interface=self.interface,
            key=self.key,
            wait_for_network=self.wait_for_network,
        )

    @property
    def is_packet_size_required(self) -> bool:
        return False  # no path ends a tunnel

    def new_receiver(self) -> StreamReceiver:
        return StreamReceiver(self.receiving, self.receiving.memory_limit // 2, clock())

    @property
    def sweep_interval(self) -> float:
        return min(1.0, self.flow_timeout / 4)


@dataclass(slots=True)
class TunnelStats:
    """The first five count application datagrams."""

    entered: int = 0
    left: int = 0
    recovered: int = 0
    lost: int = 0
    """On the link, on their way here."""
    refused: int = 0
    """At this end: past the flow limit, of an unknown flow or a silent client, or overloaded."""
    flows: int = 0
    source_packets: int = 0
    repair_packets: int = 0
    repair_share: float = 0.0
    """Repair packets for each source packet, in all that this end has sent."""
    loss: float | None = None
    """Of what this end sends, as last reported. A server gives that of its worst client."""
    round_trip: float | None = None
    """In seconds. A server gives that of its furthest client."""
    packets_sent: int = 0
    bytes_sent: int = 0
    packets_received: int = 0
    bytes_received: int = 0
    source_packets_due: int = 0
    source_packets_lost: int = 0
    drops: dict[Drop, int] = dataclasses.field(default_factory=dict)

    def note(self, link: ReceiverStats, streams: Iterable["OutgoingStream"]) -> None:
        """Bring all the counts up to date."""
        self.recovered, self.lost = link.messages_recovered, link.messages_lost
        self.packets_received, self.bytes_received = link.packets, link.bytes
        self.source_packets_due = link.source_packets_due
        self.source_packets_lost, self.drops = link.source_packets_lost, dict(link.drops)
        sent = [stream.update_counts() for stream in streams]
        self.loss = max((s.loss for s in sent if s.loss is not None), default=self.loss)
        round_trips = (s.round_trip for s in sent if s.round_trip is not None)
        self.round_trip = max(round_trips, default=self.round_trip)

    def add_sent(self, before: SenderStats, now: SenderStats) -> None:
        self.packets_sent += now.packets - before.packets
        self.bytes_sent += now.bytes - before.bytes
        self.source_packets += now.source_packets - before.source_packets
        self.repair_packets += now.repair_packets - before.repair_packets
        self.repair_share = self.repair_packets / max(1, self.source_packets)


class OutgoingStream:
    """The direction of a tunnel that leaves this end."""

    def __init__(
        self,
        link: UdpSocket,
        to: Address,
        workers: Workers,
        config: TunnelConfig,
        stats: TunnelStats,
    ) -> None:
        packer = Packer(config.key, time.time())
        self._core = StreamSender(
            config, packer, clock(), max_queue_age=_MAX_QUEUE_AGE, is_group=is_group(to)
        )
        self.session = packer.session
        self._stats, self._expired, self._counted = stats, 0, SenderStats()
        self._overload, self._last_drop = Outage(), 0.0
        self.driver = Driver(self._core, link, workers, peer=to)
        self.driver.advance()

    def send(self, label: bytes, datagrams: Packets) -> None:
        """Put an application's datagrams into the tunnel, or refuse them if it is far behind."""
        if self._core.room < -_OVERDRAFT:
            self._refuse(len(datagrams))
            return
        self._core.write_many(objects.split(datagrams, label), clock())
        self._stats.entered += len(datagrams)
        self.driver.advance()
        self._count_expired()

    def receive_report(self, run: Run, origin: Address, now: float) -> None:
        self._core.receive_report(run, origin, now)
        self.driver.advance()

    def update_counts(self) -> SenderStats:
        """Add to the tunnel's counts what has happened since last time. Returns its own."""
        self._count_expired()
        before, self._counted = self._counted, dataclasses.replace(self._core.stats)
        self._stats.add_sent(before, self._counted)
        return self._counted

    async def end(self) -> None:
        """End the stream cleanly, if a second is enough. Reports must keep coming meanwhile."""
        with contextlib.closing(self), contextlib.suppress(TimeoutError, FecError):
            self._core.end(clock())
            async with asyncio.timeout(1):
                await self.driver.until(lambda: self._core.is_idle and not self.driver.is_blocked)

    def close(self) -> None:
        self.driver.close()
        self.update_counts()

    def _count_expired(self) -> None:
        if expired := self._core.stats.messages_dropped - self._expired:
            self._expired += expired
            self._stats.entered -= expired
            self._refuse(expired)
        elif self._overload.is_on and clock() - self._last_drop > _QUIET_SECONDS:
            self._overload.end(f"the link to {self.driver.peer} keeps up again")

    def _refuse(self, count: int) -> None:
        self._stats.refused += count
        self._last_drop = clock()
        self._overload.begin(f"dropping datagrams: the link to {self.driver.peer} is overloaded")


def by_flow(
    events: list[Output], direction: int, stats: TunnelStats
) -> Iterator[tuple[int, int, Packets]]:
    """The sender, flow and datagrams of each run of messages in one flow."""
    for event in events:
        if not isinstance(event, Messages):
            continue
        for label, run in itertools.groupby(event.data, operator.itemgetter(slice(LABEL.size))):
            batch = objects.join(list(run))
            if len(label) < LABEL.size or label[0] != direction:
                stats.refused += len(batch)
                continue
            datagrams = Packets(batch.data, batch.starts + LABEL.size, batch.lengths - LABEL.size)
            yield event.sender, LABEL.unpack(label)[1], datagrams


def deliver(socket: UdpSocket, datagrams: Packets, to: Address, stats: TunnelStats) -> None:
    """Hand datagrams that have crossed the tunnel to the application."""
    errors_before = socket.send_errors
    sent = socket.send(datagrams, to) - (socket.send_errors - errors_before)
    stats.left += sent
    stats.refused += len(datagrams) - sent


def refuse_flow(
    datagrams: Packets, config: TunnelConfig, stats: TunnelStats, shortage: Outage
) -> None:
    limit = name_options(f"{stats.flows} are open, and `max_flows` is {config.max_flows}")
    shortage.begin(f"refusing new flows: {limit}")
    stats.refused += len(datagrams)


async def run_together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run endless jobs until one fails, and raise its own error, not a group."""
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
