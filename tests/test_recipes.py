"""The commands of docs/recipes.md, as they are written there, on hosts of a test network."""

import os
import re
import shlex
import socket
import subprocess
from pathlib import Path

import pytest

from fecstream import Key
from tests.cli.monitoring.support import eventually, said, tool
from tests.commands import Running
from tests.files.field.mounts import loop_device
from tests.network import network_or_skip
from tests.trees import write

PAGE = Path(__file__).parents[1] / "docs" / "recipes.md"
FAR = "192.0.2.7"

SILENCE = """
table netdev diode {
    chain out { type filter hook egress device e0 priority 0; policy drop; }
}
"""
SO_RCVBUFFORCE = 33


def recipe(title):
    """The words of each command under a heading."""
    section = PAGE.read_text().split(f"\n## {title}\n")[1].split("\n## ")[0]
    lines = re.findall(r"^\w+\$ (.*)", section.replace("\\\n", ""), re.MULTILINE)
    return [shlex.split(line) for line in lines]


def changed(words, old, new):
    assert old in words
    return [new if word == old else word for word in words]


@pytest.fixture
def network(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Key.generate().write("link.key")
    with network_or_skip() as network:
        yield network


def join(near, far):
    """Give two hosts the addresses of the page."""
    near.ip("address add 192.0.2.1/24 dev e0")
    far.ip(f"address add {FAR}/24 dev e0")


def start(host, words):
    """It ends with the network, at the latest."""
    assert words[0] == "fecstream"
    assert not re.search(r"/dev/(?!loop)", " ".join(words)), "a real disk must never be written"
    scratch = Path(host.namespace).resolve()
    scratch.mkdir(exist_ok=True)
    return Running(*words[1:], host=host, env=os.environ | {"TMPDIR": str(scratch)})


def test_a_data_diode(network):
    receive, name_neighbour, send = recipe("A data diode")
    sender, receiver = network.add_host("sender"), network.add_host("receiver", loss=0.05)
    join(sender, receiver)
    receiver.ip("link set e0 address 02:00:00:00:00:07")
    receiver.run(["nft", "-f", "-"], input=SILENCE)
    data = write(Path("outbox/reports/today"), 200_000).read_bytes()

    receiving = start(receiver, receive).listening()
    sender.run(changed(name_neighbour, "eth1", "e0"))
    start(sender, send)

    eventually(Path("inbox/reports/today").exists)
    assert Path("inbox/reports/today").read_bytes() == data
    said(receiving, "received and verified 1 file")
    eventually(Path("sent/reports/today").exists)


def test_imaging_a_room_of_machines(network):
    receive, send = recipe("Imaging a room of machines")
    image = write(Path("disk.img"), 2**19).read_bytes()
    disks = [write(Path(name), 2**20, name) for name in ("first", "second")]

    with loop_device(disks[0]) as first, loop_device(disks[1]) as second:
        targets = [
            start(network.add_host(disk.name, loss=0.05), changed(receive, "/dev/sdb", device))
            for disk, device in zip(disks, (first, second), strict=True)
        ]
        source = start(network.add_host("source"), changed(send, "20", "2"))
        assert [each.finish() for each in (source, *targets)] == [0, 0, 0]

    assert len(re.findall(r"receiver \S+ verified", source.stderr)) == 2
    assert all(disk.read_bytes().startswith(image) for disk in disks)


def test_video_over_a_bad_link(network):
    serve, connect, play = recipe("Video over a bad link")
    ffmpeg = [tool("ffmpeg"), "-v", "error"]
    camera, viewer = network.add_host("camera"), network.add_host("viewer", loss=0.07)
    join(camera, viewer)
    connect = changed(connect, "200ms", "1s")  # longer than a pause of the machine
    server, client = start(viewer, serve), start(camera, connect)
    noise = "color=size=320x240:duration=0.6,noise=alls=40:allf=t"
    subprocess.run([*ffmpeg, "-f", "lavfi", "-i", noise, "-q", "8", "film.ts"], check=True)
    film = subprocess.check_output([*ffmpeg, *play[2:-1], "-"])  # not live, and to a pipe

    with viewer.entered(), socket.socket(type=socket.SOCK_DGRAM) as player:
        player.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**23)
        player.bind(("127.0.0.1", 5000))
        player.settimeout(30)
        server.listening(), client.listening()
        camera.run(play, stdin=subprocess.DEVNULL)
        seen = b""
        while len(seen) < len(film):
            seen += player.recv(2000)

    assert seen == film
    server.stop()
    assert re.search(r"\([1-9]\d* recovered\), 0 lost", server.stderr)


def test_a_large_file_across_a_long_link(network):
    receive, send = recipe("A large file across a long link")
    near, link, far = map(network.add_host, ("near", "link", "far"))
    join(near, link)
    data = write(Path("dataset.tar"), 2_000_000).read_bytes()

    faults = "--delay 50ms --loss 5% --rate 100M --seed 1"
    start(link, f"fecstream proxy --listen :9000 --to {far.ipv4}:9000 {faults}".split())
    receiver, sender = start(far, receive), start(near, send)

    assert (sender.finish(), receiver.finish()) == (0, 0)
    assert re.search(r"receiver \S+ verified", sender.stderr)
    assert Path("incoming/dataset.tar").read_bytes() == data
