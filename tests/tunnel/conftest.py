import asyncio
import socket

import pytest

from fecstream import Address
from tests.tunnel.test_tunnel import HERE


class Application(asyncio.DatagramProtocol):
    def __init__(self, echo):
        self.echo, self.heard, self.origins = echo, [], set()

    def connection_made(self, transport):
        self.send, self.address = transport.sendto, Address(*transport.get_extra_info("sockname"))
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)

    def datagram_received(self, data, origin):
        self.heard.append(data)
        self.origins.add(origin)
        if self.echo:
            self.send(data, origin)


@pytest.fixture
async def application():
    transports = []

    async def start(echo=False):
        loop = asyncio.get_running_loop()
        transport, protocol = await loop.create_datagram_endpoint(lambda: Application(echo), HERE)
        transports.append(transport)
        return protocol

    yield start
    for transport in transports:
        transport.close()
