"""What every sender and receiver starts with: a socket, workers, and loaded kernels."""

import contextlib
import functools
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TypeVar

from fecstream import codec, net
from fecstream.config import Listening, Sending
from fecstream.core import Lane
from fecstream.net import UdpSocket
from fecstream.net.paths.monitor import when_available
from fecstream.net.paths.mtu import SAFE_PACKET_SIZE
from fecstream.net.threads import Workers
from fecstream.packets import Packets
from fecstream.values import Address
from fecstream.wire import frames
from fecstream.wire.counters import PacketStats
from fecstream.wire.header import MIN_PACKET_SIZE, STREAM_KINDS, Header, Kind
from fecstream.wire.kernels import write_checksums
from fecstream.wire.packer import Packer, copied
from fecstream.wire.parser import PacketParser

Config = TypeVar("Config", bound=Sending)


@functools.cache
def warm_up() -> None:
    """Load or compile every kernel now, so that none stalls a transfer later."""
    codec.warm_up()
    net.warm_up()
    packets = Packer().pack(Header(Kind.STREAM, 0, 0), 0, Packets.of([b""]))
    write_checksums(packets.data, packets.starts, packets.lengths)  # otherwise used only with a key
    PacketParser(STREAM_KINDS, None, PacketStats()).parse(packets)
    copied(packets)
    frames.unpack(0, packets.starts, packets)


Opening = contextlib.AbstractAsyncContextManager[tuple[UdpSocket, Workers]]


def listening(address: Address, config: Listening) -> Opening:
    """A bound socket, and workers."""

    def listen() -> UdpSocket:
        socket = UdpSocket.listen(address, interface=config.interface, source=config.source)
        socket.fit_packets(SAFE_PACKET_SIZE)
        return socket

    return opened(listen, config.wait_for_network)


def sending(address: Address, config: Sending) -> Opening:
    """A socket whose `peer` is `address`, and workers."""

    def aim() -> UdpSocket:
        socket = UdpSocket.towards(address, interface=config.interface, ttl=config.ttl)
        socket.fit_packets(config.packet_size, is_required=config.is_packet_size_required)
        return socket

    return opened(aim, config.wait_for_network)


def fitted(config: Config, socket: UdpSocket) -> Config:
    """`config` with packets that fit the path now, for a sender that cannot change size later."""
    if config.is_packet_size_required or socket.limits is None:
        return config
    size = max(MIN_PACKET_SIZE, socket.limits.largest_packet(socket.peer))
    return config.merge(config, {"packet_size": size})


@contextlib.asynccontextmanager
async def opened(
    open_socket: Callable[[], UdpSocket], wait_for_network: bool
) -> AsyncIterator[tuple[UdpSocket, Workers]]:
    """Any socket, opened off the loop, and workers."""
    # The workers end first, so the socket is closed even if we are cancelled while it opens.
    with contextlib.ExitStack() as stack:
        async with Workers() as workers:
            await workers.run(Lane.NETWORK, warm_up)  # first, or a socket would overflow meanwhile

            def attempt() -> Awaitable[UdpSocket]:
                return workers.run(Lane.NETWORK, lambda: stack.enter_context(open_socket()))

            yield await when_available(attempt, wait_for_network), workers
