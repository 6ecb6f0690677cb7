"""Broadcasts with a return path, on real sockets and through the command."""

import asyncio
import contextlib
import json
import os
import signal
import threading
import time
from pathlib import Path

import pytest

from fecstream import Key, TransferError, open_file_receiver, send_files
from fecstream.emulation import open_proxy
from fecstream.files.receiving.storage.parts import Parts
from fecstream.files.receiving.storage.spool import Spool
from fecstream.net.paths import opening
from tests.changes.support import add_rule
from tests.commands import Running, run
from tests.network import network_or_skip
from tests.trees import contents, make_tree, write

HERE, GROUP = "127.0.0.1:0", "239.1.2.3:9000"


def last_event(output, name):
    return [event for event in map(json.loads, output.splitlines()) if event["event"] == name][-1]


async def test_a_sealed_tree_crosses_the_proxy_with_no_rate_or_loss_given(tmp_path):
    tree, key, seen = make_tree(tmp_path / "tree", large=1_000_000), Key.generate(), []
    link = {"loss": 0.25, "delay": "5ms", "rate": "50M", "duplicate": 0.02, "corrupt": 0.01}
    async with (
        open_file_receiver(HERE, tmp_path / "out", key=key) as receiver,
        open_proxy(HERE, receiver.address, seed=1, **link) as proxy,
    ):
        sent = await send_files(tree, proxy.address, feedback=True, key=key, progress=seen.append)
        assert contents(tmp_path / "out/tree") == contents(tree)
    (report,) = sent.receivers
    assert (report.address, report.complete) == (proxy.address, True)
    assert seen[-1].done == seen[-1].total == sent.bytes


async def test_a_receiver_with_another_key_does_not_answer(tmp_path):
    async with open_file_receiver(HERE, tmp_path / "out", key=Key.generate()) as receiver:
        options = {"feedback": True, "key": Key.generate(), "timeout": 0.3}
        with pytest.raises(TransferError, match="no receiver answered"):
            await send_files(write(tmp_path / "file", 5000), receiver.address, **options)


async def test_small_socket_buffers_and_a_slow_disk_need_no_rate(tmp_path, monkeypatch):
    def slowly(work, count_bytes):
        def slow_work(*arguments):
            with disk:
                time.sleep(count_bytes(*arguments) / 80e6)
                return work(*arguments)

        return slow_work

    disk, path = threading.Lock(), write(tmp_path / "file", 80_000_000)
    monkeypatch.setattr(opening, "_RECEIVE_BUFFER", 208 * 1024 // 2)  # Linux doubles it
    monkeypatch.setattr(Parts, "write", slowly(Parts.write, lambda _, source, *__: source.size))
    spooling = slowly(Spool.append, lambda *arguments: sum(each.nbytes for each in arguments[-1]))
    monkeypatch.setattr(Spool, "append", spooling)
    async with open_file_receiver(HERE, tmp_path / "out") as receiver:
        sent = await send_files(path, receiver.address, feedback=True)
    assert (tmp_path / "out/file").read_bytes() == path.read_bytes()
    assert sent.wire_bytes < 1.5 * sent.bytes


async def test_eight_lossy_receivers_with_one_late_and_one_killed_are_all_listed(tmp_path):
    tree, losses = make_tree(tmp_path / "tree", large=1_500_000), [0.3, 0.3, 0, 0.05, 0.1, 0.1, 0.2]

    def start_command():
        arguments = "receive", "--listen", GROUP, "--out", tmp_path / killed.ipv4
        return Running(*arguments, host=killed).listening()

    async def listen(host):
        with host.entered():
            await receivers.enter_async_context(open_file_receiver(GROUP, tmp_path / host.ipv4))

    with network_or_skip() as network:
        near, killed = network.add_host("sender"), network.add_host("killed", 0.15)
        late, *others = (network.add_host(f"r{n}", loss) for n, loss in enumerate(losses))
        async with contextlib.AsyncExitStack() as receivers, asyncio.timeout(60):
            for host in others:
                await listen(host)
            add_rule(killed, "input", "meta l4proto udp quota over 1 mbytes drop")  # never enough
            first_life = start_command()
            with near.entered():
                sending = asyncio.create_task(send_files(tree, GROUP, receivers=8, rate="20M"))
                while not list(tmp_path.glob(f"{killed.ipv4}/.fecstream/*/manifest*")):
                    assert not sending.done()
                    await asyncio.sleep(0.01)
            await asyncio.sleep(0.3)
            first_life.stop(signal.SIGKILL)
            assert not (tmp_path / killed.ipv4 / "tree/large.bin").exists()
            killed.run(["nft", "delete table inet local"])
            second_life = await asyncio.to_thread(start_command)
            await listen(late)
            sent = await sending
        assert second_life.finish() == 0
    addresses = sorted(host.ipv4 for host in (killed, late, *others))
    assert sorted(report.address.host for report in sent.receivers) == addresses
    assert all(report.complete for report in sent.receivers)
    assert all(contents(tmp_path / address / "tree") == contents(tree) for address in addresses)


@pytest.mark.parametrize("is_blocked", [False, True])
async def test_the_command_exits_0_only_for_a_verified_delivery(tmp_path, monkeypatch, is_blocked):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    if is_blocked:
        monkeypatch.setattr(Parts, "write", refuse)
    path = write(tmp_path / "file", 200_000)
    async with open_file_receiver(HERE, tmp_path / "out") as receiver:
        arguments = "send", path, "--to", receiver.address, "--feedback", "--json"
        sender = await asyncio.to_thread(run, *arguments)
    (listed,) = last_event(sender.stdout, "sent")["receivers"]
    assert (sender.returncode, listed["complete"]) == (int(is_blocked), not is_blocked)
    assert listed["address"] == str(receiver.address)
    assert ("No space left" in (listed["problem"] or "")) == is_blocked
    assert f"receiver {receiver.address}: {listed['problem'] or 'verified'}" in sender.stderr


@pytest.mark.parametrize("is_full", [False, True])
async def test_standard_output_is_written_before_the_sender_is_told(tmp_path, is_full):
    path, copy = write(tmp_path / "file", 5000), Path("/dev/full") if is_full else tmp_path / "copy"
    if is_full and not copy.exists():
        pytest.skip("there is no /dev/full")
    options = {"env": os.environ | {"TMPDIR": str(tmp_path)}}
    with (
        copy.open("wb") as output,
        Running("receive", "--listen", HERE, "--out", "-", stdout=output, **options) as receiver,
    ):
        sending = send_files(path, receiver.listening().address, feedback=True)
        if is_full:
            with pytest.raises(TransferError, match="cannot write to standard output"):
                await sending
        else:
            await sending
            assert copy.read_bytes() == path.read_bytes()
        assert receiver.finish() == int(is_full)


async def test_a_released_receiver_does_not_answer(tmp_path, release):
    with Running("receive", "--listen", HERE, "--out", tmp_path / "out", tree=release) as old:
        path, address = write(tmp_path / "file", 5000), old.listening().address
        with pytest.raises(TransferError, match="no receiver answered"):
            await send_files(path, address, feedback=True, timeout=0.5)
        assert old.process.poll() is None
