import asyncio

from fecstream import Address, SenderConfig
from fecstream.net import UdpSocket
from fecstream.startup import sending
from fecstream.streams.sending.outlet import MESSAGE_COST, Outlet


async def test_room_counts_what_is_queued_even_if_the_outlet_is_never_idle():
    config = SenderConfig(rate="40M", repair=0)
    with UdpSocket.listen(Address("127.0.0.1", 0)) as sink:
        async with sending(sink.address, config) as (socket, worker):
            outlet, offered, least_room = Outlet(socket, socket.peer, config, worker), 0, 0
            while offered < 1500:
                if not outlet.waiting:
                    outlet.waiting += [bytes(1000)] * 100
                    outlet.room -= 100 * (1000 + MESSAGE_COST)
                    offered += 100
                    outlet.advance()
                least_room = min(least_room, outlet.room)
                await asyncio.sleep(0.001)
            outlet.stop()
    assert least_room == 0
