"""Folders that are in use while they are sent, and names that are not UTF-8."""

import base64
import errno
import itertools
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fecstream import ArgumentError, SendFilesConfig, TransferError
from fecstream.files.sending.input import sources
from fecstream.files.sending.input.listing import Listing
from fecstream.files.sending.input.tree import Tree
from tests.files.simulation import Station, broadcast, entry_for, forged_broadcast, lossy, receive
from tests.trees import contents, write

SIZES = {"a": 900, "busy": 1000, "c": 900}


def rewrite(path):
    before = path.stat()
    write(path, before.st_size, seed="other")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def append(path):
    with path.open("ab") as file:
        file.write(b"one more line\n")


def replace_with_copy(path):
    os.replace(shutil.copy(path, path.parent.with_name("copy")), path)


def replace_with_pipe(path):
    path.unlink()
    os.mkfifo(path)


HARMLESS = [append, replace_with_copy, os.utime, lambda path: os.link(path, f"{path}.link")]
HARMFUL = [rewrite, os.unlink, replace_with_pipe, lambda path: os.truncate(path, 10)]


def make_folder(root, busy_size):
    for name, size in (SIZES | {"busy": busy_size}).items():
        write(root / name, size, name)
    return {f"{root.name}/{name}": (root / name).read_bytes() for name in SIZES}


