"""A test of your own, with a bad link between its two ends.

pytest examples/test_with_proxy.py
"""

import asyncio

import fecstream
from fecstream.emulation import open_proxy


async def cross_a_bad_link(messages: list[bytes]) -> tuple[list[bytes], int]:
    """What arrives, and how many packets the link lost."""
    async with (
        asyncio.timeout(60),
        fecstream.open_receiver("127.0.0.1:0", once=True, max_wait="5s") as receiver,
        open_proxy("127.0.0.1:0", receiver.address, loss="20%", jitter="5ms", seed=1) as proxy,
    ):
        async with fecstream.open_sender(proxy.address, loss="30%") as sender:
            await sender.send_many(messages)
        return [message async for message in receiver], proxy.stats.forward.lost


def test_every_order_arrives_in_sequence() -> None:
    orders = [f"order {number}".encode().ljust(500) for number in range(1000)]

    arrived, packets_lost = asyncio.run(cross_a_bad_link(orders))

    assert packets_lost > 0
    assert arrived == orders
