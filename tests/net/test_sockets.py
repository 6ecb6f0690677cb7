import logging
import shlex
import socket
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fecstream.errors import ArgumentError, ClosedError, NetworkError
from fecstream.net import UdpSocket
from fecstream.net.reader import SocketReader
from fecstream.packets import Packets
from fecstream.values import Address
from tests.net.support import (
    ANY_PORT,
    collect,
    payloads,
    send_all,
    set_option,
    until,
    vacant_address,
)

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
runs = st.lists(st.tuples(st.sampled_from([0, 1, 7, 8, 300]), st.integers(1, 70)), max_size=3)


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def packets_per_record(receiver):
    records, packets = receiver._backend.tally
    return packets / records


@given(runs=runs, stride=st.integers(1, 3))
def test_packets_keep_their_borders_and_their_order(sender, receiver, runs, stride):
    packets = payloads([length for length, count in runs for _ in range(count)])
    scattered = Packets.of(packets)[np.arange(0, len(packets), stride)]
    assert sender.send(scattered, sender.peer) == len(scattered)
    assert collect(receiver, len(scattered)) == packets[::stride]
    assert receiver.receive() == []


@pytest.mark.parametrize("lengths", [[65_507], [32_753] * 2 + [1], [32_754] * 2, [1400] * 47])
def test_runs_at_the_limit_of_a_datagram_arrive(sender, receiver, lengths):
    send_all(sender, payloads(lengths))
    assert collect(receiver, len(lengths)) == payloads(lengths)


@linux_only
@pytest.mark.parametrize("driver", ["native"], indirect=True)
@pytest.mark.parametrize("lengths", [[8] * 6000, list(range(1, 150))], ids=["vectors", "messages"])
def test_a_batch_too_large_for_one_system_call_arrives(sender, receiver, lengths):
    packets = payloads(np.repeat(lengths, 2).tolist())
    scattered = Packets.of(packets)[np.arange(0, len(packets), 2)]
    assert sender.send(scattered, sender.peer) == len(lengths)
    assert collect(receiver, len(lengths)) == packets[::2]


@linux_only
def test_equal_packets_travel_together_unless_the_portable_path_is_forced(driver, sender, receiver):
    send_all(sender, payloads([1000] * 39 + [5]))
    collect(receiver, 40)
    assert packets_per_record(receiver) == (40 if driver == "native" else 1)


@linux_only
def test_where_segmenting_fails_packets_go_one_by_one_from_then_on(sender, receiver):
    no_checksums = 11  # SO_NO_CHECK, with which Linux refuses to segment
    for refuse in 1, 0:
        set_option(sender, no_checksums, refuse)
        send_all(sender, payloads([5] + [1000] * 20))
        assert collect(receiver, 21) == payloads([5] + [1000] * 20)
    assert (packets_per_record(receiver), sender.send_errors) == (1, 0)


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_listening_on_all_hears_both_families_and_can_reply(driver, network, host):
    with (
        network.add_host("host").entered(),
        UdpSocket.listen(Address("", 0)) as server,
        UdpSocket.towards(Address(host, server.address.port)) as client,
    ):
        send_all(client, [b"ping"])
        until(lambda: [send_all(server, [b"pong"], origin) for origin, _ in server.receive()])
        assert collect(client, 1) == [b"pong"]
        assert client.address.host == host


def test_arrivals_are_runs_from_one_origin(sender, receiver):
    with UdpSocket.towards(receiver.address) as other:
        for source, packet in (sender, b"a"), (sender, b"bb"), (other, b"c"), (sender, b""):
            send_all(source, [packet])
        arrivals = [(origin, packets.to_list()) for origin, packets in receiver.receive()]
    assert arrivals == [
        (sender.address, [b"a", b"bb"]),
        (other.address, [b"c"]),
        (sender.address, [b""]),
    ]


def test_one_receive_is_bounded_and_leaves_nothing_to_another_socket(sender, receiver):
    for _ in range(300):
        send_all(sender, [b"x"])
    [(_, packets)] = receiver.receive()
    assert len(packets) < 300
    assert sender.receive() == []


