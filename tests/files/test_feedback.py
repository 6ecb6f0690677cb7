"""Broadcasts with a return path, in virtual time."""

import errno
import io
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fecstream import Address, ArgumentError, SendFilesConfig
from fecstream.core import Lane
from fecstream.feedback.format import FormatError
from fecstream.files.receiving import core as receiver_core
from fecstream.files.receiving.storage.parts import Parts
from fecstream.files.sending.feedback import core as sender_core
from fecstream.files.sending.feedback.demand import Demand
from fecstream.files.status import WHOLE, Need, Phase, ReceiverStatus, SenderStatus
from fecstream.wire.header import Kind
from tests.files.two_way import TwoWay
from tests.forging import fields
from tests.trees import contents, make_tree, write

HOST = Address("192.0.2.10", 9000)
BLOCK = 200 * 1368


@pytest.fixture
def net():
    with TwoWay() as net:
        yield net


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(sender_core, "_LONGEST_BLOCK", 200)


@pytest.mark.parametrize("loss", [0, 0.01, 0.1, 0.3])
def test_the_cost_follows_the_loss_and_no_symbol_is_repeated(net, tmp_path, loss):
    path = write(tmp_path / "file", 15_000_000)
    net.add(tmp_path / "out", {"loss": loss, "rate": "max"})
    sender = net.send(path, HOST, rate="50M")
    assert net.run() is None
    assert (tmp_path / "out/file").read_bytes() == path.read_bytes()
    assert sender.wire_bytes <= 1.06 * 15_000_000 / (1 - loss)
    assert sender.receivers.reports()[0].loss == pytest.approx(loss, abs=0.02)
    symbols = [fields(p) for batch in net.sent for p in batch.to_list() if p[7] == Kind.FILE_DATA]
    assert len(set(symbols)) == len(symbols)


@pytest.mark.usefixtures("short_blocks")
@pytest.mark.parametrize("key", [None, bytes(32)])
def test_a_tree_arrives_though_reports_are_lost_late_repeated_and_reordered(net, tmp_path, key):
    tree = make_tree(tmp_path / "tree", large=1_500_000)
    link = {"loss": 0.3, "burst": 3, "duplicate": 0.1, "reorder": 0.1, "jitter": "8ms"}
    member = net.add(tmp_path / "out", link, key=key)
    sender = net.send(tree, HOST, key=key)
    assert net.run() is None
    assert contents(tmp_path / "out/tree") == contents(tree)
    assert member.sent_bytes < sender.wire_bytes / 20


@pytest.mark.parametrize("size", [0, 1, 5000])
@pytest.mark.parametrize("piped", [False, True])
def test_small_files_and_pipes_take_a_few_round_trips(net, tmp_path, size, piped):
    path = write(tmp_path / "stdin", size)
    net.add(tmp_path / "out")
    net.send(io.BytesIO(path.read_bytes()) if piped else path, HOST)
    assert net.run() is None
    assert (tmp_path / "out/stdin").read_bytes() == path.read_bytes()
    assert net.now < 0.5


@pytest.mark.parametrize("is_listening", [False, True])
def test_with_nobody_answering_little_is_sent_and_it_is_said(net, tmp_path, is_listening):
    member = is_listening and net.add(tmp_path / "out", feedback=False)
    sender = net.send(write(tmp_path / "file", 5_000_000), HOST, timeout=5)
    assert net.run().startswith("no receiver answered within 5 s")
    assert 5 <= net.now < 6 and sender.wire_bytes < 50_000
    assert not member or member.sent_bytes == 0


def test_a_full_disk_is_named_at_the_sender(net, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Parts, "write", refuse)
    net.add(tmp_path / "out")
    net.send(write(tmp_path / "file", 5000), HOST)
    assert "192.0.2.10:9000: cannot write to" in (problem := net.run())
    assert problem.endswith("No space left on device") and net.now < 1


def test_success_waits_until_the_files_are_durable(net, tmp_path):
    member = net.add(tmp_path / "out")
    sender = net.send(write(tmp_path / "file", 500_000), HOST, timeout=2)
    net.run(until=lambda: net.data_bytes)
    member.station.driver.stalled.add(Lane.SYNCING)
    net.run(10)
    assert not sender.is_done
    member.station.driver.stalled.clear()
    assert net.run() is None


def test_a_receiver_tells_its_needs_as_soon_as_it_has_taken_stock(net, tmp_path):
    member = net.add(tmp_path / "out", {"delay": 0.1})
    member.station.driver.stalled.add(Lane.SYNCING)
    net.send(write(tmp_path / "file", 5000), HOST)
    net.run(0.12)
    member.station.driver.stalled.clear()
    net.run(until=lambda: net.data_bytes)
    assert net.now < 0.3


