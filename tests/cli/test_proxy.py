import json
import signal
import socket
import subprocess
import sys

import pytest

from fecstream.emulation import Link, LinkConfig
from fecstream.packets import Packets
from fecstream.values import parse_address
from tests.commands import Running
from tests.emulation.test_link import numbered
from tests.net.support import PATIENCE

PROXY = [sys.executable, "-m", "fecstream", "proxy"]


@pytest.fixture
def server():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(PATIENCE)
        yield sock


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=lambda stop: stop.name)
def test_it_forwards_until_a_signal_and_then_shows_its_counts(server, stop):
    link = Link(LinkConfig(loss=0.3, seed=4))
    link.send(Packets.of(numbered(100)), 0.0)
    expected = link.receive(0.0).to_list()
    sent = int.from_bytes(expected[-1]) + 1  # so that the last to be sent is seen to arrive
    lost = sent - len(expected)

    arguments = f"--listen 127.0.0.1:0 --to 127.0.0.1:{server.getsockname()[1]} --loss 30% --seed 4"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([*PROXY, *arguments.split(), "--json"], **pipes) as process,
        socket.socket(type=socket.SOCK_DGRAM) as client,
    ):
        try:
            address = json.loads(process.stdout.readline())["address"]
            for packet in numbered(sent):
                client.sendto(packet, parse_address(address))
            assert [server.recv(9) for _ in expected] == expected
        finally:
            process.send_signal(stop)
        output, log = process.communicate(timeout=PATIENCE)

    assert f"listening on {address}" in log
    assert f"forward: {sent} received, {lost} lost" in log
    assert json.loads(output)["forward"]["lost"] == lost
    assert process.returncode == 130


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("--listen 127.0.0.1:0 --loss 30", 2, "30%"),
        ("--listen 127.0.0.1:0 --loss 130%", 2, "loss"),
        ("--listen 127.0.0.1:{port}", 1, "in use"),
    ],
)
def test_a_mistake_gets_one_line(command, server, arguments, status, words):
    arguments = f"{arguments} --to 127.0.0.1:{{port}}".format(port=server.getsockname()[1])
    actual, _, [line] = command(f"proxy {arguments}")
    assert words in line
    assert actual == status


def test_with_a_timeout_it_ends_once_traffic_has_stopped(server):
    target = "{}:{}".format(*server.getsockname())
    with Running("proxy", "--listen", "127.0.0.1:0", "--to", target, "--timeout", "100ms") as proxy:
        server.sendto(b"only", proxy.listening().endpoint)
        assert proxy.finish() == 0
    assert "forward: 1 received" in proxy.stderr