@linux_only
def test_the_kernels_drops_are_counted_in_packets(sender, receiver):
    set_option(receiver, socket.SO_RCVBUF, 50_000)
    assert receiver.receive_buffer == 50_000
    for _ in range(50):
        send_all(sender, payloads([1000] * 20))
    received = 0
    while arrivals := receiver.receive():
        received += len(arrivals[0].packets)
    receiver.close()
    assert 0 < received < 1000
    assert receiver.kernel_drops == 1000 - received


@pytest.mark.usefixtures("patient_senders")
async def test_a_full_send_buffer_consumes_fewer_and_loses_none(driver, network):
    near, far = network.add_host("near"), network.add_host("far")
    near.run(shlex.split("tc qdisc add dev e0 root tbf rate 40mbit burst 70kb limit 9mb"))
    packets = payloads([1400] * 700)
    with far.entered():
        receiver = UdpSocket.listen(Address(far.ipv4, 0))
    with near.entered():
        sender = UdpSocket.towards(receiver.address)
    with sender, receiver, SocketReader(receiver, 4 << 20, lambda: None) as reader:
        send_all(sender, [b"this finds the neighbour"])
        collect(reader, 1)
        set_option(sender, socket.SO_SNDBUF, 20_000)
        consumed = sender.send(Packets.of(packets), sender.peer)
        assert 0 < consumed < 700
        send_all(sender, packets[consumed:])
        assert sorted(collect(reader, 700)) == sorted(packets)  # tbf reorders between cores


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ("ip route add unreachable 10.77.0.2", "ip route delete unreachable 10.77.0.2"),
        (
            "nft add table t ; add chain t c { type filter hook output priority 0; policy drop; }",
            "nft delete table t",
        ),
    ],
    ids=["no route", "filtered"],
)
def test_a_link_fault_is_counted_and_logged_once_and_sending_resumes(
    driver, network, caplog, fault, cure
):
    near, far = network.add_host("near"), network.add_host("far")
    with far.entered():
        receiver = UdpSocket.listen(Address(far.ipv4, 0))
    with receiver, near.entered(), UdpSocket.towards(receiver.address) as sender:
        near.run(fault.split())
        for _ in range(10):
            assert sender.send(Packets.of(payloads([9, 9, 9, 50])), sender.peer) == 4
        near.run(cure.split())
        send_all(sender, [b"back"])
        assert collect(receiver, 1) == [b"back"]
    assert sender.send_errors == 40
    [line] = warnings(caplog)
    assert str(receiver.address) in line


def test_a_port_that_refuses_costs_nothing_once_it_opens(driver):
    with UdpSocket.towards(vacant_address(), fragment=True) as sender:
        for _ in range(3):
            send_all(sender, [b"refused"])
            assert sender.receive() == []
        with UdpSocket.listen(sender.peer) as opened:
            send_all(sender, [b"heard"])
            assert collect(opened, 1) == [b"heard"]


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("version", ["ipv4", "ipv6"])
def test_a_packet_beyond_the_mtu_names_packet_size_unless_fragments_are_allowed(
    driver, network, version, count
):
    near, far = network.add_host("near"), network.add_host("far")
    packets = payloads([1473] * count)
    with far.entered():
        receiver = UdpSocket.listen(Address(getattr(far, version), 0))
    with receiver, near.entered():
        with UdpSocket.towards(receiver.address) as sender:
            with pytest.raises(NetworkError, match=r"1473 bytes.*packet_size"):
                send_all(sender, packets)
            send_all(sender, [bytes(1400)] * 2)
            assert collect(receiver, 2) == [bytes(1400)] * 2
        with UdpSocket.towards(receiver.address, fragment=True) as sender:
            send_all(sender, packets)
            assert collect(receiver, count) == packets


def test_another_programs_datagram_that_cannot_be_sent_is_only_counted(sender, receiver):
    send_all(sender, [b"before", bytes(65_508), b"after"])
    assert collect(receiver, 2) == [b"before", b"after"]
    assert sender.send_errors == 1


@pytest.mark.parametrize("host", ["localhost", "::1"])
def test_a_send_takes_only_numeric_addresses_of_the_sockets_family(sender, host):
    with pytest.raises(ArgumentError, match="numeric"):
        sender.send(Packets.of([b""]), Address(host, 9))


def test_a_closed_socket_says_so(driver):
    with UdpSocket.listen(ANY_PORT) as closed:
        pass
    with pytest.raises(ClosedError):
        closed.send(Packets.of([b""]), closed.address)
    with pytest.raises(ClosedError):
        closed.receive()
