"""Later passes, late joins and resuming."""

import itertools
import shutil
import tracemalloc

import pytest

from fecstream import Drop
from fecstream.files.receiving import core
from fecstream.wire.header import Kind
from tests.files.simulation import Station, broadcast, lossy, receive
from tests.forging import fields, forge
from tests.trees import contents, make_tree, write

K = 4200
OPTIONS = {"loop": True, "packet_size": 128}


def data_only(packets):
    return (each for each in packets if fields(each)[0] == Kind.FILE_DATA)


def test_no_pass_repeats_a_symbol(tmp_path):
    packets = list(data_only(broadcast(write(tmp_path / "file", 50_000), passes=30)))
    assert len({packet[32:] for packet in packets}) == len(packets) > 30 * 37


@pytest.mark.parametrize("protection", [{"loss": 0.1}, {"repair": 0}])
@pytest.mark.parametrize(("joins_at", "loss"), [(0, 0.6), (2000, 0), (7000, 0.1), (30_000, 0.9)])
def test_any_receiver_needs_at_most_two_percent_more_than_k(tmp_path, joins_at, loss, protection):
    path = write(tmp_path / "file", K * 96)
    carousel = itertools.islice(broadcast(path, **OPTIONS, **protection), joins_at, 10**6)
    heard, symbols = [], 0
    for packet in lossy(carousel, loss):
        heard.append(packet)
        symbols += fields(packet)[0] == Kind.FILE_DATA
        if symbols == int(1.02 * K):
            break
    assert receive(heard, tmp_path / "out").files[0].path.read_bytes() == path.read_bytes()


def test_unfinished_blocks_wait_on_disk(tmp_path):
    path = write(tmp_path / "file", 3 * 8000 * 96)
    carousel = lossy(broadcast(path, **OPTIONS), 0.6)
    with Station(tmp_path / "out") as station:
        station.hear(itertools.islice(carousel, 11_000))
        station.wait(1.1)
        assert station.core._shared.memory == 0
        assert len(list(tmp_path.glob("out/.fecstream/*/*.block"))) == 3
        assert not (tmp_path / "out/file").exists()
        station.hear(itertools.islice(carousel, 30_000))
        assert station.reports[0].files[0].path.read_bytes() == path.read_bytes()
        assert abs(station.reports[0].link_loss - 0.6) < 0.01
    assert list((tmp_path / "out").iterdir()) == [tmp_path / "out/file"]


def killed_part_way(tmp_path, carousel, packets):
    """The output folder as a SIGKILL would leave it."""
    with Station(tmp_path / "first") as station:
        station.hear(itertools.islice(carousel, packets))
        station.wait(1.1)
        return shutil.copytree(tmp_path / "first", tmp_path / "out")


def test_a_killed_receiver_resumes_from_what_it_had(tmp_path):
    tree = make_tree(tmp_path / "tree", large=1_500_000)  # two blocks of about 7,900
    carousel = lossy(broadcast(tree, **OPTIONS), 0.05)
    out = killed_part_way(tmp_path, carousel, 14_000)
    for torn in [*out.glob(".fecstream/*/*.block"), *out.glob(".fecstream/*/written")]:
        torn.write_bytes(torn.read_bytes() + b"cut")
    assert receive(itertools.islice(carousel, 3500), out).complete
    assert contents(out / "tree") == contents(tree)


@pytest.mark.parametrize("damaged", ["*.part", "*.block"])
def test_damage_to_the_saved_state_is_caught_and_mended(tmp_path, damaged):
    path = write(tmp_path / "file", 1_500_000)
    carousel = broadcast(path, **OPTIONS, rate="100k")  # so slow that each block is a span
    out = killed_part_way(tmp_path, carousel, 14_000)
    (victim,) = out.glob(f".fecstream/*/{damaged}")
    with victim.open("r+b") as file:
        file.seek(50)
        file.write(b"rot")
    assert receive(itertools.islice(carousel, 40_000), out).complete
    assert (out / "file").read_bytes() == path.read_bytes()


def test_a_forged_symbol_never_yields_a_file(tmp_path):
    packets = list(broadcast(write(tmp_path / "file", 5000)))
    first = next(data_only(packets))
    seed, k, repair = (int.from_bytes(first[at : at + 2], "little") for at in (22, 28, 30))
    forged = forge(bytes(len(first) - 32), Kind.FILE_DATA, seed=seed, k=k, repair=repair)
    report = receive([forged, *packets], tmp_path / "out")
    assert [(file.name, file.reason) for file in report.missing] == [("file", "wrong hash")]
    assert list((tmp_path / "out").iterdir()) == []


def test_two_receivers_cannot_share_one_folder(tmp_path):
    packets = list(broadcast(write(tmp_path / "file", 50_000)))[:30]
    with Station(tmp_path / "out") as station:
        station.hear(packets)
        assert "another receiver" in receive(packets, tmp_path / "out").problem


def test_the_spool_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(core, "MEMORY_LIMIT", 200_000)
    carousel = lossy(broadcast(write(tmp_path / "file", 3 * 8000 * 96), **OPTIONS), 0.6)
    with Station(tmp_path / "out", spool_limit="500kB") as station:
        station.hear(itertools.islice(carousel, 11_000))
        station.wait(2)
        assert station.stats.drops[Drop.SPOOL_LIMIT] > 5000
        assert 0 < sum(path.stat().st_size for path in tmp_path.rglob("*.block")) <= 500_000


def test_a_long_carousel_leaves_memory_level_and_its_last_pass_suffices(tmp_path):
    """The receiver is kept at work: it hears every pass, but too few symbols to finish."""

    def is_heard(packet):
        kind, _, symbol_id, k = fields(packet)
        return kind == Kind.MANIFEST or symbol_id < k - 1

    path = write(tmp_path / "file", 3000)
    carousel = broadcast(path, loop=True, repair=0)
    first_symbol = next(data_only(carousel))
    with Station(tmp_path / "out") as station:
        for is_settled in False, True:
            list(itertools.islice(data_only(carousel), 3 * 1000))
            if is_settled:
                tracemalloc.start()
            for _ in range(300):
                station.hear([first_symbol, *filter(is_heard, itertools.islice(carousel, 40))])
                station.wait(0.02)
            growth, _ = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            assert (len(station.core.broadcasts), len(station.reports)) == (1, 0)
        station.hear(itertools.islice(carousel, 200))
        assert station.reports[0].files[0].path.read_bytes() == path.read_bytes()
    assert growth < 100_000
    assert receive(itertools.islice(carousel, 200), tmp_path / "late").complete
