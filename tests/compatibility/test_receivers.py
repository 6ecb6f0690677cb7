"""Every release reads what version 1 sent, and resumes from what it left on disk."""

import zipfile

import pytest

from tests.files.simulation import receive
from tests.streams.simulation import Simulation

from .reader import Entry
from .record import key_of
from .recordings import BROADCASTS, PIPE, RESUMED, STREAMS, TUNNEL_PAYLOADS, VECTORS, load


def play_stream(name):
    simulation = Simulation(key=key_of(name))
    for datagram in load(name):
        simulation.inject([datagram])
    simulation.wait(1)
    return simulation


def entry_at(path):
    status = path.stat()
    if path.is_dir():
        return Entry("folder", b"", status.st_mtime_ns, False)
    return Entry("file", path.read_bytes(), status.st_mtime_ns, bool(status.st_mode & 0o100))


def entries_in(folder):
    return {path.relative_to(folder).as_posix(): entry_at(path) for path in folder.rglob("*")}


@pytest.mark.parametrize("name", STREAMS)
def test_a_recorded_stream_is_received(name):
    simulation = play_stream(name)
    assert simulation.messages == STREAMS[name]
    assert simulation.ends == [True]


def test_a_recorded_tunnel_stream_is_received():
    assert [message[5:] for message in play_stream("tunnel").messages] == TUNNEL_PAYLOADS


@pytest.mark.parametrize("name", BROADCASTS)
def test_a_recorded_broadcast_is_received(name, tmp_path):
    assert receive(load(name), tmp_path, key=key_of(name)).complete
    assert entries_in(tmp_path) == BROADCASTS[name]


def test_a_recorded_pipe_is_received(tmp_path):
    assert receive(load("pipe"), tmp_path).complete
    assert (tmp_path / "stdin").read_bytes() == PIPE


@pytest.mark.parametrize("withheld", [None, "*.part", "*.block"])
def test_a_half_finished_folder_is_resumed_from_its_parts_and_blocks(withheld, tmp_path):
    with zipfile.ZipFile(VECTORS / "resume.zip") as archive:
        archive.extractall(tmp_path)
    if withheld:
        [path] = tmp_path.rglob(withheld)
        path.unlink()
        assert not receive(load("resume"), tmp_path).complete
    else:
        assert receive(load("resume"), tmp_path).complete
        assert entries_in(tmp_path) == RESUMED
