"""Failures, and what is already in the output folder."""

import errno
import io
import itertools
import os
import re
import shutil

import pytest

from fecstream.files.receiving.storage.parts import Parts
from fecstream.files.receiving.storage.state import SavedState
from fecstream.wire.header import Kind
from tests.files.simulation import Station, broadcast, lossy, receive
from tests.forging import fields, forge
from tests.trees import write


def test_whole_files_are_delivered_and_the_others_listed(tmp_path):
    paths = [write(tmp_path / name, 500_000) for name in "abc"]
    packets = broadcast(paths, packet_size=128)
    first_block = (each for each in packets if fields(each)[1] == 0)
    report = receive(first_block, tmp_path / "out")
    assert [file.name for file in report.files] == os.listdir(tmp_path / "out") == ["a"]
    assert [file.name for file in report.missing] == ["b", "c"]
    assert re.fullmatch("2 missing, 1 delivered; measured loss 0%.*--passes 2.*", report.problem)


@pytest.mark.parametrize("loss", [0.15, 0.3, 0.6])
def test_the_setting_that_a_failure_names_does_work(tmp_path, loss):
    path = write(tmp_path / "file", 2_000_000)
    report = receive(lossy(broadcast(path, packet_size=128), loss), tmp_path / "out")
    measured, advised = map(int, re.search(r"loss (\d+)%.*--loss (\d+)%", report.problem).groups())
    assert abs(measured - 100 * loss) <= 1
    assert advised <= measured + 4
    assert os.listdir(tmp_path / "out") == []
    again = broadcast(path, packet_size=128, loss=advised / 100)
    assert receive(lossy(again, loss), tmp_path / "out").complete


def test_an_ending_fails_at_once_and_a_silence_at_the_timeout(tmp_path):
    packets = list(lossy(broadcast(write(tmp_path / "file", 500_000)), 0.5))
    with Station(tmp_path / "told") as told, Station(tmp_path / "not", timeout=5) as not_told:
        told.hear(packets)
        not_told.hear(each for each in packets if fields(each)[0] != Kind.BROADCAST_END)
        for station, seconds in (told, 0.6), (not_told, 4.9):
            station.wait(seconds)
        assert (len(told.reports), len(not_told.reports)) == (1, 0)
        not_told.wait(0.2)
        assert "fell silent" in not_told.reports[0].problem


def test_a_pipe_without_its_closing_manifest_is_no_success(tmp_path):
    packets = broadcast(io.BytesIO(b"data"))
    report = receive((p for p in packets if fields(p)[:2] != (Kind.MANIFEST, 1)), tmp_path)
    assert (report.complete, os.listdir(tmp_path)) == (False, [])


def test_data_without_a_manifest_is_no_success(tmp_path):
    packets = broadcast(io.BytesIO(b"data"))
    report = receive((p for p in packets if fields(p)[0] != Kind.MANIFEST), tmp_path)
    assert "list of files never arrived" in report.problem
    assert os.listdir(tmp_path) == []


def test_an_existing_file_is_kept_and_the_new_one_too(tmp_path):
    new, old = write(tmp_path / "name", 100), write(tmp_path / "out/name", 100, seed=1)
    before = old.read_bytes()
    for session in range(2):
        (file,) = receive(broadcast(new, session), tmp_path / "out").files
        assert (file.status, file.path) == ("renamed", tmp_path / "out/name.new-1")
        assert (old.read_bytes(), file.path.read_bytes()) == (before, new.read_bytes())
    assert receive(broadcast(new), old.parent, overwrite=True).files[0].status == "written"
    assert old.read_bytes() == new.read_bytes()
    assert receive(broadcast(new), old.parent).files[0].status == "unchanged"


@pytest.mark.parametrize("overwrite", [False, True])
def test_links_in_the_output_folder_are_never_followed(tmp_path, overwrite):
    paths = [write(tmp_path / "in/folder/file", 5).parent, write(tmp_path / "in/file", 6)]
    outside, out = write(tmp_path / "outside/file", 7), tmp_path / "out"
    out.mkdir()
    (out / "folder").symlink_to(outside.parent)
    (out / "file").symlink_to(outside)
    before = outside.read_bytes(), outside.parent.stat().st_mtime_ns
    report = receive(broadcast(paths), out, overwrite=overwrite)
    assert (outside.read_bytes(), outside.parent.stat().st_mtime_ns) == before
    assert [file.path.stat().st_size for file in report.files] == [6, 5]
    assert all(file.path.resolve().is_relative_to(out) for file in report.files)


def test_a_link_in_place_of_the_state_folder_is_refused(tmp_path):
    for folder in "out", "outside":
        (tmp_path / folder).mkdir()
    (tmp_path / "out/.fecstream").symlink_to(tmp_path / "outside")
    assert "link" in receive(broadcast(io.BytesIO(b"x")), tmp_path / "out").problem
    assert os.listdir(tmp_path / "outside") == []


