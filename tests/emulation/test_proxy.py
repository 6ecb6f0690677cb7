import asyncio
import contextlib
import ctypes
import logging
import socket
import subprocess
import sys
import time

import pytest

from fecstream.emulation import Link, LinkConfig, ProxyConfig, open_proxy
from fecstream.errors import ArgumentError, NetworkError
from fecstream.packets import Packets
from tests.emulation.test_link import numbered
from tests.net.support import ANY_PORT, PATIENCE, resources, until, vacant_address
from tests.network import network_or_skip


@pytest.fixture
def plain():
    """Makes ordinary blocking sockets. Their calls hold up the test's loop, and not the proxy."""
    with contextlib.ExitStack() as sockets:

        def make(host="127.0.0.1"):
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            sock = sockets.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            sock.settimeout(PATIENCE)
            for buffer in socket.SO_SNDBUF, socket.SO_RCVBUF:
                sock.setsockopt(socket.SOL_SOCKET, buffer, 1 << 20)
            sock.bind((host, 0))
            return sock

        yield make


@pytest.mark.parametrize("delay", [0, "1ms"])
@pytest.mark.parametrize("portable", ["0", "1"])
async def test_any_datagram_crosses_and_replies_return_to_whoever_sent(
    plain, portable, delay, monkeypatch
):
    monkeypatch.setenv("FECSTREAM_PORTABLE", portable)
    server, clients = plain(), [plain(), plain()]
    async with open_proxy("127.0.0.1:0", server.getsockname(), delay=delay) as proxy:
        for size in 0, 1, 1400, 65_507:
            for number, client in enumerate(clients):
                client.sendto(bytes([number]) * size, proxy.address)
            for _ in clients:
                server.sendto(*server.recvfrom(1 << 16))
            for number, client in enumerate(clients):
                assert client.recvfrom(1 << 16) == (bytes([number]) * size, proxy.address)
    stats = proxy.stats
    assert (stats.forward.delivered, stats.backward.delivered, stats.flows) == (8, 8, 2)


async def test_a_seed_loses_what_it_loses_on_a_link_and_other_packets_on_the_way_back(plain):
    link = Link(LinkConfig(loss=0.3, seed=5))
    link.send(Packets.of(numbered(100)), 0.0)
    expected = link.receive(0.0).to_list()

    server, client = plain(), plain()
    config = ProxyConfig(loss=0.9, seed=5)
    async with open_proxy(ANY_PORT, server.getsockname(), config=config, loss=0.3) as proxy:
        for packet in numbered(100):
            client.sendto(packet, proxy.address)
        arrived, origins = zip(*(server.recvfrom(9) for _ in expected), strict=True)
        assert list(arrived) == expected
        for packet in numbered(100):
            server.sendto(packet, origins[0])
        until(lambda: (back := proxy.stats.backward).lost + back.delivered == 100)
        replies = [client.recv(9) for _ in range(proxy.stats.backward.delivered)]
    assert 50 < len(replies) < 90
    assert replies != expected


async def test_a_delayed_packet_leaves_with_no_other_to_push_it(plain):
    server = plain()
    async with open_proxy(ANY_PORT, server.getsockname(), delay="50ms") as proxy:
        sent_at = time.monotonic()
        plain().sendto(b"late", proxy.address)
        assert server.recv(9) == b"late"
        assert time.monotonic() - sent_at >= 0.049


async def test_a_new_sender_takes_the_place_of_the_longest_idle(plain):
    server, (first, second, third) = plain(), [plain() for _ in range(3)]
    async with open_proxy(ANY_PORT, server.getsockname(), max_flows=2) as proxy:
        origins = []
        for client in first, second, first, third, first:
            client.sendto(b"", proxy.address)
            origins.append(server.recvfrom(9)[1])
        assert origins[0] == origins[2] == origins[4]
        assert proxy.stats.flows == 2


async def test_a_silent_flow_expires_with_all_it_held_and_can_come_back(plain):
    server, client = plain(), plain()
    async with open_proxy(ANY_PORT, server.getsockname(), flow_timeout="50ms") as proxy:
        idle = resources()
        for _ in range(2):
            client.sendto(b"hello", proxy.address)
            assert server.recv(9) == b"hello"
            until(lambda: proxy.stats.flows == 0 and resources() <= idle)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, draining needs the GIL")
async def test_a_host_that_holds_the_gil_costs_no_packets(plain):
    # 12 MB, which is more than the socket's own buffer holds, as fast as the socket is emptied.
    script = """if True:
        import select, socket, sys, time
        sock, listener = socket.socket(type=socket.SOCK_DGRAM), socket.socket(fileno=0)
        patience = time.monotonic() + 20
        for number in range(8_500):
            sock.sendto(number.to_bytes(4) + bytes(1396), listener.getsockname())
            while number % 50 == 0 and select.select([listener], [], [], 0)[0]:
                assert time.monotonic() < patience, "the socket is not read"
                time.sleep(0.001)
    """
    async with open_proxy(ANY_PORT, plain().getsockname()) as proxy:
        plain().sendto(b"the reader needs the GIL to start", proxy.address)
        until(lambda: proxy.stats.forward.delivered)
        listener = proxy._relay._listener.socket
        with subprocess.Popen([sys.executable, "-c", script], stdin=listener) as child:
            ctypes.PyDLL(None).waitpid(child.pid, None, 0)  # a PyDLL call keeps the GIL
        until(lambda: proxy.stats.forward.delivered + proxy.stats.own_drops == 1 + 8_500)
    assert proxy.stats.own_drops == 0


async def test_packets_that_cannot_be_forwarded_are_counted(plain, caplog):
    with network_or_skip() as network, network.add_host("host").entered():
        async with open_proxy(ANY_PORT, "10.99.0.1:9") as proxy:  # it has no route there
            client = plain()
            for _ in range(20):
                client.sendto(b"nowhere", proxy.address)
            until(lambda: proxy.stats.own_drops == 20)
    assert [record.levelno for record in caplog.records].count(logging.WARNING) == 1


@pytest.mark.parametrize("group", ["239.7.7.7", "ff15::77"])
async def test_it_listens_on_a_group_and_replies_to_the_sender(plain, group):
    with network_or_skip() as network:
        far, near = network.add_host("far"), network.add_host("near")
        with far.entered():
            client = plain(far.ipv6 if ":" in group else far.ipv4)
        with near.entered():
            server = plain()
            async with open_proxy((group, 9000), server.getsockname(), interface="e0"):
                client.sendto(b"to all", (group, 9000))
                server.sendto(*server.recvfrom(9))
                assert client.recv(9) == b"to all"


async def test_closing_and_cancelling_leave_nothing_behind(plain):
    server, client = plain(), plain()
    before = resources()

    async def serve():
        async with open_proxy(ANY_PORT, server.getsockname()) as proxy:
            client.sendto(b"hello", proxy.address)
            server.recv(9)

    await serve()
    assert resources() <= before

    opening = asyncio.create_task(serve())
    await asyncio.sleep(0)
    opening.cancel()
    with pytest.raises(asyncio.CancelledError):
        await opening
    assert resources() <= before


async def test_what_cannot_work_is_refused_at_the_start(plain):
    free = vacant_address()
    for listen, to, error, words in [
        (plain().getsockname(), free, NetworkError, "in use"),
        (ANY_PORT, "127.0.0.1:0", ArgumentError, "port"),
        (free, free, ArgumentError, "itself"),
    ]:
        with pytest.raises(error, match=words):
            async with open_proxy(listen, to):
                pass
