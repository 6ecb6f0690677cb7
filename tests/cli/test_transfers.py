"""`send` and `receive` as processes, on loopback."""

import json
import os
import pty
import signal
import socket

import pytest

from fecstream import Key
from tests.commands import Running, run
from tests.files.simulation import entry_for, forged_broadcast
from tests.trees import write

HERE = "127.0.0.1:0"


def events(output):
    return [json.loads(line) for line in output.splitlines()]


def test_three_processes_deliver_a_file_through_30_percent_loss(tmp_path):
    path, key = write(tmp_path / "file", 12_000_000), tmp_path / "key"
    Key.generate().write(key)
    receiver = Running(
        "receive", "--listen", HERE, "--out", tmp_path / "out", "--json", "--key-file", key
    )
    with (
        receiver.listening(),
        Running(
            "proxy", "--listen", HERE, "--to", receiver.address, "--loss", "30%", "--seed", 1
        ) as proxy,
    ):
        sender = run(
            "send",
            path,
            "--to",
            proxy.listening().address,
            "--repair",
            "50%",
            "--json",
            "--key-file",
            key,
        )
        assert (sender.returncode, receiver.finish()) == (0, 0)
    assert (tmp_path / "out/file").read_bytes() == path.read_bytes()
    assert "100M" in sender.stderr
    assert events(sender.stdout)[-1]["wire_bytes"] < 1.59 * 12_000_000
    first, *_, file, last = events(receiver.stdout)
    assert (first["event"], file["name"], last["complete"]) == ("listening", "file", True)
    assert abs(last["link_loss"] - 0.3) < 0.02


def test_standard_input_reaches_standard_output(tmp_path):
    data, environment = (
        write(tmp_path / "data", 300_000).read_bytes(),
        {**os.environ, "TMPDIR": str(tmp_path)},
    )
    with (
        (tmp_path / "copy").open("wb") as copy,
        Running(
            "receive", "--listen", HERE, "--out", "-", stdout=copy, env=environment
        ) as receiver,
    ):
        sender = run("send", "-", "--to", receiver.listening().address, input=data, text=False)
        assert (sender.returncode, receiver.finish()) == (0, 0)
    assert (tmp_path / "copy").read_bytes() == data
    assert sorted(os.listdir(tmp_path)) == ["copy", "data"]


def test_a_service_takes_broadcast_after_broadcast_and_stops_cleanly(command, tmp_path):
    arguments = "--listen", HERE, "--out", tmp_path / "out", "--forever", "--overwrite", "--json"
    with Running("receive", *arguments) as receiver:
        for size in 10, 20:
            write(tmp_path / "file", size)
            assert command(f"send file --to {receiver.listening().address}")[0] == 0
            while json.loads(receiver.process.stdout.readline())["event"] != "received":
                pass
            assert (tmp_path / "out/file").stat().st_size == size
        assert receiver.stop() == 130


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_sender_ends_cleanly_and_the_receiver_fails_honestly(tmp_path, number):
    path = write(tmp_path / "file", 5_000_000)
    with (
        Running("receive", "--listen", HERE, "--out", tmp_path / "out", "--json") as receiver,
        Running("send", path, "--to", receiver.listening().address, "--rate", "1M") as sender,
    ):
        while not json.loads(receiver.process.stdout.readline()).get("total"):
            pass
        assert (sender.stop(number), receiver.finish()) == (130, 1)
    assert "missing: file" in receiver.stderr
    assert receiver.stderr.endswith("the sender stopped early; measured loss 0%\n")
    assert os.listdir(tmp_path / "out") == []


def test_a_sender_waiting_on_its_input_can_be_interrupted(tmp_path):
    reading, writing = os.pipe()
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        with Running(
            "send", "-", "--to", "{}:{}".format(*sink.getsockname()), stdin=reading
        ) as sender:
            sink.recv(2000)
            assert sender.stop() == 130
    os.close(reading)
    os.close(writing)


def test_names_put_no_control_codes_or_markup_on_a_terminal(tmp_path):
    name = "[red]\x1b]0;title\x07\u202e[/nonsense]"
    screen, terminal = pty.openpty()
    arguments = "--listen", HERE, "--out", tmp_path, "--timeout", 1, "--json"
    with Running(
        "receive", *arguments, stderr=terminal, env={**os.environ, "TERM": "xterm"}
    ) as receiver:
        os.close(terminal)
        port = int(json.loads(receiver.process.stdout.readline())["address"].split(":")[1])
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            stranger.sendto(forged_broadcast([entry_for(name, b"x")])[0], ("127.0.0.1", port))
        shown = b""
        while b"error:" not in shown:
            shown += os.read(screen, 4096)
        assert receiver.process.wait() == 1
    os.close(screen)
    assert rb"missing: [red]\x1b]0;title\x07\u202e[/nonsense]" in shown
    assert b"\x07" not in shown
    assert b"0 B of 1 B" in shown  # the bar


def test_a_receiver_whose_reader_has_stalled_can_be_interrupted(command, tmp_path):
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    with Running("receive", "--listen", HERE, "--out", "-", env=environment) as receiver:
        write(tmp_path / "file", 2_000_000)
        assert command(f"send file --to {receiver.listening().address}")[0] == 0
        assert receiver.process.stdout.buffer.read(1)
        receiver.process.terminate()
        assert receiver.process.wait(60) == 130


@pytest.mark.parametrize(
    ("path", "closed", "status"), [("file", 1, 0), ("file", 2, 0), ("-", 0, 2)]
)
def test_a_closed_standard_stream_is_no_crash(tmp_path, path, closed, status):
    write(tmp_path / "file", 1)
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        to = "{}:{}".format(*sink.getsockname())
        result = run("send", path, "--to", to, cwd=tmp_path, preexec_fn=lambda: os.close(closed))
    assert result.returncode == status