def test_a_full_disk_is_a_clear_error_and_the_transfer_can_resume(tmp_path, monkeypatch, caplog):
    paths = [write(tmp_path / name, 500_000) for name in "abc"]
    carousel, write_block = broadcast(paths, packet_size=128, loop=True), Parts.write

    def fill_up(self, source, span, slices):
        if span[0]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_block(self, source, span, slices)

    with monkeypatch.context() as patch:
        patch.setattr(Parts, "write", fill_up)
        report = receive(itertools.islice(carousel, 20_000), tmp_path / "out")
    assert report.problem == f"cannot write to {tmp_path / 'out'}: No space left on device"
    assert [(file.name, file.reason) for file in report.missing] == [
        ("b", "incomplete"),
        ("c", "incomplete"),
    ]
    assert receive(itertools.islice(carousel, 19_000), tmp_path / "out").complete
    assert "hash" not in caplog.text


def test_overwrite_replaces_only_a_files_own_name(tmp_path):
    paths = [write(tmp_path / "a", 1), write(tmp_path / "a.new-1", 2)]
    (tmp_path / "out/a").mkdir(parents=True)
    write(tmp_path / "out/a.new-2", 3)
    assert receive(broadcast(paths), tmp_path / "out", overwrite=True).complete
    sizes = {path.name: path.stat().st_size for path in tmp_path.glob("out/a.*")}
    assert sizes == {"a.new-1": 2, "a.new-2": 3, "a.new-3": 1}


def test_a_service_tries_a_carousel_again_after_a_disk_error(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "full")

    carousel = broadcast(write(tmp_path / "file", 5000), loop=True)
    with Station(tmp_path / "out") as station:
        with monkeypatch.context() as patch:
            patch.setattr(Parts, "write", refuse)
            station.hear(itertools.islice(carousel, 200))
        assert not station.reports.pop().complete
        station.wait(31)
        station.hear(itertools.islice(carousel, 200))
        assert station.reports.pop().complete


@pytest.mark.parametrize("freed_by", ["its ending", "need of space"])
def test_the_remains_of_a_dead_broadcast_make_way(tmp_path, monkeypatch, freed_by):
    out, usage = tmp_path / "out", shutil.disk_usage(tmp_path)
    receive(itertools.islice(broadcast(write(tmp_path / "dead", 500_000), session=5), 200), out)
    assert list(out.glob(".fecstream/*/*.block"))
    if freed_by == "its ending":
        receive([forge(kind=Kind.BROADCAST_END, session=5)], out)
    else:
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=0))
        receive(broadcast(write(tmp_path / "next", 1000)), out)
    assert not (out / ".fecstream").exists()


def test_broadcasts_that_wait_for_the_caller_are_delivered_in_the_order_sent(tmp_path):
    with Station(tmp_path / "out", overwrite=True) as station:
        station.core.allow_naming(False)
        for version in range(1, 4):
            (tmp_path / "state").write_text(str(version))
            station.hear(broadcast(tmp_path / "state", session=version))
            station.wait(1)
        station.core.allow_naming(True)
        station.wait(1)
        ages = [report.seconds for report in station.reports]
        assert ages == sorted(ages, reverse=True) and len(ages) == 3
    assert (tmp_path / "out/state").read_text() == "3"


def test_remains_that_fill_the_disk_go_before_a_new_manifest_is_saved(tmp_path, monkeypatch):
    out, usage, save = tmp_path / "out", shutil.disk_usage(tmp_path), SavedState.save_manifest
    receive(itertools.islice(broadcast(write(tmp_path / "dead", 500_000), session=5), 200), out)
    (remains,) = out.glob(".fecstream/*")

    def save_if_room(state, data):
        if remains.exists():
            raise OSError(errno.ENOSPC, "full")
        save(state, data)

    monkeypatch.setattr(SavedState, "save_manifest", save_if_room)
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: usage._replace(free=0) if remains.exists() else usage
    )
    assert receive(broadcast(io.BytesIO(b"abc")), out).complete


def test_the_ending_of_a_broadcast_that_has_failed_is_no_second_failure(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(SavedState, "save_manifest", refuse)
    with Station(tmp_path / "out") as station:
        station.wait(5)
        for packet in broadcast(write(tmp_path / "file", 10)):
            station.hear_at(station.now + 0.01, [packet])
        station.wait(60)
    assert len(station.reports) == 1


def test_closing_names_what_it_leaves_unfinished(tmp_path, caplog):
    with Station(tmp_path / "out") as station:
        station.hear(itertools.islice(broadcast(write(tmp_path / "big", 500_000)), 100))
    assert "leaving a broadcast unfinished, without 'big'" in caplog.text
