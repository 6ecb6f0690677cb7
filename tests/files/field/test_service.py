"""A receiver that runs for ever: each failure is reported once, and none stops the rest."""

import itertools
import os
import sys
import zlib

import pytest

from fecstream import Drop
from fecstream.files.manifest import weigh
from fecstream.files.receiving import core
from fecstream.files.receiving.storage import parts, placement
from fecstream.wire.header import Kind
from tests.files.simulation import Station, broadcast, entry_for, forged_broadcast
from tests.forging import fields, forge
from tests.trees import write


def go_round(station, packets, seconds):
    """The reports that so many seconds of a carousel lead to."""
    reports = []
    for _ in range(seconds):
        station.hear(packets)
        station.wait(1)
        reports += station.reports
        station.reports.clear()
    return reports


@pytest.mark.parametrize("bad", [entry_for("n" * 300, b"x"), entry_for("changed", b"y")])
def test_one_bad_file_in_a_carousel_is_reported_once(tmp_path, monkeypatch, caplog, bad):
    packets = forged_broadcast([bad, entry_for("kept", b"1"), entry_for("taken", b"2")], b"x12")
    verified, verify = [], parts.Parts.verify
    monkeypatch.setattr(parts.Parts, "verify", lambda *a: verified.append(a[1]) or verify(*a))
    with Station(tmp_path) as station:
        (report,) = go_round(station, packets, 10)
        assert [file.name for file in report.files] == ["kept", "taken"]
        assert [file.name for file in report.missing] == [bad["name"]]
        (tmp_path / "taken").unlink()
        monkeypatch.setattr(placement, "hash_file", None)
        warnings = len(caplog.messages)
        assert go_round(station, packets, 600) == []
    assert (verified.count(1), verified.count(2)) == (1, 1)
    assert 2 <= verified.count(0) <= 15  # five tries, ever further apart
    assert len(caplog.messages) == warnings
    assert not (tmp_path / "taken").exists()


def test_the_file_that_was_missing_arrives_when_it_can(tmp_path):
    entries = [entry_for("changed", b"y"), entry_for("kept", b"1")]
    with Station(tmp_path) as station:
        (failure,) = go_round(station, forged_broadcast(entries, b"x1"), 10)
        (success,) = go_round(station, forged_broadcast(entries, b"y1"), 30)
    assert [file.name for file in failure.files + success.files] == ["kept", "changed"]
    assert success.complete


@pytest.mark.parametrize("has_ending", [False, True])
def test_a_broadcast_without_a_manifest_is_reported_beside_another(tmp_path, has_ending):
    kinds = {Kind.FILE_DATA, Kind.BROADCAST_END} if has_ending else {Kind.FILE_DATA}
    packets = broadcast(write(tmp_path / "file", 5000))
    other = forged_broadcast([entry_for("slow", b"x")])
    with Station(tmp_path / "out") as station:
        station.hear([*other, *(each for each in packets if fields(each)[0] in kinds)])
        (report,) = go_round(station, other, 40)
    assert "list of files never arrived" in report.problem


def test_a_restarted_sender_gets_the_room_that_its_old_manifest_held(tmp_path, monkeypatch):
    for number in range(50):
        write(tmp_path / "many" / str(number), 1000, number)
    old, new = (broadcast(tmp_path / "many", session, loop=True) for session in (1, 2))
    one_manifest = weigh(zlib.compress(b"\n".join([bytes(150)] * 52)))
    monkeypatch.setattr(core, "MAX_WEIGHT", one_manifest * 3 // 2)
    with Station(tmp_path / "out") as station:
        station.hear(itertools.islice(old, 25))
        station.hear(itertools.islice(new, 200))
        assert not (tmp_path / "out/many").exists()
        reports = go_round(station, list(itertools.islice(new, 200)), 3)
    assert [report.complete for report in reports] == [False, True]
    assert len(os.listdir(tmp_path / "out/many")) == 50


def test_a_late_manifest_outlasts_the_limit_on_unclaimed_data(tmp_path, monkeypatch):
    monkeypatch.setattr(core, "MEMORY_LIMIT", 60_000)
    monkeypatch.setattr(core, "UNCLAIMED_SPOOL_LIMIT", 20_000)
    for number in range(100):
        write(tmp_path / "many" / str(number), 300, number)
    packets = list(broadcast(tmp_path / "many", packet_size=128, passes=3))
    manifest = [each for each in packets if fields(each)[0] == Kind.MANIFEST]
    data = [each for each in packets if fields(each)[0] == Kind.FILE_DATA]
    half = fields(manifest[0])[3] * 2 // 3
    with Station(tmp_path / "out") as station:
        station.hear(manifest[:half])
        for _ in range(3):
            station.hear(data[:250], batch_size=25)
            station.wait(1.1)
        assert station.stats.drops[Drop.SPOOL_LIMIT]
        station.hear(manifest[half : 2 * half] + data, batch_size=25)
        assert station.reports[0].complete


def test_progress_takes_the_same_steps_however_many_blocks_are_parked(tmp_path):
    def steps_of_progress():
        steps, earlier = itertools.count(), sys.gettrace()
        sys.settrace(trace := lambda *_: (next(steps), trace)[1])
        try:
            done = station.core.progress(station.now).done
        finally:
            sys.settrace(earlier)
        return next(steps), done

    counts = []
    with Station(tmp_path) as station:
        station.hear(forged_broadcast([entry_for("large", b"") | {"size": 10**12}]))
        for blocks in range(2), range(2, 200):
            station.hear(forge(bytes(1000), Kind.FILE_DATA, 66, 100 * n, k=100) for n in blocks)
            counts.append(steps_of_progress())
    assert counts == [(counts[0][0], 2000), (counts[0][0], 200_000)]
