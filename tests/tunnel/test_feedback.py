"""Tunnels with `--latency` and `--feedback`."""

import asyncio
import json

import pytest

from fecstream import ArgumentError
from fecstream.emulation import open_proxy
from fecstream.tunnel.client import run_client
from fecstream.tunnel.common import TunnelConfig
from fecstream.tunnel.server import run_server
from tests.commands import Running
from tests.streams.test_over_sockets import until
from tests.tunnel.test_tunnel import HERE, tunnel_end


async def talk(user, client, count, size=200):
    sent = [b"%*d" % (size, number) for number in range(count)]
    for datagram in sent:
        user.send(datagram, client)
        await asyncio.sleep(0.002)
    return sent


@pytest.mark.usefixtures("patient_tunnels")
async def test_repair_follows_the_reports_in_both_directions(application):
    service, user = await application(echo=True), await application()
    options = {"latency": 4, "feedback": True, "loss": 0.6, "key": bytes(32)}
    async with (
        tunnel_end(run_server, service.address, **options) as (server, far),
        open_proxy(HERE, server, loss=0.1, delay=0.025, seed=1) as proxy,
        tunnel_end(run_client, proxy.address, **options) as (client, near),
    ):
        sent = await talk(user, client, 400)
        await until(lambda: len(user.heard) == len(sent))
    assert user.heard == sent
    for stats in near, far:
        assert stats.loss == pytest.approx(0.1, abs=0.07)
        assert stats.round_trip > 0.025
        assert 0.03 < stats.repair_share < 1  # the planned loss would take over 1.5


async def test_overload_is_dropped_and_counted(application):
    service, user = await application(), await application()
    async with (
        tunnel_end(run_server, service.address) as (server, _),
        tunnel_end(run_client, server, feedback=True, rate="1M") as (client, stats),
    ):
        await talk(user, client, 250, 1300)
        await until(lambda: len(service.heard) + stats.refused == 250)
    assert stats.entered == len(service.heard)
    assert stats.refused > 50
    assert service.heard == sorted(service.heard)


async def test_the_two_flags_concern_opposite_directions(application, monkeypatch):
    service, user = await application(echo=True), await application()
    monkeypatch.setenv("FECSTREAM_FEEDBACK", "1")
    common = "--listen", HERE, "--latency", "200ms", "--json"
    with (
        Running("tunnel", "server", *common, "--to", service.address, "--no-feedback") as server,
        Running("tunnel", "client", *common, "--to", server.listening().address) as client,
    ):
        sent = await talk(user, client.listening().endpoint, 150)
        await until(lambda: user.heard == sent)
        assert (server.stop(), client.stop()) == (130, 130)
    near, far = (json.loads(end.stdout.splitlines()[-1]) for end in (client, server))
    assert (near["loss"], far["loss"]) == (None, 0)
    assert near["repair_share"] > far["repair_share"]
    assert ("round trip" in client.stderr, "round trip" in server.stderr) == (False, True)


@pytest.mark.parametrize("options", [{"min_rate": "1M"}, {"reliable": True}])
def test_options_that_make_no_sense_are_refused(options):
    with pytest.raises(ArgumentError, match=next(iter(options))):
        TunnelConfig(**options)


@pytest.mark.parametrize("released", ["server", "client"])
async def test_feedback_goes_on_with_the_release_at_the_far_end(application, release, released):
    service, user = await application(echo=True), await application()
    asking = "--feedback", "--latency", "1s"

    def end(name, to):
        tree, options = (release, ("--max-wait", "5s")) if name == released else (None, asking)
        arguments = "--listen", HERE, "--to", to, "--loss", "40%", *options
        return Running("tunnel", name, *arguments, tree=tree)

    with end("server", service.address) as server:
        async with open_proxy(HERE, server.listening().address, loss=0.1, seed=1) as proxy:
            with end("client", proxy.address) as client:
                sent = await talk(user, client.listening().endpoint, 100)
                await until(lambda: len(user.heard) == len(sent))
    assert user.heard == sent
