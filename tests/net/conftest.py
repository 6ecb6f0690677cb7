import asyncio

import pytest

from fecstream.net import UdpSocket
from tests.net.support import ANY_PORT, PATIENCE
from tests.network import network_or_skip


@pytest.fixture(params=["native", "portable"])
def driver(request, monkeypatch):
    monkeypatch.setenv("FECSTREAM_PORTABLE", "1" if request.param == "portable" else "0")
    return request.param


@pytest.fixture
def receiver(driver):
    with UdpSocket.listen(ANY_PORT) as socket:
        yield socket


@pytest.fixture
def sender(receiver):
    with UdpSocket.towards(receiver.address, fragment=True) as socket:
        yield socket


@pytest.fixture
def network():
    with network_or_skip() as network:
        yield network


class LikeProactor(asyncio.SelectorEventLoop):
    def add_reader(self, *_):
        raise NotImplementedError


def uvloop():
    return pytest.importorskip("uvloop").new_event_loop()


@pytest.fixture(params=[asyncio.new_event_loop, uvloop, LikeProactor])
def run(request):
    with asyncio.Runner(loop_factory=request.param) as runner:
        yield lambda coroutine: runner.run(asyncio.wait_for(coroutine, PATIENCE))
