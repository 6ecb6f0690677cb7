import time

import pytest

from fecstream.tunnel.client import run_client
from fecstream.tunnel.server import run_server
from tests.changes.support import Application, TunnelEnd, add_rule, until

HERE = "127.0.0.1", 0


@pytest.fixture
def tunnel(near, far, keep):
    class Tunnel:
        """From a user on `near` to an echoing service on `far`."""

        def __init__(self, to=far.ipv4, server=None, **client):
            self.service, self.user = keep(Application(far, echo=True)), keep(Application(near))
            arguments = ("", 7000), self.service.address
            self.server = keep(TunnelEnd(far, run_server, *arguments, **server or {}))
            self.client = keep(
                TunnelEnd(near, run_client, HERE, (to, self.server.address.port), **client)
            )

        def carries(self, datagram):
            self.user.hears_back(datagram, self.client.address)

        def reply(self, datagram):
            self.service.send(datagram, self.service.origin)

    return Tunnel


@pytest.mark.parametrize(("version", "mtu", "size"), [("ipv4", 1420, 1392), ("ipv6", 1280, 1232)])
def test_packets_shrink_to_fit_at_both_ends(tunnel, near, far, said, version, mtu, size):
    for host in near, far:
        host.ip(f"link set e0 mtu {mtu}")
        add_rule(host, "prerouting", "exthdr frag exists drop; ip frag-off & 0x3fff != 0 drop")
    tunnel(getattr(far, version)).carries(bytes(1350))
    assert said(f"limits packets to {size} bytes") == 2


@pytest.mark.usefixtures("patient_tunnels")
def test_packets_grow_again_after_a_dip(tunnel, near, said):
    link = tunnel()
    link.carries(b"before")
    near.ip("link set e0 mtu 1300")
    link.user.send(bytes(1350), link.client.address)
    until(lambda: bytes(1350) in link.service.heard)
    near.ip("link set e0 mtu 1500")
    until(lambda: said("1400 bytes again"))
    assert said("limits packets") == 1


def test_replies_follow_an_idle_client_that_roams(tunnel, near):
    link = tunnel(key=bytes(32), server={"key": bytes(32)})
    link.carries(b"hello")
    time.sleep(0.7)  # its repair and its first mark leave, and then it has no news
    near.move_to(50)
    until(lambda: b"news" in link.user.heard, lambda: link.reply(b"news"), patience=5)


def test_the_client_waits_for_its_server_s_name_and_follows_it(tunnel, far, names, said):
    link = tunnel("server.test")
    until(lambda: said("waiting for it"))
    names["server.test"] = far.ipv4
    link.carries(b"first")
    del names["server.test"]
    until(lambda: said("trying again"))
    link.carries(b"at the last known address")
    far.move_to(60)
    names["server.test"] = far.ipv4
    link.carries(b"second")
    assert [*map(said, ["cannot find", "found again", "has moved to 10.77.0.60"])] == [2, 1, 1]


def test_the_server_follows_its_service_s_name(near, far, keep, names):
    services = [keep(Application(far, (host, 5000), True)) for host in ("127.0.0.1", far.ipv4)]
    names["service.test"] = "127.0.0.1"
    server = keep(TunnelEnd(far, run_server, (far.ipv4, 0), ("service.test", 5000), flow_timeout=1))
    client, user = keep(TunnelEnd(near, run_client, HERE, server.address)), keep(Application(near))
    user.hears_back(b"first", client.address)
    names["service.test"] = far.ipv4
    until(lambda: services[1].heard, lambda: user.send(b"where?", client.address))
    user.hears_back(b"second", client.address)


def test_both_ends_outlive_a_redial(tunnel, near, far, said):
    link = tunnel(interface="e0", server={"interface": "e0"})
    link.carries(b"before")
    for host in near, far:
        host.unplug()
    until(lambda: said("there is no interface 'e0'") == 2)
    for host in near, far:
        host.plug_in()
    link.carries(b"after")
    until(lambda: said("is back") == 2)
    assert said("there is no interface") == 2


def test_replies_leave_from_the_address_that_was_contacted(tunnel, near, far):
    far.ip("address add 10.77.0.99/24 dev e0")
    add_rule(near, "input", f"ip saddr {far.ipv4} drop")
    tunnel("10.77.0.99").carries(b"hello")


def test_the_client_replies_from_the_address_that_was_contacted(near, far, keep):
    service, user = keep(Application(far, echo=True)), keep(Application(near))
    server = keep(TunnelEnd(far, run_server, (far.ipv4, 0), service.address))
    client = keep(TunnelEnd(near, run_client, ("", 0), server.address))
    user.hears_back(b"hello", ("127.0.0.9", client.address.port))
    assert user.origin[0] == "127.0.0.9"


def test_a_dead_client_expires_though_the_service_keeps_replying(tunnel, near):
    link = tunnel(server={"flow_timeout": 0.5})
    link.carries(b"hello")
    near.unplug()
    until(lambda: link.server.stats.flows == 0, lambda: link.reply(b"still there?"), patience=7)


def test_overload_is_dropped_and_counted_and_delay_stays_bounded(tunnel, said):
    link = tunnel(rate="2M")
    link.carries(b"hello")
    stats = link.client.stats
    time.sleep(0.05)
    before = stats.entered
    for number in range(1000):  # over four seconds of the link
        link.user.send(bytes(1000), link.client.address)
        if number % 50 == 0:  # so that they never fill the client's socket
            until(lambda number=number: stats.entered + stats.refused - before > number)
    link.user.send(b"last", link.client.address)
    until(
        lambda: b"last" in link.service.heard,
        lambda: link.user.send(b"last", link.client.address),
        2,
    )
    arrived = link.service.heard.count(bytes(1000))
    until(lambda: stats.refused >= 1000 - arrived)
    assert stats.entered - before >= arrived > 0
    assert said("overloaded") == 1
