"""What others on the network can send to a receiver without a key."""

import os
import zlib

import pytest

from fecstream import ArgumentError, Drop
from fecstream.files.manifest import MAX_WEIGHT, Manifest
from fecstream.files.receiving import core
from fecstream.wire.header import Kind
from tests.files.simulation import Station, broadcast, entry_for, forged_broadcast, lossy, receive
from tests.forging import forge
from tests.trees import write


def test_a_forged_broadcast_with_a_plain_name_is_taken(tmp_path):
    assert receive(forged_broadcast([entry_for("a/b", b"x")], b"x"), tmp_path).complete


@pytest.mark.parametrize(
    "name",
    [
        "../x",
        "a/../../x",
        "{outside}/x",
        "",
        ".",
        "a//b",
        "a/",
        "a\0b",
        ".fecstream/x",
        ".FecStream",
    ],
)
def test_no_name_leads_outside(tmp_path, name):
    packets = forged_broadcast([entry_for(name.format(outside=tmp_path), b"x")], b"x")
    report = receive(packets, tmp_path / "out")
    assert (report.complete, report.stats.drops[Drop.BAD_MANIFEST]) == (False, len(packets))
    assert list(tmp_path.rglob("*")) == [tmp_path / "out"]


def test_a_name_that_the_disk_refuses_fails_alone(tmp_path):
    entries = [entry_for("n" * 300, b"x"), entry_for("fine", b"y")]
    report = receive(forged_broadcast(entries, b"xy"), tmp_path)
    assert [file.name for file in report.files] == ["fine"]
    assert report.missing[0].reason == "File name too long"


@pytest.mark.parametrize("filler", [b" ", b"\n"])
def test_a_manifest_that_inflates_without_end_is_refused(filler):
    with pytest.raises(ArgumentError, match="too large"):
        Manifest.decode(zlib.compress(filler * (MAX_WEIGHT + 1), 1))


def test_an_enormous_announcement_costs_nothing_and_the_next_transfer_completes(tmp_path):
    path = write(tmp_path / "file", 100_000)
    with Station(tmp_path / "out") as station:
        for session, size in enumerate([2**50, 2**64]):
            station.hear(
                forged_broadcast([entry_for("big", b"") | {"size": size}], session=session + 5)
            )
        assert sum(each.stat().st_size for each in (tmp_path / "out").rglob("*")) < 20_000
        station.hear(broadcast(path))
        assert station.reports[0].files[0].path.read_bytes() == path.read_bytes()


def test_a_transfer_completes_beside_a_flood_of_maximal_claims(tmp_path, monkeypatch):
    monkeypatch.setattr(core, "MEMORY_LIMIT", 4_000_000)
    monkeypatch.setattr(core, "UNCLAIMED_SPOOL_LIMIT", 3_000_000)
    path, body = write(tmp_path / "file", 2_000_000), bytes(8192)
    with Station(tmp_path / "out") as station:
        for number, packet in enumerate(lossy(broadcast(path), 0.1)):
            claim = {"block": 2**48 - 1 - number, "id": 2**32 - 1, "k": 4096, "repair": 65_535}
            junk = [
                forge(body, Kind.FILE_DATA, 100 + number, **claim),
                forge(body, Kind.FILE_DATA, 99, **claim),
                forge(body, Kind.MANIFEST, 98, id=number, k=4096),
            ]
            station.hear([*junk, packet])
            if number % 100 == 0:
                manifests = sum(each.manifest.memory for each in station.core._sessions.all())
                assert max(manifests, station.core._shared.memory) < 5_000_000
        assert station.reports[0].files[0].path.read_bytes() == path.read_bytes()
        assert {Drop.SPOOL_LIMIT, Drop.MEMORY_LIMIT} <= station.stats.drops.keys()
    assert os.listdir(tmp_path / "out") == ["file"]


def test_idle_announcements_make_way_for_a_real_broadcast(tmp_path):
    with Station(tmp_path / "out") as station:
        for session in range(100, 200):
            station.hear(forged_broadcast([entry_for("never", b"x")], session=session))
        assert len(station.core.broadcasts) == core.MAX_BROADCASTS
        station.wait(2)
        station.hear(broadcast(write(tmp_path / "file", 10)))
        assert [report.complete for report in station.reports] == [False, True]
        station.wait(31)
        assert station.core.is_idle
        assert sum("no room" in (report.problem or "") for report in station.reports) == 35
        assert station.stats.drops[Drop.SESSION_LIMIT] == 35  # one took the real broadcast's place


@pytest.mark.parametrize("key", [None, bytes(32)])
def test_a_finished_broadcast_is_not_taken_again(tmp_path, key):
    packets = list(broadcast(write(tmp_path / "file", 10), key=key))
    with Station(tmp_path / "out", key=key) as station:
        station.hear(packets)
        station.reports.pop().files[0].path.unlink()
        station.hear(packets)
        station.wait(60)
        assert (list(station.reports), os.listdir(tmp_path / "out")) == ([], [])


def test_a_refused_carousel_fails_at_the_timeout_with_the_reason(tmp_path):
    with Station(tmp_path, timeout=5) as station:
        for _ in range(6):
            station.hear(forged_broadcast([entry_for("../x", b"x")], b"x"))
            station.wait(1)
        assert "'../x' is not a plain relative name" in station.reports[0].problem
