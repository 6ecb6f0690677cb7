import asyncio
import io
import os
import threading
import time

import pytest

from fecstream import (
    ArgumentError,
    ClosedError,
    TransferError,
    open_file_receiver,
    open_sender,
    receive_files,
    send_files,
)
from fecstream.emulation import open_proxy
from fecstream.files.receiving.storage.parts import Parts
from fecstream.files.receiving.storage.spool import Spool
from fecstream.net.paths import opening
from tests.net.support import resources
from tests.streams.test_over_sockets import until
from tests.trees import contents, make_tree, write

HERE = "127.0.0.1:0"


@pytest.mark.usefixtures("patient_senders")
@pytest.mark.parametrize("portable", ["", "1"])
async def test_a_tree_crosses_a_bad_link_and_nothing_is_left_running(
    tmp_path, portable, monkeypatch
):
    monkeypatch.setenv("FECSTREAM_PORTABLE", portable)
    tree, sending, receiving = make_tree(tmp_path / "tree", large=3_000_000), [], []
    link = {"loss": 0.3, "jitter": "5ms", "duplicate": 0.02, "corrupt": 0.01, "seed": 1}
    before = resources()
    async with (
        open_file_receiver(HERE, tmp_path / "out") as receiver,
        open_proxy(HERE, receiver.address, **link) as proxy,
    ):
        sent, received = await asyncio.gather(
            send_files([tree], proxy.address, loss=0.33, progress=sending.append),
            receiver.receive(receiving.append),
        )
        await until(lambda: proxy.stats.forward.received >= sent.packets)
    assert contents(tmp_path / "out/tree") == contents(tree)
    assert (sent.files, sent.bytes) == (len(received.files), received.bytes)
    assert sent.packets == proxy.stats.forward.received
    assert sending[-1].done == sending[-1].total == receiving[-1].done == sent.bytes
    assert resources() <= before


@pytest.mark.usefixtures("patient_senders")
async def test_a_small_socket_buffer_is_emptied_while_the_disk_stalls(tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "_RECEIVE_BUFFER", 208 * 1024)  # the most that stock Linux allows
    disk = threading.Event()
    for owner, name in (Spool, "append"), (Parts, "write"):
        work = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, work=work: (disk.wait(60), work(*args)))

    path = write(tmp_path / "file", 60_000_000)  # five seconds at the default rate
    async with open_file_receiver(HERE, tmp_path / "out") as receiver:
        try:
            await send_files(path, receiver.address, rate="max", repair=0)  # nothing hides a drop
            assert not (tmp_path / "out/file").exists()
        finally:
            disk.set()
        report = await receiver.receive()
    assert (report.link_loss, report.stats.symbols_recovered, report.stats.drops) == (0, 0, {})
    assert report.files[0].path.read_bytes() == path.read_bytes()


async def test_a_slow_pipe_keeps_the_receiver_waiting(tmp_path):
    class Slow(io.BytesIO):
        def read(self, size):
            time.sleep(1.5 * (not self.tell()))
            return super().read(size)

    async with open_file_receiver(HERE, tmp_path, timeout=1) as receiver:
        sending = send_files(Slow(b"data"), receiver.address, name="log")
        await asyncio.gather(sending, receiver.receive())
    assert (tmp_path / "log").read_bytes() == b"data"


async def test_a_pipe_can_go_round_until_cancelled(tmp_path):
    async with open_file_receiver(HERE, tmp_path) as receiver:
        sending = asyncio.create_task(send_files(io.BytesIO(b"data"), receiver.address, loop=True))
        await receiver.receive()
        sending.cancel()
        with pytest.raises(asyncio.CancelledError):
            await sending
    assert (tmp_path / "stdin").read_bytes() == b"data"


async def test_silence_is_an_error_after_the_timeout(tmp_path):
    with pytest.raises(TransferError, match=r"no broadcast arrived .* within 0\.2 s"):
        await receive_files(HERE, tmp_path, timeout="200ms")


async def test_the_timeout_names_a_wrong_key_or_the_wrong_kind_of_sender(tmp_path):
    async with open_file_receiver(HERE, tmp_path, timeout=0.2, key=bytes(32)) as receiver:
        async with open_sender(receiver.address, key=bytes(32)) as sender:
            await sender.send(b"a stream")
        await until(lambda: receiver.stats.drops)
        with pytest.raises(TransferError, match="one has files, the other a stream"):
            await receiver.receive()
        [(first_reason, _)] = receiver.stats.drops.most_common(1)
        await send_files(io.BytesIO(b"x"), receiver.address, key=os.urandom(32))
        await until(lambda: receiver.stats.drops.most_common(1)[0][0] != first_reason)
        with pytest.raises(TransferError, match="different key"):
            await receiver.receive()


async def test_closing_ends_a_receive_that_is_under_way(tmp_path):
    async with open_file_receiver(HERE, tmp_path) as receiver:
        receiving = asyncio.create_task(receiver.receive())
        await asyncio.sleep(0.05)
    for attempt in receiving, receiver.receive():
        with pytest.raises(ClosedError):
            await attempt


async def test_what_is_not_a_path_is_refused():
    for call in (
        send_files("a\0b", "127.0.0.1:9"),
        send_files(5, "127.0.0.1:9"),
        receive_files(HERE, None),
    ):
        with pytest.raises(ArgumentError):
            await call
