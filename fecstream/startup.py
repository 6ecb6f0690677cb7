"""What every sender and receiver starts with: a socket, workers, and loaded kernels."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TypeVar

from fecstream.config import Listening, Sending
from fecstream.core import Lane
from fecstream.net import UdpSocket
from fecstream.net.paths.monitor import when_available
from fecstream.net.paths.mtu import SAFE_PACKET_SIZE
from fecstream.net.threads import Workers
from fecstream.values import Address
from fecstream.warming import EVERYTHING, FILE_SENDER, Steps, warm_up
from fecstream.wire.header import MIN_PACKET_SIZE

Config = TypeVar("Config", bound=Sending)
Opening = contextlib.AbstractAsyncContextManager[tuple[UdpSocket, Workers]]


def listening(address: Address, config: Listening, kernels: Steps = EVERYTHING) -> Opening:
    """A bound socket, and workers."""

    def listen() -> UdpSocket:
        socket = UdpSocket.listen(address, interface=config.interface, source=config.source)
        socket.fit_packets(SAFE_PACKET_SIZE)
        return socket

    return opened(listen, config.wait_for_network, kernels)


def sending(address: Address, config: Sending, kernels: Steps = FILE_SENDER) -> Opening:
    """A socket whose `peer` is `address`, and workers."""

    def aim() -> UdpSocket:
        socket = UdpSocket.towards(address, interface=config.interface, ttl=config.ttl)
        socket.fit_packets(config.packet_size, is_required=config.is_packet_size_required)
        return socket

    return opened(aim, config.wait_for_network, kernels)


def fitted(config: Config, socket: UdpSocket) -> Config:
    """`config` with packets that fit the path now, for a sender that cannot change size later."""
    if config.is_packet_size_required or socket.limits is None:
        return config
    size = max(MIN_PACKET_SIZE, socket.limits.largest_packet(socket.peer))
    return config.merge(config, {"packet_size": size})


@contextlib.asynccontextmanager
async def opened(
    open_socket: Callable[[], UdpSocket], wait_for_network: bool, kernels: Steps = EVERYTHING
) -> AsyncIterator[tuple[UdpSocket, Workers]]:
    """Any socket, opened off the loop, and workers."""
    # The workers end first, so the socket is closed even if we are cancelled while it opens.
    with contextlib.ExitStack() as stack:
        async with Workers() as workers:
            # First, or a socket would overflow meanwhile.
            await workers.run(Lane.NETWORK, lambda: warm_up(kernels))

            def attempt() -> Awaitable[UdpSocket]:
                return workers.run(Lane.NETWORK, lambda: stack.enter_context(open_socket()))

            yield await when_available(attempt, wait_for_network), workers
