"""The proxy's sockets and flows.

Each sender gets a socket of its own towards the target, and what comes back to that socket goes
to that sender. Every socket is drained by a `SocketReader`, and the relay runs on a loop and a
thread of its own, so a host application that is busy delays packets and loses none.
"""

import asyncio
import contextlib
import dataclasses
import ipaddress
import logging
import threading
from collections.abc import Callable
from typing import Any

from fecstream.emulation.config import ProxyConfig
from fecstream.emulation.link import SharedLink
from fecstream.emulation.loss import Blackouts
from fecstream.errors import ArgumentError
from fecstream.net import UdpSocket
from fecstream.net.addresses import is_multicast
from fecstream.net.reader import SocketReader
from fecstream.net.waker import Waker
from fecstream.packets import Packets
from fecstream.values import Address
from fecstream.wording import name_options

log = logging.getLogger(__name__)

_LISTENER_RING_BYTES = 64 << 20
_FLOW_RING_BYTES = 32 << 20
_BATCH_BYTES = 1 << 20  # a host that hogs the GIL lets only some 50 batches a second through

_Send = Callable[[Address, Packets], None]


class _Port:
    """A socket and its reader."""

    def __init__(self, socket: UdpSocket, ring_size: int) -> None:
        self.socket, self.has_backlog = socket, Waker()
        try:
            self.reader = SocketReader(socket, ring_size, self.has_backlog.wake)
        except BaseException:
            socket.close()
            raise

    @property
    def drops(self) -> int:
        return self.socket.kernel_drops + self.socket.send_errors + self.reader.overflows

    def close(self) -> None:
        self.reader.close()
        self.socket.close()


@dataclasses.dataclass
class _Flow:
    port: _Port
    replies: asyncio.Task[None]
    last_used: float
    sender: Address
    """As last seen, with the address that it contacted."""
    target: Address


