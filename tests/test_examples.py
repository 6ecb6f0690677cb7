"""Each example, run as its docstring says. tests/test_compose.py runs side_by_side.py."""

import json
import re
import subprocess
import sys
from pathlib import Path

from tests.network import network_or_skip

EXAMPLES = Path(__file__).parents[1] / "examples"

COUNT_LEAVING = """
table netdev watch {
    counter leaving {}
    chain out {
        type filter hook egress device e0 priority 0
        meta l4proto { udp, igmp } counter name leaving
    }
}
"""
SEND_ONE_OUT = """
import socket
socket.socket(type=socket.SOCK_DGRAM).sendto(b"", ("239.255.70.67", 9000))
"""


def python(*arguments):
    return subprocess.check_output([sys.executable, *arguments], text=True, timeout=120)


def test_the_stream_receiver_shows_every_reading_and_ends_with_the_sender():
    argv = [sys.executable, EXAMPLES / "stream_receiver.py", "127.0.0.1:0"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as receiver:
        try:
            address = receiver.stdout.readline().removeprefix("listening on ").strip()
            sent = python(EXAMPLES / "stream_sender.py", address)
            shown, _ = receiver.communicate(timeout=60)
        finally:
            receiver.kill()

    assert sent == "sent 100 readings\n"
    assert re.findall(r"tick (\d+):", shown) == [str(tick) for tick in range(100)]
    assert shown.endswith("; 0 lost\n")
    assert receiver.returncode == 0


def test_the_users_own_test_passes_with_none_of_our_settings(tmp_path):
    test = tmp_path / "test_with_proxy.py"
    test.write_text((EXAMPLES / test.name).read_text())

    assert "1 passed" in python("-m", "pytest", "--disable-plugin-autoload", test)


def test_the_multicast_broadcast_reaches_three_receivers_and_never_leaves_the_host():
    def packets_left():
        listed = json.loads(host.run(["nft", "--json", "list", "counters"]).stdout)
        return listed["nftables"][-1]["counter"]["packets"]

    with network_or_skip() as network:
        host = network.add_host("laptop")  # its route for groups leads out through e0
        host.run(["nft", "-f", "-"], input=COUNT_LEAVING)

        output = host.run([sys.executable, EXAMPLES / "multicast_broadcast.py"], timeout=120).stdout
        assert packets_left() == 0

        host.run([sys.executable, "-c", SEND_ONE_OUT])
        assert packets_left() == 1

    losses = re.findall(r"receiver \d lost (\d+)% and verified release.bin", output)
    assert [5 * round(int(loss) / 5) for loss in losses] == [5, 15, 30]
