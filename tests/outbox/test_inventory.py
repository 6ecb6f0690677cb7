"""Which files an outbox sends and moves, and when. Time is virtual, and there are no events."""

import contextlib
import errno
import mmap
import os
import sqlite3
import sys
import threading

import pytest

from fecstream import ArgumentError, OutboxStats
from fecstream.outbox import batch, moving
from fecstream.outbox.folder import Folder
from fecstream.outbox.inventory import Inventory
from fecstream.outbox.record import Record, default_path
from tests.trees import write


class Sender:
    def __init__(self, root, done=None):
        root.mkdir(exist_ok=True)
        self.now, self.done, self.stats = 0.0, done, OutboxStats()
        self.record = Record(path := root.parent / "record")
        self.folder = Folder(root, done, path)
        self.inventory = Inventory(self.folder, self.record, self.stats, bool(done), self._clock)

    def _clock(self):
        return self.now

    def close(self):
        self.inventory.close()
        self.record.close()

    def batches(self, seconds):
        for _ in range(round(10 * seconds)):
            self.now += 0.1
            self.inventory.survey(set(), are_all=False)
            files = batch.Batch(self.inventory.take(10**6, 99), self.folder, threading.Event())
            if numbering := self.inventory.begin(files):
                yield files, numbering
            moves = self.inventory.take_moves().items()
            path_of = self.folder.path_of
            self.inventory.finish_moves(
                {f: moving.move(path_of(f.name), status, self.done, f.name) for f, status in moves}
            )

    def run(self, seconds=2):
        """The names in each broadcast."""
        return [self.inventory.finish(*each) for each in self.batches(seconds)]


@pytest.fixture
def root(tmp_path):
    return tmp_path / "outbox"


@pytest.fixture
def start(root):
    with contextlib.ExitStack() as stack:

        def start(**options):
            stack.close()
            return stack.enter_context(contextlib.closing(Sender(root, **options)))

        yield start


def test_files_that_come_together_go_together_and_staged_ones_stay(root, start):
    sender = start()
    for name in "a", "x.part", ".hidden", ".git/b", "up.part/c":
        write(root / name, 10)
    (root / "link").symlink_to("a")
    assert sender.run(0.4) == []
    write(root / "sub/deep/b", 0)
    sender.inventory.survey({str(root / "sub")}, are_all=False)
    sender.inventory.survey(set(), are_all=False)
    sender.now -= 0.1
    assert sender.run() == [["a", "sub/deep/b"]]
    (root / "x.part").rename(root / "x")
    assert sender.run(10) == [["x"]]


def test_a_file_waits_until_it_has_stopped_changing(root, start):
    sender = start()
    for size in range(1, 8):
        write(root / "slow", size)
        assert sender.run(0.6) == []
    assert sender.run() == [["slow"]]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_an_open_file_waits_longer_and_is_moved_only_once_closed(root, start, tmp_path):
    sender = start(done=tmp_path / "done")
    with (root / "log").open("wb", 0) as file:
        file.write(b"one")
        assert sender.run(9) == []
        assert sender.run(4) == [["log"]]
        file.write(b" two")
    assert sender.run(3) == [["log"]]
    assert (tmp_path / "done/log").read_bytes() == b"one two"


def test_only_a_real_change_is_sent_again(root, start, tmp_path):
    sender, path = start(), write(root / "a", 10)
    assert sender.run() == [["a"]]
    os.link(path, tmp_path / "other")
    assert sender.run() == []
    mtime = path.stat().st_mtime_ns
    os.utime(write(path, 10, seed=1), ns=(mtime, mtime))
    assert sender.run() == [["a"]]


def test_a_file_that_changes_while_it_is_sent_goes_again_and_is_not_moved(root, start, tmp_path):
    sender = start(done=tmp_path / "done")
    write(root / "a", 10)
    under_way = next(sender.batches(2))
    later = write(root / "a", 11).read_bytes()
    sender.inventory.finish(*under_way)
    assert sender.run() == [["a"]]
    assert [path.read_bytes() for path in (tmp_path / "done").iterdir()] == [later]


def test_a_restart_repeats_only_the_broadcast_that_was_under_way(root, start, monkeypatch):
    sender = start()
    write(root / "sent", 10)
    sender.run()
    write(root / "interrupted", 10)
    _, abandoned = next(sender.batches(2))
    write(root / "meanwhile", 10)
    monkeypatch.setattr("time.time_ns", lambda: 0)
    files, numbering = next(start().batches(2))
    assert [file.name for file in files.files] == ["interrupted", "meanwhile"]
    assert (numbering.outbox, numbering.first, numbering.number) == (abandoned.outbox, 2, 3)
    assert numbering.revision > abandoned.revision


def test_the_record_forgets_removed_files_but_not_a_folder_that_is_away(root, start, caplog):
    sender = start()
    paths = [write(root / name, 10) for name in "abc"]
    sender.run()
    paths[0].unlink()
    sender.run()
    away = root.rename(root.with_name("away"))
    sender.run()
    away.rename(root)
    assert sender.run() == []
    assert list(sender.record.names()) == ["b", "c"]
    assert caplog.text.count("is gone") == 1