def later_passes(root, size, change):
    """A carousel, from the first pass that was read wholly after `change`."""
    carousel = broadcast(root, loop=True)
    next(carousel)
    change(root / "busy")
    for _ in itertools.islice(carousel, 6 * (size // 1000 + 60)):
        pass
    return carousel


def delivered(report):
    return {file.name: file.path.read_bytes() for file in report.files}


@pytest.mark.parametrize("size", [1000, 200_000])
@pytest.mark.parametrize("change", HARMLESS)
def test_only_a_change_of_content_counts(tmp_path, caplog, size, change):
    files = make_folder(tmp_path / "in", size)
    carousel = later_passes(tmp_path / "in", size, change)
    assert delivered(receive(itertools.islice(carousel, 2000), tmp_path / "out")) == files
    assert ["has grown" in message for message in caplog.messages] == [True] * (change is append)


@pytest.mark.parametrize("change", HARMFUL)
def test_a_spoiled_file_is_alone_missing_and_the_carousel_goes_on(tmp_path, caplog, change):
    files = make_folder(tmp_path / "in", 20_000)
    carousel = lossy(later_passes(tmp_path / "in", 20_000, change), 0.5)
    with Station(tmp_path / "out") as station:
        station.hear(itertools.islice(carousel, 2000), batch_size=10)
        (report,) = station.reports
    assert delivered(report) == {name: files[name] for name in ("in/a", "in/c")}
    assert [(file.name, file.reason) for file in report.missing] == [("in/busy", "wrong hash")]
    assert caplog.text.count("cannot send") == 1


@pytest.mark.parametrize("change", [append, rewrite])
def test_a_file_of_many_blocks_may_change_in_the_middle_of_a_pass(tmp_path, caplog, change):
    files = make_folder(tmp_path / "in", 3_200_000)
    packets = broadcast(tmp_path / "in", packet_size=128, rate="100k", repair=0)
    first = list(itertools.islice(packets, 100))
    change(tmp_path / "in/busy")
    report = receive([*first, *packets], tmp_path / "out")
    if change is rewrite:
        del files["in/busy"]
    assert delivered(report) == files
    assert caplog.text.count("has grown" if change is append else "cannot send") == 1


def test_symbols_from_before_and_after_a_change_cost_the_neighbours_only_time(tmp_path):
    files = make_folder(tmp_path / "in", 20_000)
    carousel = broadcast(tmp_path / "in", loop=True)
    before = list(itertools.islice(carousel, 24))
    rewrite(tmp_path / "in/busy")
    list(itertools.islice(carousel, 500))
    with Station(tmp_path / "out") as station:
        station.hear([*before, *itertools.islice(carousel, 1000)], batch_size=10)
        assert delivered(station.reports[0]) == {name: files[name] for name in ("in/a", "in/c")}


def test_a_sender_with_no_file_left_stops(tmp_path):
    packets = broadcast(path := write(tmp_path / "file", 1000), passes=100)
    next(packets)
    path.unlink()
    with pytest.raises(TransferError, match=r"cannot send .*file: No such file"):
        list(itertools.islice(packets, 500))


def test_a_folder_that_comes_back_is_sent_again(tmp_path, caplog):
    caplog.set_level("INFO")
    files = make_folder(tmp_path / "in", 1000)
    carousel = later_passes(tmp_path / "in", 1000, lambda path: path.parent.rename(tmp_path / "x"))
    (tmp_path / "x").rename(tmp_path / "in")
    list(itertools.islice(carousel, 400))
    assert delivered(receive(itertools.islice(carousel, 400), tmp_path / "out")) == files
    assert (caplog.text.count("cannot send"), caplog.text.count("is back")) == (3, 3)


@pytest.mark.parametrize(("call", "name"), [("open", "busy"), ("listdir", "sub")])
def test_what_cannot_be_read_is_announced_as_missing(tmp_path, monkeypatch, call, name):
    def refusing(path, *arguments, real=getattr(os, call), **options):  # noqa: B008
        if str(path).endswith(name):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *arguments, **options)

    files = make_folder(tmp_path / "in", 1000)
    (tmp_path / "in/sub").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(os, call, refusing)
        packets = list(itertools.islice(broadcast(tmp_path / "in", loop=True), 300))
        with pytest.raises(ArgumentError, match="Permission denied"):
            next(broadcast(tmp_path / "in" / name))
    with Station(tmp_path / "out") as station:
        station.hear(packets)
        (report,) = station.reports
    assert [file.name for file in report.missing] == [f"in/{name}"]
    assert report.missing[0].reason == "at the sender: Permission denied"
    assert delivered(report) == {each: files[each] for each in files if each != f"in/{name}"}
    assert os.listdir(tmp_path / "out") == ["in"]


def test_two_threads_read_a_file_through_one_opening(tmp_path, monkeypatch):
    def read(offset):
        tree.read(offset, into := np.empty(1000, np.uint8))
        return into.tobytes()

    path = write(tmp_path / "file", 2_000_000)
    (listing := Listing(threading.Event())).walk([("file", path)])
    tree = Tree(listing, SendFilesConfig(), threading.Event())
    opened, open_file = [], sources.open_file
    monkeypatch.setattr(sources, "open_file", lambda name: opened.append(name) or open_file(name))
    with ThreadPoolExecutor(2) as threads:
        data = b"".join(threads.map(read, range(0, 2_000_000, 1000)))
    tree.close()
    assert data == path.read_bytes()
    assert opened == [str(path)]


def test_names_that_are_not_utf8_keep_their_bytes(tmp_path):
    root = tmp_path / os.fsdecode(b"\xe9t\xe9")
    for name in b"caf\xe9", b"caf%E9", b"caf%E9%", b"50%/\xff/plain":
        write(root / os.fsdecode(name), 10, name)
    report = receive(broadcast(root), tmp_path / "out")
    assert contents(tmp_path / "out" / root.name) == contents(root)
    assert {file.status for file in report.files} == {"written"}


@pytest.mark.parametrize("raw", [b"../x", b"/x", b".fecstream/x", b"a\0", b"", b"other"])
def test_a_raw_name_is_checked_like_any_other(tmp_path, raw):
    odd = entry_for("name", b"x") | {"raw_name": base64.b64encode(raw).decode()}
    report = receive(forged_broadcast([odd, entry_for("other", b"y")], b"xy"), tmp_path / "out")
    assert "refused" in report.problem
    assert list(tmp_path.rglob("*")) == [tmp_path / "out"]
