"""Mistakes, and the commands that need no second process."""

import socket
import subprocess
import sys

import pytest

from fecstream import Key
from fecstream.cli.main import fecstream


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("send file --to nowhere", "write host:port"),
        ("send file --to 127.0.0.1:0", "port"),
        ("send file --to 127.0.0.1:9 --loss 30", "write 30%"),
        ("send file --to 127.0.0.1:9 --loss 95%", "limit of 90%"),
        ("send file --to 127.0.0.1:9 --loss 1% --repair 1%", "not both"),
        ("send file --to 127.0.0.1:9 --passes 2 --loop", "not both"),
        ("send file --to 127.0.0.1:9 --rate quick", "not a rate"),
        ("send file --to 127.0.0.1:9 --key-file file", "not a key"),
        ("send absent --to 127.0.0.1:9", "cannot read absent: No such file"),
        ("send file - --to 127.0.0.1:9", "standard input"),
        ("send file", "--to"),
        ("receive --listen 127.0.0.1:0 --out file", "not a folder"),
        ("receive --listen 127.0.0.1:0 --out=", "not the path of a folder"),
        ("receive --listen 127.0.0.1:0 --out - --json", "standard output"),
        ("receive --listen 127.0.0.1:0 --out in --timeout soon", "not a duration"),
        ("tunnel client --listen 127.0.0.1:0 --to 127.0.0.1:9 --block-size 0", "--block-size"),
        ("demo absent", "does not exist"),
        ("plan --loss 10% --size 0", "--size"),
        ("keygen file", "never overwrites"),
        ("sned", "No such command"),
    ],
)
def test_wrong_usage_is_one_line_and_status_2(command, line, cause):
    status, output, (message,) = command(line)
    assert (status, output) == (2, "")
    assert message.startswith("error: ")
    assert cause in message


@pytest.mark.parametrize("line", ["receive --out in", "tunnel client --to 127.0.0.1:9"])
def test_a_port_in_use_is_one_line_and_status_1(command, line):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        address = "{}:{}".format(*taken.getsockname())
        status, _, (message,) = command(f"{line} --listen {address}")
    assert status == 1
    assert address in message
    assert "in use" in message


def test_options_come_from_the_environment_and_the_command_line_wins(command, monkeypatch):
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        monkeypatch.setenv("FECSTREAM_TO", "{}:{}".format(*sink.getsockname()))
        monkeypatch.setenv("FECSTREAM_LOSS", "20%")
        monkeypatch.setenv("FECSTREAM_RATE", "7M")
        status, _, lines = command("send file --repair 50%")
    assert status == 0
    assert lines[0].endswith("at 7M")


def test_keygen_writes_a_new_key_each_time(command):
    assert command("keygen one")[0] == command("keygen two")[0] == 0
    assert bytes(Key.read("one")) != bytes(Key.read("two"))


def test_plan_explains_a_link(command):
    status, output, _ = command("plan --loss 30% --size 200MB --rate 100M")
    rows = dict(line.split("  ", 1) for line in output.splitlines())
    assert status == 0
    assert 1 / 0.7 < float(rows["bytes on the wire"].split()[0]) / 200 <= 1.55
    assert 22.9 < float(rows["time"].split()[0]) < 24.8
    assert {"repair share", "chance of failure", "longest outage"} < rows.keys()
    assert "100%" in command("plan --loss 30% --repair 20%")[1]


@pytest.mark.parametrize("name", ["", *fecstream.commands])
def test_help_does_not_import_numba(name):
    argv = [sys.executable, "-X", "importtime", "-m", "fecstream", *name.split(), "--help"]
    result = subprocess.run(argv, capture_output=True, text=True, check=True)
    assert "Usage: fecstream" in result.stdout
    assert " click" in result.stderr
    assert "numba" not in result.stderr
