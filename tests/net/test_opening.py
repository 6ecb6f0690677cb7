import contextlib
import logging
import socket
from ipaddress import ip_address
from unittest.mock import Mock

import pytest

from fecstream.config import Sending
from fecstream.errors import ArgumentError, NetworkError
from fecstream.net import UdpSocket
from fecstream.net.system import options
from fecstream.startup import fitted, sending
from fecstream.values import Address
from tests.net.support import ANY_PORT, PATIENCE, collect, resources, send_all, until

pytestmark = pytest.mark.usefixtures("driver")
GROUPS = [("ipv4", "239.1.1.1", "239.1.1.2"), ("ipv6", "ff15::1", "ff15::2")]


@pytest.fixture
def on():
    """`on(host, UdpSocket.listen, ...)` makes a socket there, and closes it after the test."""
    with contextlib.ExitStack() as sockets:

        def make(host, constructor, name, port=9000, **options):
            with host.entered():
                return sockets.enter_context(constructor(Address(name, port), **options))

        yield make


@pytest.fixture
def two_ways(network):
    """Two hosts joined by the bridge, where the routes lead, and also by a cable called `e1`."""
    near, far = network.add_host("near"), network.add_host("far")
    near.run(f"ip link add e1 type veth peer e1 netns {far.namespace}".split())
    for number, host in enumerate([near, far], 1):
        script = f"""link set e1 addrgenmode none
            link set e1 up
            address add 10.78.0.{number}/24 dev e1
            address add fd78::{number}/64 dev e1 nodad
            address add fe80::78:{number}/64 dev e1 nodad
        """
        host.run(["ip", "-batch", "-"], input=script)
    for host in near, far:
        host.wait_for_link("e1")
    return near, far


def test_a_port_in_use_is_refused_by_name(receiver):
    before = resources()
    with pytest.raises(NetworkError, match=f"{receiver.address}: the port is in use"):
        UdpSocket.listen(receiver.address)
    assert resources() <= before


@pytest.mark.parametrize(
    ("address", "options", "error", "words"),
    [
        (("127.0.0.1", 0), {"interface": "nope0"}, NetworkError, "'nope0'.* has lo, e0"),
        (("127.0.0.1", 0), {"interface": "10.9.9.9"}, NetworkError, "10.9.9.9"),
        (("127.0.0.1", 0), {"interface": "e0"}, ArgumentError, "on interface lo"),
        (("10.9.9.9", 0), {}, NetworkError, "10.9.9.9:0: this machine has no such address"),
        (("nowhere.invalid", 0), {}, NetworkError, "nowhere.invalid"),
        (("a..b", 0), {}, ArgumentError, "not a host name"),
        (("127.0.0.1", 0), {"source": "10.0.0.1"}, ArgumentError, "multicast group"),
        (("239.1.1.1", 0), {"source": "fd77::1"}, ArgumentError, "IPv4"),
        (("ff02::77", 0), {}, ArgumentError, "name an interface"),
        (("ff02::77%e0", 0), {"interface": "lo"}, ArgumentError, "zone"),
    ],
)
def test_listening_where_it_cannot_work_is_refused(network, on, address, options, error, words):
    with pytest.raises(error, match=words):
        on(network.add_host("host"), UdpSocket.listen, *address, **options)


@pytest.mark.parametrize(
    ("address", "ttl"), [(ANY_PORT, 1), (Address("", 9), 1), (Address("127.0.0.1", 9), 256)]
)
def test_a_target_needs_a_host_a_port_and_a_possible_ttl(address, ttl):
    with pytest.raises(ArgumentError):
        UdpSocket.towards(address, ttl=ttl)


@pytest.mark.parametrize("host", ["localhost", "0.0.0.0"])
def test_a_socket_towards_this_machine_stays_on_loopback(host):
    with UdpSocket.towards(Address(host, 9)) as sender:
        assert (sender.peer, sender.address.host) == (("127.0.0.1", 9), "127.0.0.1")


@pytest.mark.parametrize(("version", "first", "second"), GROUPS)
def test_receivers_share_a_port_and_hear_only_their_own_group(network, on, version, first, second):
    near, far = network.add_host("near"), network.add_host("far")
    receivers = [on(far, UdpSocket.listen, group) for group in (first, first, second)]
    for target in getattr(far, version), first, second:
        send_all(on(near, UdpSocket.towards, target), [target.encode()] * 3)
    for receiver in reversed(receivers):
        assert collect(receiver, 3) == [receiver.address.host.encode()] * 3


@pytest.mark.parametrize(("version", "group"), [("ipv4", "232.1.1.1"), ("ipv6", "ff35::8000:1")])
def test_a_source_specific_join_hears_one_sender(network, on, version, group):
    wanted, other, far = (network.add_host(name) for name in ("wanted", "other", "far"))
    choosy = on(far, UdpSocket.listen, group, source=getattr(wanted, version))
    open_to_all = on(far, UdpSocket.listen, group)
    send_all(on(other, UdpSocket.towards, group), [b"other"])
    assert collect(open_to_all, 1) == [b"other"]
    send_all(on(wanted, UdpSocket.towards, group), [b"wanted"])
    assert collect(choosy, 1) == [b"wanted"]