def test_an_unreadable_file_is_reported_once_and_stops_no_other(root, start, monkeypatch, caplog):
    def refuse(name, *arguments):
        if name == "bad" and sender.now < 20:
            raise OSError(errno.EIO, "Input/output error")
        return hash_entry(name, *arguments)

    sender, hash_entry = start(), batch.hash_entry
    monkeypatch.setattr(batch, "hash_entry", refuse)
    write(root / "bad", 10), write(root / "good", 10)
    assert sender.run(40) == [["good"], ["bad"]]
    assert (caplog.text.count("Input/output error"), sender.stats.files_failed) == (1, 1)


def test_a_file_that_a_receiver_refuses_ends_up_alone(root, start):
    sender, sent, tries = start(), [], 0
    for name in "abcdefgh":
        write(root / name, 10)
    for files, numbering in sender.batches(30):
        if "c" in [file.name for file in files.files]:
            sender.inventory.abandon(files, was_refused=True)
            tries += 1
        else:
            sent += sender.inventory.finish(files, numbering)
    assert sorted(sent) == list("abdefgh")
    assert tries < 10


@pytest.mark.parametrize("has_links", [True, False])
def test_moving_replaces_nothing_and_sends_nothing_twice(root, start, monkeypatch, has_links):
    def refuse(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    sender, versions = start(done=root / "done"), []
    for size in 1, 2, 3:
        versions.append(write(root / "sub/a", size).read_bytes())
        assert sender.run(4) == [["sub/a"]]
    assert [path.read_bytes() for path in sorted((root / "done/sub").iterdir())] == versions
    assert (os.listdir(root / "sub"), len(sender.record), sender.stats.files_moved) == ([], 0, 3)


def test_an_event_from_behind_a_linked_folder_sends_nothing(root, start, tmp_path):
    sender, outside = start(done=tmp_path / "done"), write(tmp_path / "outside/sub/new", 10)
    (root / "link").symlink_to(tmp_path / "outside")
    sender.inventory.survey({str(root / "link/sub"), str(root / "link/sub/new")}, are_all=True)
    assert sender.run(3) == []
    assert outside.exists()


def test_a_folder_that_becomes_a_link_is_neither_hashed_nor_emptied(root, start, tmp_path):
    sender, path = start(done=tmp_path / "done"), write(root / "sub/a", 10)
    files, numbering = next(sender.batches(2))
    sender.inventory.finish(files, numbering)
    (root / "sub").symlink_to((root / "sub").rename(tmp_path / "outside"))
    assert not batch.Batch(dict.fromkeys(files.files), sender.folder, threading.Event()).files
    assert sender.run() == []
    assert path.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize(("ending", "again"), [(b"BBBB", [["m"]]), (b"AAAA", [])])
def test_a_file_sent_while_mapped_is_hashed_again_once_closed(root, start, moves, ending, again):
    done = root / "done" if moves else None
    sender = start(done=done)
    with write(root / "m", 8).open("r+b") as file, mmap.mmap(file.fileno(), 8) as mapped:
        mapped[:] = b"AAAAAAAA"
        assert sender.run(12) == [["m"]]
        mapped[4:] = ending
        sender = start(done=done)
        sender.run(1)
    assert sender.run(4) == again
    assert ((done or root) / "m").read_bytes() == b"AAAA" + ending
    assert sender.stats.files_waiting == 0


def test_a_moved_file_does_not_block_a_later_folder_of_its_name(root, start, tmp_path):
    sender = start(done=(done := tmp_path / "done"))
    for size, name in enumerate(["thing", "thing", "thing/y", "thing/sub/z"]):
        write(root / name, size)
        assert sender.run() == [[name]]
    places = "thing", "thing.new-1", "thing.new-2/y", "thing.new-2/sub/z"
    assert [(done / place).stat().st_size for place in places] == [0, 1, 2, 3]


def test_a_crash_in_a_move_is_finished_without_sending_or_copying(root, start, tmp_path):
    sender = start()
    write(root / "a", 10)
    sender.run()
    (done := tmp_path / "done").mkdir()
    os.link(root / "a", done / "a")
    assert start(done=done).run(3) == []
    assert (os.listdir(root), os.listdir(done)) == ([], ["a"])


def test_a_file_that_takes_the_name_during_a_move_stays(tmp_path, monkeypatch):
    def write_first(source, aside):
        replace(write(tmp_path / "new", 20), source)
        replace(source, aside)

    path, replace = write(tmp_path / "out/a", 10), os.replace
    monkeypatch.setattr(os, "replace", write_first)
    assert not moving.move(str(path), path.stat(), tmp_path / "done", "a")
    assert (path.stat().st_size, os.listdir(tmp_path / "done")) == (20, [])


def test_a_record_that_is_foreign_or_newer_is_refused(tmp_path):
    with pytest.raises(ArgumentError, match="not a database"):
        Record(write(tmp_path / "noise", 5000))
    Record(tmp_path / "record").close()
    with contextlib.closing(sqlite3.connect(tmp_path / "record")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(ArgumentError, match="later version"):
        Record(tmp_path / "record")


def test_a_record_inside_the_folder_is_not_sent(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(write(tmp_path / "file", 1)))
    for record in default_path(tmp_path), tmp_path / "record":
        assert record.is_relative_to(tmp_path)
        with contextlib.closing(Record(record)):
            assert list(Folder(tmp_path, None, record).walk()) == ["file"]
