"""Broadcasts on a test network, where each receiver loses packets of its own."""

import signal
import time

import pytest

from fecstream import open_receiver, open_sender
from tests.commands import Running
from tests.network import network_or_skip
from tests.trees import contents, make_tree, write


def test_a_tree_reaches_lossy_late_and_restarted_receivers(tmp_path):
    tree, group = make_tree(tmp_path / "tree", large=4_000_000), "239.1.2.3:9000"

    def listen(name):
        arguments = "receive", "--listen", group, "--out", tmp_path / name, "--interface", "e0"
        return Running(*arguments, host=network.hosts[name]).listening()

    with network_or_skip() as network:
        for name, loss in ("sender", 0), ("clean", 0), ("late", 0.25), ("killed", 0.5):
            network.add_host(name, loss)
        clean, killed = listen("clean"), listen("killed")
        arguments = "send", tree, "--to", group, "--loop", "--rate", "20M"
        sender = Running(*arguments, host=network.hosts["sender"])
        while not list(tmp_path.glob("killed/.fecstream/*/*.block")):
            assert killed.process.poll() is None
            time.sleep(0.02)
        killed.stop(signal.SIGKILL)
        restarted, late = listen("killed"), listen("late")
        assert [each.finish() for each in (clean, restarted, late)] == [0, 0, 0]
        assert sender.stop() == 130
    assert "resuming" in restarted.stderr
    for name in "clean", "late", "killed":
        assert contents(tmp_path / name / "tree") == contents(tree)


@pytest.mark.parametrize(
    ("group", "family"), [("232.1.2.3:9000", "ipv4"), ("[ff35::123]:9000", "ipv6")]
)
def test_receivers_on_one_host_hear_only_their_source(command, tmp_path, group, family):
    with network_or_skip() as network:
        wanted, other, far = (network.add_host(name, 0.1) for name in ("wanted", "other", "far"))
        options = "--listen", group, "--source", getattr(wanted, family), "--interface", "e0"
        receivers = [
            Running("receive", *options, "--out", tmp_path / out, host=far) for out in "ab"
        ]
        for receiver in receivers:
            receiver.listening()
        for host, name in (other, "noise"), (wanted, "signal"):
            path = write(tmp_path / name, 100_000)
            interface = getattr(host, family)
            line = f"send {path} --to {group} --interface {interface} --ttl 2 --loss 20%"
            with host.entered():
                assert command(line)[0] == 0
        assert [receiver.finish() for receiver in receivers] == [0, 0]
    assert [path.name for out in "ab" for path in (tmp_path / out).iterdir()] == ["signal"] * 2


def test_a_packet_beyond_the_mtu_is_refused_by_name(tmp_path):
    with network_or_skip(mtu=1300) as network:
        near, far = map(network.add_host, ["near", "far"])
        arguments = "send", write(tmp_path / "file", 100_000), "--to", f"{far.ipv4}:9"
        sender = Running(*arguments, "--packet-size", 1400, host=near)
        assert sender.finish() == 1
    assert "--packet-size" in sender.stderr.splitlines()[-1]


@pytest.mark.usefixtures("patient_senders")
async def test_a_stream_reaches_a_group():
    messages, group = [b"%d" % number for number in range(500)], "239.1.2.3:9000"
    with network_or_skip() as network:
        near, far = network.add_host("near"), network.add_host("far", loss=0.2)
        with far.entered():
            async with open_receiver(group, once=True) as receiver:
                with near.entered():
                    async with open_sender(group, loss=0.4) as sender:
                        await sender.send_many(messages)
                assert [message async for message in receiver] == messages
    assert receiver.stats.messages_recovered > 50