@pytest.mark.parametrize("group", ["239.1.1.1", "ff15::1", "ff02::77"])
def test_multicast_keeps_to_the_chosen_interface(two_ways, on, caplog, group):
    caplog.set_level(logging.INFO)
    near, far = two_ways
    by_bridge = on(far, UdpSocket.listen, group, interface="e0")
    by_cable = on(far, UdpSocket.listen, group, interface="10.78.0.2")
    for interface, receiver in ("e1", by_cable), ("e0", by_bridge), ("10.78.0.1", by_cable):
        send_all(on(near, UdpSocket.towards, group, interface=interface), [interface.encode()])
        assert collect(receiver, 1) == [interface.encode()]
    assert "using interface e1" in caplog.text


@pytest.mark.parametrize("can_tie", [True, False], ids=["tied", "by address"])
def test_listening_on_one_interface_ignores_the_other(two_ways, on, monkeypatch, can_tie):
    if not can_tie:
        monkeypatch.setattr(options, "tie_to_interface", lambda *_: False)
    near, far = two_ways
    by_cable = on(far, UdpSocket.listen, "", interface="e1")
    witness = on(far, UdpSocket.listen, "", 9001)
    for port in 9000, 9001:
        send_all(on(near, UdpSocket.towards, far.ipv4, port), [b"bridge"])
    collect(witness, 1)
    send_all(on(near, UdpSocket.towards, "10.78.0.2"), [b"cable"])
    assert collect(by_cable, 1) == [b"cable"]


def test_unicast_leaves_by_the_chosen_interface_whatever_the_routes_say(two_ways, on):
    near, far = two_ways
    by_cable = on(far, UdpSocket.listen, "", interface="e1")
    send_all(on(near, UdpSocket.towards, far.ipv4, interface="e1"), [b"cable"])
    assert collect(by_cable, 1) == [b"cable"]


def test_a_link_local_origin_can_be_answered(two_ways, on):
    near, far = two_ways
    server, client = on(far, UdpSocket.listen, ""), on(near, UdpSocket.towards, "fe80::78:2%e1")
    send_all(client, [b"ping"])
    until(lambda: [send_all(server, [b"pong"], origin) for origin, _ in server.receive()])
    assert collect(client, 1) == [b"pong"]


def test_broadcast_reaches_every_host(network, on):
    near, *others = (network.add_host(name) for name in "abc")
    receivers = [on(host, UdpSocket.listen, "") for host in others]
    send_all(on(near, UdpSocket.towards, network.broadcast), [b"all", b"all"])
    assert [collect(receiver, 2) for receiver in receivers] == [[b"all", b"all"]] * 2


@pytest.mark.parametrize(("target", "hops"), [("239.1.1.1", 7), ("10.77.0.2", 64)])
def test_ttl_applies_to_multicast_alone(network, on, target, hops):
    near, far = network.add_host("near"), network.add_host("far")
    receiver = on(far, UdpSocket.listen, target)
    with socket.fromfd(receiver.fileno(), socket.AF_INET, socket.SOCK_DGRAM) as same:
        same.setsockopt(socket.IPPROTO_IP, 12, 1)  # IP_RECVTTL
        same.settimeout(PATIENCE)
        send_all(on(near, UdpSocket.towards, target, ttl=7), [b""])
        [(_, _, ttl)] = same.recvmsg(1, 64)[1]
    assert memoryview(ttl).cast("i")[0] == hops


@pytest.mark.parametrize(
    ("group", "source", "option", "layout"),
    [
        ("239.1.1.1", None, socket.IP_ADD_MEMBERSHIP, "ef010101 00000000"),
        ("232.1.1.1", "10.0.0.1", options._IP_ADD_SOURCE_MEMBERSHIP, "e8010101 0a000001 00000000"),
        ("ff15::1", None, socket.IPV6_JOIN_GROUP, "ff15" + "00" * 13 + "01 00000000"),
    ],
)
def test_macos_joins_without_an_interface_by_the_older_options(
    monkeypatch, group, source, option, layout
):
    monkeypatch.setattr(options, "LINUX", False)
    monkeypatch.setattr(options, "MACOS", True)
    sock = Mock(family=socket.AF_INET6 if ":" in group else socket.AF_INET)
    options.join_group(sock, ip_address(group), None, source and ip_address(source))
    assert sock.setsockopt.call_args.args[1:] == (option, bytes.fromhex(layout))


async def test_a_sender_of_one_size_fits_the_path_unless_its_size_was_given(network):
    near, far = network.add_host("near"), network.add_host("far")
    near.run(["ip", "link", "set", "e0", "mtu", "1300"])
    for config, size in (Sending(), 1272), (Sending(packet_size=1400), 1400):
        with near.entered():
            async with sending(Address(far.ipv4, 9), config) as (sender, _):
                assert fitted(config, sender).packet_size == size
