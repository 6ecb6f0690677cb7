"""The test network itself, as every figure measured on it rests on how it loses packets."""

import subprocess

import numpy as np
import pytest

from fecstream.net import UdpSocket
from fecstream.net.reader import SocketReader
from fecstream.values import Address
from tests.net.support import collect, send_all, until
from tests.network import network_or_skip


@pytest.mark.parametrize("target", ["10.77.0.2", "fd77::2", "239.1.1.1"])
async def test_segmented_sends_are_lost_one_datagram_at_a_time(network, target):
    near, far = network.add_host("near"), network.add_host("far")
    with far.entered():
        receiver = UdpSocket.listen(Address(target, 9000))
    with near.entered():
        sender = UdpSocket.towards(receiver.address)
    with sender, receiver, SocketReader(receiver, 4 << 20, lambda: None) as reader:
        send_all(sender, [b"this finds the neighbour"])
        collect(reader, 1)
        far.set_loss(0.2)
        numbers = []
        for first in range(0, 10_000, 100):
            send_all(sender, [number.to_bytes(4) for number in range(first, first + 100)])
            numbers += map(int.from_bytes, collect(reader, 1))
    gaps = np.diff(sorted(numbers)) - 1
    assert gaps.sum() / max(numbers) == pytest.approx(0.2, abs=0.03)
    assert gaps[gaps > 0].mean() == pytest.approx(1.25, abs=0.1)


@pytest.mark.parametrize("loopback", ["127.0.0.1", "::1"])
def test_a_host_reports_its_full_sockets(network, loopback):
    host = network.add_host("host")
    with (
        host.entered(),
        UdpSocket.listen(Address(loopback, 0)) as receiver,
        UdpSocket.towards(receiver.address) as sender,
    ):
        assert host.receive_buffer_errors == 0
        send_all(sender, [bytes(60_000)] * (receiver.receive_buffer // 20_000))
        until(lambda: host.receive_buffer_errors == receiver.kernel_drops > 0)


def test_a_failure_leaves_no_process_and_no_namespace():
    with pytest.raises(subprocess.CalledProcessError), network_or_skip() as network:
        host = network.add_host("host")
        process = host.popen(["sleep", "60"])
        host.run(["false"])
    assert process.returncode is not None
    switch = host.namespace.removesuffix("-host")
    assert switch not in subprocess.check_output(["ip", "netns"], text=True)
