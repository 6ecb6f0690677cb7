"""What every sender and receiver starts with: a socket, workers, and loaded kernels."""

import contextlib
import functools
from collections.abc import AsyncIterator, Callable

from fecstream import codec, net
from fecstream.config import Listening, Sending
from fecstream.core import Lane
from fecstream.net import UdpSocket
from fecstream.net.threads import Workers
from fecstream.packets import Packets
from fecstream.values import Address
from fecstream.wire import frames
from fecstream.wire.counters import PacketStats
from fecstream.wire.header import STREAM_KINDS, Header, Kind
from fecstream.wire.kernels import write_checksums
from fecstream.wire.packer import Packer, copied
from fecstream.wire.parser import PacketParser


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
    return _opened(
        lambda: UdpSocket.listen(address, interface=config.interface, source=config.source)
    )


def sending(address: Address, config: Sending) -> Opening:
    """A socket whose `peer` is `address`, and workers."""
    return _opened(lambda: UdpSocket.towards(address, interface=config.interface, ttl=config.ttl))


@contextlib.asynccontextmanager
async def _opened(open_socket: Callable[[], UdpSocket]) -> AsyncIterator[tuple[UdpSocket, Workers]]:
    # The workers end first, so the socket is closed even if we are cancelled while it opens.
    with contextlib.ExitStack() as stack:
        async with Workers() as workers:
            await workers.run(Lane.NETWORK, warm_up)  # first, or a socket would overflow meanwhile
            socket = await workers.run(Lane.NETWORK, lambda: stack.enter_context(open_socket()))
            yield socket, workers