@pytest.mark.usefixtures("short_blocks")
def test_a_busy_receiver_makes_packets_wait_and_does_not_spool_them(net, tmp_path, monkeypatch):
    monkeypatch.setattr(receiver_core, "MEMORY_LIMIT", 4 * BLOCK)
    station = net.add(tmp_path / "out").station
    station.driver.stalled.add(Lane.WRITING)
    net.send(write(tmp_path / "file", 6 * BLOCK), HOST)
    net.run(0.95)
    assert station.core.is_full
    station.driver.stalled.clear()
    assert net.run() is None


def test_loss_from_sending_too_fast_buys_no_repair(net, tmp_path, monkeypatch):
    member = net.add(tmp_path / "out", {"queue": 0.01})
    monkeypatch.setattr(sender_core, "_LONGEST_BLOCK", 600)
    net.send(write(tmp_path / "file", 12 * BLOCK), HOST)
    assert net.run() is None
    assert member.forward.stats.throttled > 50
    arrived = [packet for batch in member.traffic for packet in batch.to_list()]
    assert sum(packet[7] == Kind.FILE_DATA for packet in arrived) < 1.04 * 12 * 200


def test_a_receiver_stays_until_its_verdict_is_heard(net, tmp_path):
    station = net.add(tmp_path / "out", {"loss": 0.4}).station
    net.send(write(tmp_path / "file", 5000), HOST)
    net.run(until=lambda: station.reports)
    station.core.close()
    assert not station.core.has_closed(net.now)
    net.run(until=lambda: station.core.has_closed(net.now))
    assert net.sender.receivers.problem() is None


@pytest.mark.usefixtures("short_blocks")
def test_a_group_shares_its_repair_and_the_late_and_the_restarted_catch_up(net, tmp_path):
    tree = make_tree(tmp_path / "tree", large=3_000_000)
    members = [net.add(tmp_path / f"out{n}", {"loss": 0.05 * n}) for n in range(4)]
    sender = net.send(tree, receivers=5)
    net.run(until=lambda: net.data_bytes > 1_000_000)
    net.stop(members[1])
    members.append(net.add(tmp_path / "late"))
    net.run(0.3)
    net.start(members[1])
    assert net.run() is None
    assert all(contents(member.out / "tree") == contents(tree) for member in members)
    assert [report.complete for report in sender.receivers.reports()] == [True] * 5
    assert sender.wire_bytes < 2.2 * 3_000_000


def test_progress_shows_in_a_group_whose_members_are_seldom_asked(net, tmp_path):
    for number in range(5):
        net.add(tmp_path / f"out{number}", {"loss": 0.02 * number})
    sender = net.send(write(tmp_path / "file", 5_000_000), receivers=5, rate="20M")
    net.run(until=lambda: net.data_bytes > 4_000_000)
    assert 1_500_000 < sender.data_bytes < 4_000_000


def test_a_receiver_that_comes_back_at_another_address_counts_once(net, tmp_path):
    member = net.add(tmp_path / "out")
    sender = net.send(write(tmp_path / "file", 5000), receivers=2, timeout=3)
    net.run(1)
    net.stop(member)
    net.add(member.out)
    assert net.run() == (
        "1 of 2 receivers verified everything; 1 never answered; 1 came back at another address"
    )
    assert [report.complete for report in sender.receivers.reports()] == [True, True]


@pytest.mark.parametrize(("wanted", "problem"), [(None, "1 of 2"), (1, None), (3, "1 never ans")])
def test_a_dead_receiver_is_named_and_left_behind(net, tmp_path, wanted, problem):
    alive, dead = net.add(tmp_path / "alive"), net.add(tmp_path / "dead")
    sender = net.send(write(tmp_path / "file", 2_000_000), timeout=3, receivers=wanted)
    net.run(until=lambda: net.data_bytes > 500_000)
    net.stop(dead)
    found = net.run()
    assert found == problem or problem in found
    assert {report.address: report.problem for report in sender.receivers.reports()} == {
        alive.address: None,
        dead.address: "it fell silent",
    }


def test_a_slow_receiver_is_left_behind_and_both_ends_say_so(net, tmp_path):
    net.add(tmp_path / "fast")
    slow = net.add(tmp_path / "slow", {"rate": "1M"})
    net.send(write(tmp_path / "file", 6_000_000), min_rate="5M")
    assert "192.0.2.11:9000: left behind" in net.run()
    assert (tmp_path / "fast/file").exists() and net.now < 20
    assert "left behind" in slow.station.reports[0].problem


def test_a_blackout_costs_only_its_time(tmp_path):
    def seconds(blackout):
        with TwoWay() as net:
            member = net.add(tmp_path / f"out{blackout}")
            net.send(write(tmp_path / "file", 6_000_000), HOST)
            net.run(1.5)
            member.is_cut_off = True
            net.run(blackout)
            member.is_cut_off = False
            assert net.run() is None
            return net.now

    assert seconds(10) < seconds(0) + 10 + 0.5


