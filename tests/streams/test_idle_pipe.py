"""A reliable pipe whose input is silent."""

import asyncio
import os

import pytest

from fecstream import NetworkError, SenderConfig, open_receiver, open_sender
from fecstream.pipes import sending
from tests.streams.test_over_sockets import HERE


@pytest.fixture
def silent_input():
    ours, theirs = os.pipe()
    with open(ours, "rb"), open(theirs, "wb"):
        yield ours


async def test_it_fails_when_its_sender_does(silent_input, monkeypatch):
    monkeypatch.setattr(sending, "_KEEPALIVE", 60)
    config = SenderConfig(reliable=True, timeout=0.2)
    async with open_receiver(HERE, feedback=False) as receiver, asyncio.timeout(10):
        with pytest.raises(NetworkError, match="no receiver"):
            async with open_sender(receiver.address, config=config) as sender:
                await sending.send_bytes(silent_input, sender, config)


async def test_it_shows_that_it_is_still_there(silent_input, monkeypatch):
    monkeypatch.setattr(sending, "_KEEPALIVE", 0.02)
    config = SenderConfig(reliable=True)
    async with (
        open_receiver(HERE) as receiver,
        open_sender(receiver.address, config=config) as sender,
        asyncio.timeout(10),
    ):
        task = asyncio.create_task(sending.send_bytes(silent_input, sender, config))
        assert [await receiver.recv() for _ in range(3)] == [b""] * 3
        task.cancel()
