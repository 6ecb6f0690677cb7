"""Real outboxes, on loopback."""

import asyncio
import json
import os
import shutil

import pytest

import fecstream
from fecstream.files.sending import weave
from fecstream.files.sending.input import pipe
from fecstream.outbox import inventory
from tests.commands import Running
from tests.net.support import vacant_address
from tests.trees import write


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(inventory, "SETTLING", 0.05)
    monkeypatch.setattr(weave, "SPREAD", 0.02)
    (tmp_path / "outbox").mkdir()
    return tmp_path / "outbox"


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.02)


async def test_events_alone_bring_files_even_to_a_folder_made_anew(root, tmp_path, monkeypatch):
    monkeypatch.setattr(inventory, "_CHECKING_PAUSE", 10**9)
    async with (
        asyncio.timeout(30),
        fecstream.open_file_receiver("127.0.0.1:0", tmp_path / "in") as receiver,
        fecstream.open_outbox(root, receiver.address) as outbox,
    ):
        for number, name in enumerate(["first", os.fsdecode(b"sub/\xe9"), "third"], 1):
            if name == "third":
                shutil.rmtree(root)
            data = write(root / name, 5000, number).read_bytes()
            received = await receiver.receive()
            assert (received.outbox, received.number) == (outbox.id, number)
            assert (tmp_path / "in" / name).read_bytes() == data
            assert (await anext(outbox.broadcasts())).names == [name]
        assert (outbox.stats.files, outbox.stats.bytes) == (3, 15_000)
        assert outbox.stats.last_success


async def test_a_backlog_goes_in_small_broadcasts(root, monkeypatch):
    monkeypatch.setattr("fecstream.outbox.service._FILES_A_SECOND", 2)
    for name in "abc":
        write(root / name, 10)
    async with (
        asyncio.timeout(20),
        fecstream.open_file_receiver("127.0.0.1:0", root.with_name("in")) as receiver,
        fecstream.open_outbox(root, receiver.address) as outbox,
    ):
        assert len((await anext(outbox.broadcasts())).names) == 2


async def test_a_long_ending_does_not_hold_up_the_next_broadcast(root, monkeypatch):
    monkeypatch.setattr("fecstream.files.sending.core.SHORTEST_ENDING", 1000)
    monkeypatch.setattr("fecstream.files.sending.ending.SHORTEST_ENDING", 0.01)
    async with (
        fecstream.open_file_receiver("127.0.0.1:0", root.with_name("in")) as receiver,
        fecstream.open_outbox(root, receiver.address) as outbox,
    ):
        for count in 1, 2:
            write(root / str(count), 10)
            await until(lambda count=count: outbox.stats.broadcasts == count)


async def test_with_feedback_a_file_moves_only_once_a_receiver_has_it(root, tmp_path, caplog):
    address = vacant_address()
    data, done = write(root / "a", 5000).read_bytes(), tmp_path / "done"
    options = {"feedback": True, "timeout": 0.15, "move_to": done, "poll": True}
    async with fecstream.open_outbox(root, address, **options) as outbox:
        await until(lambda: outbox.stats.broadcasts_failed >= 2)
        assert (os.listdir(done), outbox.stats.last_success) == ([], None)
        async with fecstream.open_file_receiver(address, tmp_path / "in"):
            await until(lambda: outbox.stats.files_moved)
    assert (done / "a").read_bytes() == (tmp_path / "in/a").read_bytes() == data
    assert caplog.text.count("no receiver answered") == 1


async def test_signs_of_life_show_a_missed_broadcast(root, tmp_path):
    address = vacant_address()
    write(root / "a", 10)
    async with asyncio.timeout(30), fecstream.open_outbox(root, address) as outbox:
        await anext(outbox.broadcasts())
        async with fecstream.open_file_receiver(address, tmp_path / "in") as receiver:
            async for report in receiver.broadcasts():  # its ending may be heard first
                if report.number:
                    break
    assert report.problem == f"missed broadcast 1 of outbox {outbox.id} altogether"


@pytest.mark.parametrize(
    ("options", "reason"), [({"loop": True}, "loop"), ({"move_to": "."}, "itself")]
)
async def test_senseless_options_are_refused(root, monkeypatch, options, reason):
    monkeypatch.chdir(root)
    with pytest.raises(fecstream.ArgumentError, match=reason):
        await fecstream.open_outbox(root, "127.0.0.1:9", **options).__aenter__()


def test_the_released_receiver_takes_what_the_command_sends(root, tmp_path, release):
    data, inbox = write(root / "sub/a", 5000).read_bytes(), tmp_path / "in"
    with Running("receive", "--listen", "127.0.0.1:0", "--out", inbox, tree=release) as receiver:
        address = receiver.listening().address
        with Running("send", "--watch", root, "--to", address, "--json") as sender:
            events = map(json.loads, sender.process.stdout)
            sent = next(event for event in events if event["event"] == "sent")
            assert (receiver.finish(), sender.stop()) == (0, 130)
    assert (sent["number"], sent["names"], (inbox / "sub/a").read_bytes()) == (1, ["sub/a"], data)


@pytest.mark.parametrize("feedback", [False, True])
async def test_input_that_trickles_gets_one_hint(tmp_path, monkeypatch, caplog, feedback):
    monkeypatch.setattr(pipe, "_TRICKLE_SECONDS", 0.05)
    monkeypatch.setattr(weave, "SPREAD", 0.02)
    caplog.set_level("INFO", "fecstream")
    reading, writing = os.pipe()
    os.write(writing, b"a line\n")
    async with fecstream.open_file_receiver("127.0.0.1:0", tmp_path) as receiver:
        with open(reading, "rb", 0) as source:
            sending = asyncio.create_task(
                fecstream.send_files(source, receiver.address, feedback=feedback)
            )
            await until(lambda: "fecstream pipe" in caplog.text)
            os.close(writing)
            await sending
    assert caplog.text.count("fecstream pipe") == 1