class Relay:
    """Made, then `run`, on one loop. Any thread may read its counts.

    It blocks that loop while a socket is full, until there is room or `stopping` is set.
    """

    def __init__(
        self, listen: Address, to: Address, config: ProxyConfig, stopping: threading.Event
    ) -> None:
        self._config, self._stopping = config, stopping
        self._target_interface = config.interface if is_multicast(to) else None
        interface = config.interface if is_multicast(listen) or not is_multicast(to) else None
        with contextlib.ExitStack() as on_failure:
            self._target = on_failure.enter_context(self._open_towards(to))  # follows the name
            socket = UdpSocket.listen(listen, interface=interface, fragment=True)
            self.address = on_failure.enter_context(socket).address
            if _reaches(self._target.peer, self.address):
                raise ArgumentError(f"the proxy would forward to itself: {to} is where it listens")
            self._listener = _Port(socket, _LISTENER_RING_BYTES)
            on_failure.pop_all()

        # On both links, a packet's destination is named by the sender whose flow it is in.
        blackouts = Blackouts(config)
        self.forward = SharedLink[Address](config, 0, blackouts)
        self.backward = SharedLink[Address](config, 1, blackouts)
        self.flows: dict[Address, _Flow] = {}
        self._past_drops = 0
        self._drops_lock = threading.Lock()
        self._warned = False
        self._loop = asyncio.get_running_loop()
        self._failed: asyncio.Future[None] = self._loop.create_future()
        self._expiry: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None

    @property
    def own_drops(self) -> int:
        with self._drops_lock:
            ports = [self._listener, *(flow.port for flow in self.flows.values())]
            return self._past_drops + sum(port.drops for port in ports)

    async def run(self) -> None:
        """Relay until cancelled, and close everything. A failure in any task is raised here."""
        self._loop.set_exception_handler(self._fail)
        reading = self._start_reading(self._listener, self.forward, self._send_forward)
        self._expiry = self._loop.call_soon(self._expire_flows)
        try:
            await self._failed
        finally:
            for pending in reading, self._expiry, self._timer:
                if pending:
                    pending.cancel()
            for flow in self.flows.values():
                flow.replies.cancel()
                flow.port.close()
            self._listener.close()
            self._target.close()

    def _fail(self, _: object, context: dict[str, Any]) -> None:
        if not self._failed.done():
            self._failed.set_exception(context.get("exception") or RuntimeError(context["message"]))

    def _start_reading(
        self, port: _Port, link: SharedLink[Address], send: _Send, sender: Address | None = None
    ) -> asyncio.Task[None]:
        """Feed `link` from `port`, whose packets are in the flow of `sender` or of their origin."""

        async def read() -> None:
            while True:
                await (port.has_backlog.wait() if port.reader.sleep() else asyncio.sleep(0))
                for origin, packets in port.reader.take(_BATCH_BYTES):
                    if link.only_loses:
                        send(sender or origin, link.pass_through(packets, self._loop.time()))
                    else:
                        link.send(packets, sender or origin, self._loop.time())
                self._deliver()

        task = self._loop.create_task(read())
        task.add_done_callback(lambda task: task.cancelled() or task.result())  # raises into _fail
        return task

    def _deliver(self) -> None:
        """Send what the links have ready, and set the timer for what they still hold."""
        now = self._loop.time()
        for sender, packets in self.forward.receive(now):
            self._send_forward(sender, packets)
        for sender, packets in self.backward.receive(now):
            self._send_backward(sender, packets)

        if self._timer:
            self._timer.cancel()
        deadlines = [at for at in (self.forward.deadline, self.backward.deadline) if at is not None]
        self._timer = self._loop.call_at(min(deadlines), self._deliver) if deadlines else None

    def _send_forward(self, sender: Address, packets: Packets) -> None:
        if sender in self.flows and self.flows[sender].target != self._target.peer:
            self._close_flow(sender)
        if flow := self.flows.get(sender) or self._open_flow(sender):
            flow.sender, flow.last_used = sender, self._loop.time()
            self._send_all(flow.port.socket, packets, flow.target)
        else:
            self._past_drops += len(packets)

    def _send_backward(self, sender: Address, packets: Packets) -> None:
        if flow := self.flows.get(sender):
            sender, flow.last_used = flow.sender, self._loop.time()
        self._send_all(self._listener.socket, packets, sender)

    def _send_all(self, socket: UdpSocket, packets: Packets, to: Address) -> None:
        while (sent := socket.send(packets, to)) < len(packets) and not self._stopping.is_set():
            packets = packets[sent:]
            socket.wait_for_room()

    def _open_towards(self, to: Address) -> UdpSocket:
        interface, ttl = self._target_interface, self._config.ttl
        return UdpSocket.towards(to, interface=interface, ttl=ttl, fragment=True)

    def _open_flow(self, sender: Address) -> _Flow | None:
        if len(self.flows) >= self._config.max_flows:
            self._close_flow(min(self.flows, key=lambda known: self.flows[known].last_used))
        target = self._target.peer
        try:
            port = _Port(self._open_towards(target), _FLOW_RING_BYTES)
        except (OSError, RuntimeError) as error:  # no descriptors left, or no threads
            if not self._warned:
                log.warning(name_options("cannot serve %s (%s): lower `max_flows`"), sender, error)
            self._warned = True
            return None
        replies = self._start_reading(port, self.backward, self._send_backward, sender)
        with self._drops_lock:
            flow = self.flows[sender] = _Flow(port, replies, self._loop.time(), sender, target)
        return flow

    def _close_flow(self, sender: Address) -> None:
        flow = self.flows[sender]
        flow.replies.cancel()
        flow.port.close()
        unread = 0
        while arrivals := flow.port.reader.take(_BATCH_BYTES):
            unread += sum(len(packets) for _, packets in arrivals)
        with self._drops_lock:
            self._past_drops += flow.port.drops + unread
            del self.flows[sender]

    def _expire_flows(self) -> None:
        now, timeout = self._loop.time(), self._config.flow_timeout
        for sender, flow in list(self.flows.items()):
            if now - flow.last_used >= timeout:
                self._close_flow(sender)
        oldest = min((flow.last_used for flow in self.flows.values()), default=now)
        self._expiry = self._loop.call_at(oldest + timeout, self._expire_flows)


def _reaches(target: Address, listener: Address) -> bool:
    target_ip, listener_ip = ipaddress.ip_address(target.host), ipaddress.ip_address(listener.host)
    everywhere = listener_ip.is_unspecified and listener_ip.version >= target_ip.version
    same_host = target_ip == listener_ip or (everywhere and target_ip.is_loopback)
    return same_host and target.port == listener.port