@pytest.mark.usefixtures("short_blocks")
@pytest.mark.parametrize("overwrite", [False, True])
def test_sending_a_tree_again_costs_only_the_changed_blocks(net, tmp_path, overwrite):
    for number in range(40):
        write(tmp_path / "tree" / f"{number:02}", BLOCK // 2, number)
    member = net.add(tmp_path / "out", overwrite=overwrite)
    net.send(tmp_path / "tree", HOST)
    assert net.run() is None
    changed = write(tmp_path / "tree/21", BLOCK // 2, seed="new")
    net.send(tmp_path / "tree", HOST)
    assert net.run() is None
    assert BLOCK < net.data_bytes < 1.05 * BLOCK
    files = member.station.reports[1].files
    assert [file.status for file in files].count("unchanged") == 39
    assert files[21].path.read_bytes() == changed.read_bytes()


@pytest.mark.usefixtures("short_blocks")
@pytest.mark.parametrize("killed", ["sender", "sender, politely", "both"])
def test_after_a_kill_only_what_is_missing_is_sent(net, tmp_path, killed):
    path, member = write(tmp_path / "tree/file", 20 * BLOCK), net.add(tmp_path / "out")
    sender = net.send(path.parent, HOST, rate="15M")
    net.run(until=lambda: net.data_bytes > 15.2 * BLOCK)
    if killed == "sender, politely":
        sender.cut_short()
        net.run()
    net.sender = None
    net.run(0.6)
    if killed == "both":
        net.stop(member)
        net.start(member)
    (part,) = tmp_path.glob("out/.fecstream/*/written")
    lacking = 22 - part.stat().st_size // 16
    assert lacking < 14
    write(tmp_path / "tree/added", 2 * BLOCK)  # which moves the file within the broadcast
    net.send(path.parent, HOST, rate="15M")
    assert net.run() is None
    assert net.data_bytes < 1.05 * lacking * BLOCK
    assert contents(tmp_path / "out/tree") == contents(path.parent)
    assert os.listdir(tmp_path / "out") == ["tree"]


@pytest.mark.usefixtures("short_blocks")
def test_a_file_that_changes_under_the_sender_fails_alone(net, tmp_path):
    paths = [write(tmp_path / "tree" / name, BLOCK * 5 // 2, name) for name in "abc"]
    net.add(tmp_path / "out", {"loss": 0.1})
    net.send(tmp_path / "tree", HOST)
    write(paths[1], BLOCK * 5 // 2, "new")
    assert "1 missing, 2 delivered" in net.run()
    assert sorted(os.listdir(tmp_path / "out/tree")) == ["a", "c"]
    assert net.broadcast.missing == {str(paths[1]): "it changed while it was being sent"}


def test_a_path_that_takes_only_small_packets_does_not_hold_the_sender_for_ever(net, tmp_path):
    member = net.add(tmp_path / "out")
    send = member.forward.send
    member.forward.send = lambda packets, now: send(packets[packets.lengths < 1000], now)
    net.send(write(tmp_path / "file", 500_000), HOST, timeout=3)
    assert "try a smaller packet size" in net.run(10)
    assert net.sender.is_done


def test_needs_that_have_not_seen_the_last_round_are_ignored():
    demand = Demand(symbols=100, block_length=100, manifest_symbols=1)
    demand.note_sent(demand.next_order().block, 4)
    demand.ask((Need(range(1, 2), WHOLE),), packets_seen=4)
    first = demand.next_order()
    demand.note_sent(first.block, 110)
    demand.ask((Need(range(1, 2), 50),), packets_seen=109)
    assert demand.next_order() is None
    demand.ask((Need(range(1, 2**40), 5),), packets_seen=110)
    assert demand.next_order().ids[0] == first.ids.stop and demand.next_order() is None


@given(st.binary(max_size=600), st.sampled_from([b"", b"F", b"F\0", b"F\2"]))
def test_any_status_is_refused_or_harmless(data, opening):
    demand = Demand(symbols=10**6, block_length=100, manifest_symbols=1)
    for decode in SenderStatus.decode, ReceiverStatus.decode:
        try:
            status = decode(opening + data)
        except FormatError:
            continue
        demand.ask(getattr(status, "needs", ()), 0)
        assert len(demand._blocks) <= 257


def test_statuses_have_the_specified_bytes():
    assert SenderStatus(4096, 3).encode().hex() == "46" + "0010" + "0300000000000000"
    status = ReceiverStatus(Phase.RECEIVING, b"stations", 5, (Need(range(2, 9), 7),))
    assert status.encode() == b"F\0stations\5" + bytes(7) + b"\2\0\0\0\0\0\7\0\7\0"
    assert ReceiverStatus.decode(status.encode()) == status


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"feedback": True, "passes": 2}, "drop passes"),
        ({"min_rate": "1M"}, "add feedback"),
        ({"feedback": False, "receivers": 2}, "only with feedback"),
        ({"feedback": True, "rate": "1M", "min_rate": "2M"}, "below rate"),
    ],
)
def test_options_that_contradict_each_other_are_refused(options, cause):
    with pytest.raises(ArgumentError, match=cause):
        SendFilesConfig(**options)
