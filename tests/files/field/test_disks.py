"""Output folders on other file systems, and ones that change under the receiver."""

import errno
import io
import itertools
import os
import resource
import shutil
import stat
import struct

import pytest

from fecstream.files.receiving import delivery
from fecstream.files.receiving.storage import parts, placement, state
from tests.files.field.mounts import mounted, with_private_mounts
from tests.files.simulation import Station, broadcast, entry_for, forged_broadcast, receive
from tests.trees import contents, make_tree, write

SMALL_BLOCKS = {"packet_size": 128, "rate": "100k"}  # each is a span, so they come in order


def delivered(report):
    return {file.name: file.path.read_bytes() for file in report.files}


@pytest.mark.parametrize("kind", ["exfat", "fat"])
@with_private_mounts
def test_names_that_a_disk_takes_for_one_all_arrive(tmp_path, kind):
    names = ["in/a.h", "in/A.h", "in/a.H.new-1", "in/dir/x", "in/DIR/x", "in/dir/only"]
    files = {name: write(tmp_path / name, 50, name).read_bytes() for name in names}
    with mounted(kind, tmp_path / "out") as out:
        write(out / "in/A.H", 7)
        write(out / "in/dir/only", 7)
        for session in 1, 2:
            report = receive(broadcast(tmp_path / "in", session), out, overwrite=True)
            assert report.complete
            assert delivered(report) == files
        assert (out / "in/dir/only").read_bytes() == files["in/dir/only"]


def test_names_that_the_disk_tells_apart_are_each_overwritten(tmp_path):
    for name in "a.h", "A.h":
        write(tmp_path / "out" / name, 50, "a.h")
    paths = [write(tmp_path / name, 50, name) for name in ("a.h", "A.h")]
    report = receive(broadcast(paths), tmp_path / "out", overwrite=True)
    assert [file.status for file in report.files] == ["written", "written"]


@with_private_mounts
def test_names_that_exfat_refuses_arrive_under_safe_ones(tmp_path, caplog):
    names = ["10:00/what?", "10%3A00/what%3F", os.fsdecode(b"caf\xe9")]
    data = [write(tmp_path / "in" / name, 50, ascii(name)).read_bytes() for name in names]
    with mounted("exfat", tmp_path / "out") as out:
        report = receive(broadcast(tmp_path / "in"), out, overwrite=True)
        assert report.complete
        assert sorted(delivered(report).values()) == sorted(data)
        assert (out / "in/caf%E9").read_bytes() == data[2]
    assert "'in/10:00/what?' cannot have its name" in caplog.text


@with_private_mounts
def test_an_executable_arrives_on_a_disk_without_modes(tmp_path):
    (path := write(tmp_path / "run.sh", 100_000)).chmod(0o755)
    with mounted("fat", tmp_path / "out") as out:
        assert delivered(receive(broadcast(path), out)) == {"run.sh": path.read_bytes()}


@pytest.mark.parametrize("kind", ["tmpfs", "bind"])
@with_private_mounts
def test_a_mount_point_in_the_output_folder_is_crossed(tmp_path, kind):
    tree = make_tree(tmp_path / "tree")
    (tree / "holes").write_bytes(b"start" + bytes(2**20))
    with mounted(kind, tmp_path / "out/tree") as inside:
        assert receive(broadcast(tree), tmp_path / "out").complete
        assert contents(inside) == contents(tree)
        assert (inside / "holes").stat().st_blocks < 100


def test_a_file_gets_the_group_of_a_setgid_folder(tmp_path):
    groups = {1234} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not groups:
        pytest.skip("needs a second group")
    (shared := tmp_path / "out/shared").mkdir(parents=True)
    os.chown(shared, -1, group := groups.pop())
    shared.chmod(0o2775)
    report = receive(broadcast(write(tmp_path / "shared/file", 5).parent), tmp_path / "out")
    assert report.files[0].path.stat().st_gid == group


@with_private_mounts
def test_a_file_gets_the_default_acl_of_its_folder(tmp_path):
    rules = [(0x01, 7, -1), (0x02, 6, 1234), (0x04, 5, -1), (0x10, 7, -1), (0x20, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *rule) for rule in rules)
    with mounted("tmpfs", tmp_path / "out") as out:
        (out / "shared").mkdir()
        os.setxattr(out / "shared", "system.posix_acl_default", acl)
        receive(broadcast(write(tmp_path / "shared/file", 5).parent), out)
        paths = out / "shared/file", write(out / "shared/copied", 5)
        ours, usual = (os.getxattr(path, "system.posix_acl_access") for path in paths)
        assert ours == usual


