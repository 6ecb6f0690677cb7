"""What people give to `send`, through the command. Most run in this process, to be quick."""

import asyncio
import io
import os
import subprocess
import threading

import pytest
from click.testing import CliRunner

from fecstream import TransferError, open_file_receiver, send_files
from fecstream.cli import runtime
from fecstream.cli.main import fecstream
from fecstream.files.sending import opening, weave
from tests.commands import Running, run
from tests.files.field.mounts import loop_device
from tests.trees import write

HERE = "127.0.0.1:0"
SYMBOL, BLOCK = 96, 96 * 8192  # with packets of 128 bytes


@pytest.fixture
def send(tmp_path, monkeypatch):
    """Runs the command against a receiver, and gives its summary and the receiver's files."""
    monkeypatch.setattr(weave, "SPREAD", 0.01)
    monkeypatch.setattr(runtime, "run", asyncio.run)  # only the main thread may handle signals

    async def send(*arguments):
        async with open_file_receiver(HERE, tmp_path / "out", timeout=5) as receiver:
            argv = ["send", *map(str, arguments), "--to", str(receiver.address), "--json"]
            result = await asyncio.to_thread(CliRunner().invoke, fecstream, argv)
            assert result.exit_code == 0, result.exception
            assert '"event": "sent"' in result.output
            return {file.name: file.path.read_bytes() for file in (await receiver.receive()).files}

    return send


@pytest.mark.parametrize("size", [0, 1, SYMBOL, SYMBOL + 1, 10**5, BLOCK, BLOCK + 1])
async def test_every_edge_size_is_sent_and_summed_up(tmp_path, send, size):
    path = write(tmp_path / "file", size)
    assert await send(path, "--packet-size", 128, "--rate", "30M") == {"file": path.read_bytes()}


async def test_an_empty_folder_is_sent(tmp_path, send):
    (tmp_path / "empty").mkdir()
    assert await send(tmp_path / "empty") == {}
    assert (tmp_path / "out/empty").is_dir()


async def test_a_named_pipe_is_read(tmp_path, send):
    os.mkfifo(fifo := tmp_path / "fifo")
    threading.Thread(target=fifo.write_bytes, args=[b"data" * 50_000], daemon=True).start()
    assert await send(fifo) == {"fifo": b"data" * 50_000}


async def test_a_process_substitution_is_read(send):
    with subprocess.Popen(["echo", "data"], stdout=subprocess.PIPE) as echo:
        assert await send(f"/dev/fd/{echo.stdout.fileno()}", "--name", "x") == {"x": b"data\n"}


async def test_an_empty_device_is_read(send):
    assert await send(os.devnull) == {"null": b""}


async def test_a_block_device_is_read(tmp_path, send):
    image = write(tmp_path / "image", 2**17)
    with loop_device(image) as device:
        assert list((await send(device)).values()) == [image.read_bytes()]


async def test_both_ends_fail_for_the_one_file_that_went(tmp_path, monkeypatch):
    def remove_once_hashed(layout, *_, **__):
        paths[1].unlink()
        return layout

    paths = [write(tmp_path / name, 100, name) for name in "ab"]
    monkeypatch.setattr(opening, "fit_to_disk", remove_once_hashed)
    async with open_file_receiver(HERE, tmp_path / "out") as receiver:
        with pytest.raises(TransferError, match=r"everything was sent but .*b \(No such file"):
            await send_files(paths, receiver.address)
        with pytest.raises(TransferError, match="1 missing, 1 delivered"):
            await receiver.receive()


def test_the_released_receiver_takes_odd_names_and_misses_what_cannot_be_read(tmp_path, release):
    data = write(tmp_path / "in" / os.fsdecode(b"caf\xe9"), 100).read_bytes()
    (tmp_path / "broken").symlink_to("broken")
    with Running("receive", "--listen", HERE, "--out", tmp_path / "out", tree=release) as receiver:
        paths = tmp_path / "broken", tmp_path / "in"
        sender = run("send", *paths, "--to", receiver.listening().address)
        assert (sender.returncode, receiver.finish()) == (1, 1)
    assert "everything was sent but" in sender.stderr
    assert "missing: broken" in receiver.stderr
    assert (tmp_path / "out/in/caf%E9").read_bytes() == data


def test_equal_broadcasts_each_reach_a_slow_reader(tmp_path):
    async def send_thrice():
        await send_files(io.BytesIO(first), receiver.address)  # more than the pipe holds
        await asyncio.gather(*(send_files(io.BytesIO(b"same"), receiver.address) for _ in "12"))

    first, environment = bytes(200_000), {**os.environ, "TMPDIR": str(tmp_path)}
    arguments = "--listen", HERE, "--out", "-", "--forever"
    with Running("receive", *arguments, env=environment) as receiver:
        receiver.listening()
        asyncio.run(send_thrice())
        watchdog = threading.Timer(10, receiver.process.kill)
        watchdog.start()
        output = receiver.process.stdout.buffer.read(len(first) + 8)
        watchdog.cancel()
        assert output == first + b"samesame"
        assert receiver.stop() == 130
