"""What a receiver makes of numbered broadcasts, in virtual time."""

import threading

import pytest

from fecstream import Drop
from fecstream.files.numbering import Numbering, SignOfLife
from fecstream.files.receiving.storage import outboxes
from fecstream.files.sending.input.listing import Listing
from fecstream.wire.header import Kind
from tests.files.simulation import Station, broadcast
from tests.forging import forge
from tests.trees import write

OURS, OTHER = "a" * 16, "b" * 16


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def version(tmp_path):
    """Broadcast `number`, whose file has so many bytes. Make the later ones first."""

    def version(number, outbox=OURS, name="a", first=None):
        (listing := Listing(threading.Event())).walk([(name, write(tmp_path / name, number))])
        listing.numbering = Numbering(outbox, first or number, number, 100 * number)
        return list(broadcast(listing, session=number))

    return version


def sign(number, revision=None):
    latest = Numbering(OURS, number, number, revision or 100 * number)
    return [forge(SignOfLife(latest, 0).encode(), Kind.SIGN_OF_LIFE)]


def deliver(out, *broadcasts, **options):
    """To a receiver that has just started. Returns the status of each file."""
    statuses = []
    with Station(out, **options) as station:
        for packets in broadcasts:
            station.hear(packets)
            station.wait(1)
            statuses += [file.status for file in station.reports.pop().files]
    return statuses


def notices(station, seconds):
    for _ in range(seconds):
        station.wait(1)
    found = [(each.kind, each.first, each.last) for each in station.core.outboxes.notices]
    station.core.outboxes.notices.clear()
    return found


def test_an_older_version_never_replaces_a_newer(out, version):
    third, second, first = version(3), version(2), version(1)
    assert deliver(out, first, third, second, overwrite=True) == ["written"] * 2 + ["superseded"]
    assert deliver(out, first, overwrite=True) == ["superseded"]
    assert (out / "a").stat().st_size == 3


def test_without_overwrite_every_version_is_kept_and_an_older_is_marked(out, version):
    deliver(out, version(1), version(3), version(2))
    deliver(out, version(2, name="b"), version(1))
    sizes = {path.name: path.stat().st_size for path in out.glob("a*")}
    assert sizes == {"a": 1, "a.new-1": 3, "a.old-1": 2}


def test_a_replay_does_not_undo_an_outbox_that_began_afresh(out, version):
    old, new = version(9), version(1, OTHER)
    deliver(out, old, new, overwrite=True)
    assert deliver(out, old, version(10), overwrite=True) == ["superseded", "written"]


def test_the_order_outlasts_the_limit_on_names(out, version, monkeypatch):
    monkeypatch.setattr(outboxes, "MAX_VERSIONS", 1)
    deliver(out, version(2), version(3, name="b"), overwrite=True)
    assert deliver(out, version(1), version(4), overwrite=True) == ["superseded", "written"]


def test_missed_broadcasts_are_reported_once_also_across_a_restart(out, version):
    deliver(out, version(1))
    with Station(out) as station:
        for number in 5, 4:  # the one that was overtaken is not missed
            station.hear(version(number))
            station.wait(0.3)
            assert station.reports.pop().number == number
        station.hear(sign(6))
        assert notices(station, 3) == [("missed", 2, 3), ("missed", 6, 6)]
    with Station(out) as station:
        station.hear(sign(6))
        assert notices(station, 3) == []
        station.hear(sign(2, revision=900))  # the sender's record is from a backup
        assert notices(station, 3) == [("missed", 2, 2)]


def test_neither_an_abandoned_nor_an_unfinished_broadcast_is_missed(out, version):
    with Station(out) as station:
        station.hear(version(3, first=1)[:1])
        assert notices(station, 5) == []


def test_a_link_that_goes_quiet_is_reported_once_and_so_is_its_return(out):
    with Station(out) as station:
        for _ in range(3):
            station.hear(sign(0))
            assert notices(station, 9) == []
        assert notices(station, 60) == [("quiet", 0, 0)]
        station.hear([*sign(0), forge(b"\1short", Kind.SIGN_OF_LIFE)])
        assert notices(station, 1) == [("alive", 0, 0)]
        assert (station.stats.drops[Drop.MALFORMED], list(station.reports)) == (1, [])
