"""The release and the present tree understand each other, over a link that loses packets."""

import json
import random
import socket
from pathlib import Path

import pytest

from fecstream import Key, send_files
from fecstream.emulation import open_proxy
from tests.commands import Running
from tests.compatibility import peer
from tests.compatibility.peer import HERE, Peer
from tests.release import PRESENT, ROOT
from tests.trees import contents, make_tree, write

each_way = pytest.mark.parametrize(
    ("near", "far"), [("release", "present"), ("present", "release")]
)


@pytest.fixture(scope="module")
def trees(release):
    return {"release": release, "present": PRESENT}


@pytest.fixture(scope="module")
def peers(release):
    with Peer(release) as released, Peer(PRESENT) as present:
        yield {"release": released, "present": present}


@pytest.fixture(params=["plain", "keyed"])
def key_file(request, tmp_path):
    if request.param == "plain":
        return None
    Key.generate().write(tmp_path / "key")
    return tmp_path / "key"


def lossy_link(to):
    return open_proxy(HERE, to, loss="15%", seed=1)


def udp_socket():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.settimeout(30)
    return sock


def test_the_release_never_imports_the_present_tree(release, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    found = release.output("-c", "import fecstream; print(fecstream.__file__, end='')")

    assert Path(found) == release.folder / "fecstream/__init__.py"
    assert release.folder != ROOT


@each_way
async def test_a_folder_arrives(peers, near, far, key_file, tmp_path):
    folder = make_tree(tmp_path / "tree", large=1_000_000)
    receiver = peers[far].start(peer.receive_files, key_file, tmp_path / "out")
    async with lossy_link(next(receiver)) as link:
        sent = next(peers[near].start(peer.send_files, key_file, str(link.address), folder))
        received, recovered = next(receiver)

    assert contents(tmp_path / "out/tree") == contents(folder)
    assert received == sent
    assert recovered > 0


async def test_the_release_completes_interleaved_blocks_through_a_blackout(
    peers, tmp_path, time_links_by_traffic
):
    time_links_by_traffic(100e6)
    path = write(tmp_path / "file", 25_000_000)
    receiver = peers["release"].start(peer.receive_files, None, tmp_path / "out")
    async with open_proxy(HERE, next(receiver), blackout="150ms", blackout_at=1) as link:
        await send_files(path, link.address)
        assert next(receiver)[1] > 0

    assert link.stats.forward.blacked_out > 500
    assert (tmp_path / "out/file").read_bytes() == path.read_bytes()


@each_way
async def test_a_stream_arrives_and_ends(peers, near, far, key_file):
    receiver = peers[far].start(peer.receive_stream, key_file)
    async with lossy_link(next(receiver)) as link:
        next(peers[near].start(peer.send_stream, key_file, str(link.address)))
        received, recovered = next(receiver)

    assert received == [message.hex() for block in peer.messages() for message in block]
    assert recovered > 0


@each_way
async def test_the_tunnel_carries_two_flows_and_their_replies(trees, near, far, key_file):
    options = ["--listen", HERE, "--loss", "40%", "--max-wait", "10s", "--json"]
    options += ["--key-file", key_file] if key_file else []
    with udp_socket() as service, udp_socket() as one, udp_socket() as other:
        to = "{}:{}".format(*service.getsockname())
        with Running("tunnel", "server", "--to", to, *options, tree=trees[far]) as server:
            async with lossy_link(server.listening().address) as link:
                to = link.address
                with Running("tunnel", "client", "--to", to, *options, tree=trees[near]) as client:
                    converse([one, other], client.listening().endpoint, service)
                    assert (client.stop(), server.stop()) == (130, 130)

    counts = {
        name: json.loads(end.stdout.splitlines()[-1])
        for name, end in ((near, client), (far, server))
    }
    assert counts["release"].keys() <= counts["present"].keys()
    assert all(each["recovered"] > 0 and each["lost"] == 0 for each in counts.values())


def converse(applications, entry, service):
    """In rounds that fit any socket's buffer. The service replies with each request reversed."""
    generator, origins = random.Random(1), set()
    for _ in range(4):
        for application in applications:
            requests = [generator.randbytes(size) for size in [0, 4000, *range(1, 1400, 150)]]
            for request in requests:
                application.sendto(request, entry)
            for request in requests:
                arrived, origin = service.recvfrom(65536)
                assert arrived == request
                service.sendto(arrived[::-1], origin)
                origins.add(origin)
            assert [application.recv(65536)[::-1] for _ in requests] == requests
    assert len(origins) == len(applications)
