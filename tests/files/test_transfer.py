"""Broadcasts that should arrive."""

import io
import itertools
import os
import random

import pytest

from fecstream import ArgumentError, SendFilesConfig
from fecstream.files.layout import Layout
from fecstream.wire.header import Kind
from tests.files.simulation import Station, broadcast, lossy, receive, timed
from tests.forging import fields
from tests.trees import contents, make_tree, write

SYMBOL, BLOCK = 96, 96 * 8192  # with packets of 128 bytes


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize(
    "size",
    [
        0,
        1,
        SYMBOL - 1,
        SYMBOL,
        SYMBOL + 1,
        BLOCK - 1,
        BLOCK,
        BLOCK + 1,
        BLOCK * 3 // 2,
        2 * BLOCK + 1,
    ],
)
def test_edge_sizes_arrive_identical(tmp_path, size, piped):
    path = write(tmp_path / "stdin", size)
    content = io.BytesIO(path.read_bytes()) if piped else path
    report = receive(lossy(broadcast(content, loss=0.2, packet_size=128), 0.2), tmp_path / "out")
    assert report.complete
    assert (tmp_path / "out/stdin").read_bytes() == path.read_bytes()
    assert os.listdir(tmp_path / "out") == ["stdin"]


def test_every_symbol_size_works(tmp_path):
    with Station(tmp_path / "out") as station:
        for size in range(1, 258):
            path = write(tmp_path / str(size), size)
            packets = broadcast(path, session=size)
            station.hear(each for each in packets if fields(each)[::2] != (Kind.FILE_DATA, 0))
            assert station.reports.pop().files[0].path.read_bytes() == path.read_bytes()
        assert (station.stats.symbols_recovered, station.stats.blocks_intact) == (257, 0)


@pytest.mark.parametrize("key", [None, bytes(32)])
@pytest.mark.parametrize("packet_size", [1400, 65_507])
def test_a_tree_arrives_with_its_names_times_and_modes(tmp_path, key, packet_size):
    tree = make_tree(tmp_path / "tree")
    packets = list(broadcast(tree, loss=0.3, key=key, packet_size=packet_size))
    report = receive(lossy(packets, 0.3), tmp_path / "out", key=key)
    assert report.complete
    assert contents(tmp_path / "out/tree") == contents(tree)
    assert max(map(len, packets)) <= packet_size
    assert any((tree / "run.sh").read_bytes() in each for each in packets) == (key is None)


def test_an_empty_folder_alone_arrives(tmp_path):
    (tmp_path / "empty").mkdir()
    assert receive(lossy(broadcast(tmp_path / "empty"), 0.5), tmp_path / "out").complete
    assert contents(tmp_path / "out/empty") == contents(tmp_path / "empty")


def test_packets_may_come_in_any_order_and_twice(tmp_path):
    path = write(tmp_path / "file", 2 * BLOCK + 5)
    packets = list(lossy(broadcast(path, packet_size=128), 0.1))
    packets += packets[::10]
    random.Random(1).shuffle(packets)
    assert receive(packets, tmp_path / "out").files[0].path.read_bytes() == path.read_bytes()


def test_data_that_comes_before_the_manifest_is_kept(tmp_path):
    path = write(tmp_path / "file", 2 * BLOCK)
    packets = list(broadcast(path, packet_size=128))
    with Station(tmp_path / "out") as station:
        station.hear(each for each in packets if fields(each)[0] == Kind.FILE_DATA)
        station.wait(5)
        station.hear([each for each in packets if fields(each)[0] == Kind.MANIFEST][-10:])
        assert station.reports[0].files[0].path.read_bytes() == path.read_bytes()


def test_the_opening_and_closing_packets_may_all_be_lost(tmp_path):
    tree = make_tree(tmp_path / "tree", large=2_000_000)
    assert receive(list(broadcast(tree, loss=0.2))[100:-100], tmp_path / "out").complete


@pytest.mark.parametrize("start", [0, 0.1, 0.2, 0.3])
def test_a_tiny_transfer_outlasts_a_short_outage(tmp_path, start):
    heard = []
    for now, packets in timed(write(tmp_path / "file", 100)):
        heard += [] if start <= now < start + 0.2 else packets.to_list()
    assert receive(heard, tmp_path / "out").complete


def test_ten_thousand_small_files_cost_little_more_than_one(tmp_path):
    for number in range(10_000):
        write(tmp_path / "many" / f"{number // 100}" / f"reading-{number}.dat", 1000, number)
    one, many = write(tmp_path / "one", 10_000_000), tmp_path / "many"
    assert sum(map(len, broadcast(many))) <= 1.25 * sum(map(len, broadcast(one)))


@pytest.mark.parametrize("size", [6_000_000, 11_300_000, 200_000_000, 5 * 10**9 + 1])
def test_blocks_are_long_and_even(size):
    layout = Layout.of(size, SendFilesConfig())
    blocks = list(layout.blocks(size))
    assert max(blocks) - 1 <= min(blocks) >= 4000
    assert 0 <= sum(blocks) * layout.symbol_size - size < layout.symbol_size


def test_links_and_special_files_are_skipped_with_a_warning(tmp_path, caplog):
    write(tmp_path / "tree/file", 5)
    (tmp_path / "tree/link").symlink_to(tmp_path)
    os.mkfifo(tmp_path / "tree/fifo")
    report = receive(broadcast(tmp_path / "tree"), tmp_path / "out")
    assert [file.name for file in report.files] == ["tree/file"]
    assert [message.rpartition("/")[2] for message in caplog.messages] == [
        "fifo: it is a special file",
        "link: it is a link",
    ]


def test_what_cannot_be_sent_is_refused_before_any_packet(tmp_path):
    twins = [write(tmp_path / "a/name", 1), write(tmp_path / "b/name", 2)]
    for paths, cause in (
        (twins, "both arrive as name"),
        (tmp_path / "no", "No such"),
    ):
        with pytest.raises(ArgumentError, match=cause):
            next(broadcast(paths))


def test_two_senders_at_once_with_one_name_never_mix(tmp_path):
    paths = [write(tmp_path / side / "name", 200_000, side) for side in "ab"]
    streams = [lossy(broadcast(path, session), 0.1) for session, path in enumerate(paths)]
    with Station(tmp_path / "out") as station:
        mixed = filter(None, itertools.chain(*itertools.zip_longest(*streams)))
        station.hear(mixed, batch_size=10_000)
        got = {report.files[0].path.read_bytes() for report in station.reports}
    assert got == {path.read_bytes() for path in paths}
    assert sorted(os.listdir(tmp_path / "out")) == ["name", "name.new-1"]
