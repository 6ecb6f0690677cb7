import asyncio
import contextlib
import random
import shutil
import subprocess

import pytest

from fecstream import Address
from fecstream.emulation import open_proxy
from fecstream.tunnel.client import run_client
from fecstream.tunnel.common import TunnelConfig, TunnelStats
from fecstream.tunnel.server import run_server
from tests.commands import Running
from tests.net.support import vacant_address
from tests.network import network_or_skip
from tests.streams.test_over_sockets import until

pytestmark = pytest.mark.usefixtures("patient_tunnels")
HERE = Address("127.0.0.1", 0)


@contextlib.asynccontextmanager
async def tunnel_end(run, to, listen=HERE, **options):
    stats, listening = TunnelStats(), asyncio.get_running_loop().create_future()
    task = asyncio.create_task(
        run(listen, to, TunnelConfig(**options), stats, listening.set_result)
    )
    await asyncio.wait([task, listening], return_when=asyncio.FIRST_COMPLETED)
    try:
        yield listening.result(), stats
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


@pytest.mark.parametrize("key", [None, bytes(32)])
@pytest.mark.usefixtures("patient_senders")
async def test_many_flows_cross_a_lossy_link_in_both_directions(application, key):
    service, users = await application(echo=True), [await application() for _ in range(20)]
    sent = [[random.Random(n).randbytes(size) for size in (1, 1316, 9000, 50)] for n in range(20)]
    sent[0].append(bytes(65_507))
    async with (
        tunnel_end(run_server, service.address, loss=0.4, key=key) as (server, _),
        open_proxy(HERE, server, loss=0.2, seed=1) as proxy,
        tunnel_end(run_client, proxy.address, loss=0.4, key=key) as (client, stats),
    ):
        for user, datagrams in zip(users, sent, strict=True):
            entered = stats.entered + len(datagrams)
            for datagram in datagrams:
                user.send(datagram, client)
            await until(lambda entered=entered: stats.entered == entered)
        await until(lambda: sum(len(user.heard) for user in users) == 81)
    assert [user.heard for user in users] == sent
    assert len(service.origins) == stats.flows == 20
    assert stats.recovered > 0


@pytest.mark.usefixtures("whole_turns")
async def test_either_end_may_start_first_or_restart(application):
    service, user = await application(echo=True), await application()

    async def echoes(word, client):
        user.send(word, client)
        await until(lambda: word in user.heard)

    server = vacant_address()
    # With no repair, nothing that comes later can bring the first datagram back.
    async with tunnel_end(run_client, server, repair=0) as (client, stats):
        user.send(b"to nobody", client)
        await until(lambda: stats.entered)
        for word in b"first server", b"second server":
            async with tunnel_end(run_server, service.address, server):
                await echoes(word, client)
    async with tunnel_end(run_server, service.address, server):
        client = vacant_address()
        for word in b"first client", b"second client":
            async with tunnel_end(run_client, server, client):
                await echoes(word, client)
    assert user.heard == [b"first server", b"second server", b"first client", b"second client"]


@pytest.mark.parametrize("limited", [run_client, run_server])
async def test_flows_have_a_limit_and_idle_ones_expire(application, limited, caplog):
    service, users = await application(), [await application() for _ in range(3)]
    options = {run_client: {}, run_server: {}, limited: {"max_flows": 2, "flow_timeout": 0.5}}
    async with (
        tunnel_end(run_server, service.address, **options[run_server]) as (server, far),
        tunnel_end(run_client, server, **options[run_client]) as (client, near),
    ):
        stats = near if limited is run_client else far
        for number, user in enumerate(users):
            user.send(b"%d" % number, client)
        await until(lambda: stats.refused == 1)
        await until(lambda: stats.flows == 0)
        users[2].send(b"again", client)
        await until(lambda: len(service.heard) == 3)
    assert service.heard == [b"0", b"1", b"again"]
    assert "max_flows is 2" in caplog.text


async def test_a_burst_that_overflows_the_client_is_named_once(application, caplog):
    service, user = await application(), await application()
    async with tunnel_end(run_client, service.address, rate="1M", flow_timeout=0.2) as (client, _):
        for _ in range(2):
            for _ in range(2000):  # while this loop, which is the client's too, takes nothing
                user.send(bytes(60_000), client)
            await until(lambda: "faster than they can be read" in caplog.text)
    assert caplog.text.count(f"reach {client} faster") == 1


async def test_packets_reflected_to_the_client_reach_no_application(application):
    mirror, user = await application(echo=True), await application()
    async with tunnel_end(run_client, mirror.address, key=bytes(32)) as (client, stats):
        user.send(b"hello", client)
        await until(lambda: stats.refused == 1)
    assert user.heard == []


async def test_it_needs_no_return_path_and_warns_beyond_loopback_without_a_key(application):
    with network_or_skip() as network:
        near, far = network.add_host("near", loss=1), network.add_host("far", loss=0.2)
        with far.entered():
            service = await application(echo=True)
            server = Running(
                "tunnel", "server", "--listen", ":7000", "--to", service.address, host=far
            )
        with near.entered():
            user = await application()
            async with tunnel_end(run_client, Address(far.ipv4, 7000), loss=0.4) as (client, _):
                server.listening()
                for number in range(100):
                    user.send(b"%d" % number, client)
                await until(lambda: len(service.heard) == 100)
        assert server.stop() == 130
    assert (service.heard, user.heard) == ([b"%d" % number for number in range(100)], [])
    assert "anyone who can reach" in server.stderr


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
async def test_ffmpeg_gets_through_with_the_tunnel_and_not_without(application):
    reference, protected, bare = [await application() for _ in range(3)]
    lossy = "--listen", HERE, "--loss", "20%"
    with_margin = "--listen", HERE, "--loss", "35%"  # at its design loss, a block may fail
    with (
        Running("tunnel", "server", *with_margin, "--to", protected.address) as server,
        Running("proxy", *lossy, "--seed", 1, "--to", server.listening().address) as proxy,
        Running("tunnel", "client", *with_margin, "--to", proxy.listening().address) as client,
    ):
        async with open_proxy(HERE, bare.address, loss=0.2, seed=1) as bare_proxy:
            targets = reference.address, client.listening().address, bare_proxy.address
            outputs = "|".join(f"[f=mpegts]udp://{target}?pkt_size=1316" for target in targets)
            source = "-re -f lavfi -i testsrc=duration=2:size=640x480 -c:v mpeg2video -b:v 2M"
            argv = ["ffmpeg", "-v", "error", *source.split(), "-map", "0", "-f", "tee", outputs]
            await asyncio.to_thread(subprocess.run, argv, check=True, stdin=subprocess.DEVNULL)
            reference.send(b"end", reference.address)  # behind all that ffmpeg has sent
            await until(lambda: b"end" in reference.heard)
            reference.heard.remove(b"end")
            await until(lambda: len(protected.heard) >= len(reference.heard))
        assert (client.stop(), server.stop()) == (130, 130)
    assert len(reference.heard) > 100
    assert b"".join(protected.heard) == b"".join(reference.heard)
    assert len(bare.heard) < 0.9 * len(reference.heard)
    assert "anyone" not in server.stderr