def test_a_file_too_large_for_the_disk_fails_alone(tmp_path):
    packets = list(broadcast([write(tmp_path / "large", 300_000), write(tmp_path / "small", 9)]))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        report = receive(packets, tmp_path / "out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(delivered(report)) == ["small"]
    assert [file.reason for file in report.missing] == [os.strerror(errno.EFBIG)]


def test_a_write_error_that_only_an_early_sync_sees_fails_that_file(tmp_path, monkeypatch):
    def fail(path):
        assert os.path.getsize(path) < 1_500_000
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(delivery, "_SYNCED_EVERY", 500_000)
    monkeypatch.setattr(parts, "sync", fail)
    paths = [write(tmp_path / "large", 1_500_000), write(tmp_path / "small", 9)]
    report = receive(broadcast(paths, **SMALL_BLOCKS), tmp_path / "out")
    assert list(delivered(report)) == ["small"]
    assert [file.reason for file in report.missing] == [os.strerror(errno.EIO)]


@pytest.mark.parametrize("piped", [False, True])
def test_holes_stay_holes(tmp_path, piped):
    data = bytes(2_000_000) + b"in the middle" + bytes(3_000_000)
    (path := tmp_path / "image").write_bytes(data)
    (file,) = receive(broadcast(io.BytesIO(data) if piped else path), tmp_path / "out").files
    assert file.path.read_bytes() == data
    assert file.path.stat().st_blocks * 512 < 50_000


def test_a_hole_is_not_left_over_stale_bytes(tmp_path):
    (path := tmp_path / "image").write_bytes(bytes(100_000))
    packets = list(broadcast(path))
    with Station(tmp_path / "out") as station:
        station.hear(packets[:20])
        (folder,) = tmp_path.glob("out/.fecstream/*")
        (folder / "0.part").write_bytes(b"torn" * 10_000)
        station.hear(packets[20:])
        assert delivered(station.reports[0]) == {"image": bytes(100_000)}


def test_an_inbox_that_is_moved_away_is_made_again(tmp_path, caplog):
    (tmp_path / "empty").mkdir()
    with Station(tmp_path / "in") as station:
        for session, path in enumerate([write(tmp_path / "file", 9), tmp_path / "empty"]):
            (tmp_path / "in").rename(tmp_path / f"taken-{session}")
            station.hear(broadcast(path, session))
            assert station.reports.pop().complete
            assert os.listdir(tmp_path / "in") == [path.name]
    assert caplog.text.count("made again") == 2


def test_a_broadcast_under_way_outlasts_the_move(tmp_path):
    paths = [write(tmp_path / "first", 9), write(tmp_path / "second", 1_500_000)]
    packets = broadcast(paths, **SMALL_BLOCKS)
    with Station(tmp_path / "in") as station:
        station.hear(itertools.islice(packets, 12_000))
        station.wait(1.1)
        (tmp_path / "in").rename(tmp_path / "taken")
        station.hear(packets)
        assert station.reports[0].complete
    assert (os.listdir(tmp_path / "taken"), os.listdir(tmp_path / "in")) == (["first"], ["second"])
    assert (tmp_path / "in/second").read_bytes() == paths[1].read_bytes()


@pytest.mark.parametrize("removed", ["in", "in/.fecstream/*/0.part"])
def test_a_carousel_outlasts_the_removal_of_what_had_come(tmp_path, removed):
    path = write(tmp_path / "file", 1_500_000)
    carousel = broadcast(path, loop=True, **SMALL_BLOCKS)
    with Station(tmp_path / "in") as station:
        station.hear(itertools.islice(carousel, 10_000))
        (victim,) = tmp_path.glob(removed)
        shutil.rmtree(victim) if victim.is_dir() else victim.unlink()
        for _ in range(2):
            if not (tmp_path / "in/file").exists():
                station.reports.clear()
                station.wait(2)
                station.hear(itertools.islice(carousel, 40_000))
        assert delivered(station.reports[0]) == {"file": path.read_bytes()}


def test_the_401st_copy_of_a_name_costs_no_more_than_the_4th(tmp_path, monkeypatch):
    for number in range(401):
        write(tmp_path / "out" / f"name.new-{number}".removesuffix(".new-0"), 10, number)
    hashed, hash_file = [], placement.hash_file
    monkeypatch.setattr(placement, "hash_file", lambda *a: hashed.append(a) or hash_file(*a))
    for session in 1, 2:
        path = write(tmp_path / "name", 10, "new")
        (file,) = receive(broadcast(path, session), tmp_path / "out").files
        assert file.path.name == "name.new-401"
    assert len(hashed) <= 8


@pytest.mark.parametrize(
    ("name", "safe"),
    [
        ("10:00", "10%3A00"),
        ("..\\up", "..%5Cup"),
        ("nul.txt", "%6Eul.txt"),
        ("COM1/end. ", "%43OM1/end.%20"),
        (".fecstream./x", ".fecstream%2E/x"),
        ("console 100%", "console 100%"),
    ],
)
def test_windows_gets_names_that_mean_nothing_else_there(tmp_path, monkeypatch, name, safe):
    monkeypatch.setattr(placement, "_IS_WINDOWS", True)
    (file,) = receive(forged_broadcast([entry_for(name, b"x")], b"x"), tmp_path).files
    assert (file.name, file.path, file.path.read_bytes()) == (name, tmp_path / safe, b"x")
    assert file.status == ("written" if name == safe else "renamed")


@pytest.mark.parametrize("is_windows", [False, True])
def test_the_state_is_private_but_where_files_would_inherit_that(tmp_path, monkeypatch, is_windows):
    monkeypatch.setattr(state, "_IS_WINDOWS", is_windows)
    with Station(tmp_path) as station:
        station.hear(forged_broadcast([entry_for("file", b"x")]))
        (folder,) = tmp_path.glob(".fecstream/*")
        usual = stat.S_IMODE(folder.parent.stat().st_mode)
        assert stat.S_IMODE(folder.stat().st_mode) == (usual if is_windows else 0o700)
