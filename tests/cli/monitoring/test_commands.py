"""Each command's figures are those of its traffic. The services run as their units say."""

import asyncio
import contextlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from fecstream import Key
from fecstream.emulation import open_proxy
from tests.commands import Running
from tests.trees import write

from .support import METRICS, scrape, tool

UNITS = Path(__file__).parents[3] / "examples" / "systemd"
INSTALLED = "/opt/fecstream/bin/fecstream"
ANY = "127.0.0.1:0"


def settings(unit, name):
    lines = (UNITS / f"fecstream-{unit}.service").read_text().splitlines()
    return [
        word
        for line in lines
        if line.startswith(f"{name}=")
        for word in line[len(name) + 1 :].split()
    ]


@contextlib.contextmanager
def lossy(address):
    """The proxy forwards on a thread of its own, so this loop need not run meanwhile."""
    with asyncio.Runner() as runner:
        opening = open_proxy(ANY, address, loss="20%", delay="10ms", seed=1)
        try:
            yield runner.run(opening.__aenter__()).address
        finally:
            runner.run(opening.__aexit__(None, None, None))


@pytest.fixture
def start(tmp_path):
    """Starts a unit's command as systemd would, but for the sandbox, and waits for readiness."""
    Key.generate().write(tmp_path / "key")

    def expand(word):
        return word.replace("%S", str(tmp_path)).replace("%d", str(tmp_path))

    def start(unit, **options):
        folders = [tmp_path / name for name in settings(unit, "StateDirectory")]
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        given = dict(expand(word).split("=") for word in settings(unit, "Environment"))
        del given["NUMBA_CACHE_DIR"]  # or each would compile
        given |= {f"FECSTREAM_{name.upper()}": str(value) for name, value in options.items()}
        given |= {"STATE_DIRECTORY": ":".join(map(str, folders)), "FECSTREAM_METRICS": ANY}
        manager = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind("")  # a free abstract name
        manager.settimeout(100)
        given["NOTIFY_SOCKET"] = "@" + manager.getsockname()[1:].decode()
        _, *arguments = map(expand, settings(unit, "ExecStart"))
        service = stack.enter_context(Running(*arguments, env=os.environ | given))
        assert manager.recv(99) == b"READY=1"
        service.unit, service.manager = unit, manager
        return service

    with contextlib.ExitStack() as stack:
        yield start


def stop(service):
    assert [str(service.stop())] == settings(service.unit, "SuccessExitStatus")
    assert service.manager.recv(99) == b"STOPPING=1"


def test_systemd_finds_no_fault_in_the_units_and_rates_them_as_hardened(tmp_path):
    def analyze(*arguments):
        argv = [tool("systemd-analyze"), "--man=no", *arguments]
        return subprocess.run(argv, capture_output=True, text=True)

    copies = [tmp_path / unit.name for unit in UNITS.iterdir()]
    assert len(copies) == 4
    for copy in copies:
        copy.write_text((UNITS / copy.name).read_text().replace(INSTALLED, sys.executable))
    verified = analyze("verify", "--recursive-errors=no", *copies)
    assert (verified.returncode, verified.stderr) == (0, "")
    for copy in copies:
        rated = analyze("security", "--offline=yes", "--threshold=20", copy)
        assert rated.returncode == 0, rated.stdout


def test_the_sides_of_a_diode(start, tmp_path):
    receiver = start("receive", listen=ANY).listening()
    before = scrape(receiver)
    assert before["last_success_timestamp_seconds"] == before["drops_total:foreign"] == 0
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.sendto(bytes(100), receiver.endpoint)

    sender = start("send", to=receiver.address, repair="25%")
    write(tmp_path / "fecstream/outbox/file", 300_000)
    sent, received = (
        scrape(end, lambda now: now["broadcasts_total"]) for end in (sender, receiver)
    )
    for values in sent, received:
        assert (values["files_total"], values["file_bytes_total"]) == (1, 300_000)
        assert values["last_success_timestamp_seconds"] > 0
    assert sent["repair_ratio"] == pytest.approx(0.25, abs=0.02)
    assert 375_000 < sent["sent_bytes_total"] < 500_000
    assert received["received_bytes_total"] > 300_000
    assert received["drops_total:foreign"] == 1
    assert received["link_loss_ratio"] < 0.05
    stop(sender)
    stop(receiver)
    assert os.listdir(tmp_path / "fecstream/outbox") == ["file"]


def test_the_ends_of_a_tunnel(start):
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        server = start("tunnel-server", listen=ANY, to="{}:{}".format(*peer.getsockname()))
        with lossy(server.listening().address) as link:
            options = {"feedback": 1, "json": 1, "stats_interval": "100ms", "flow_timeout": "1s"}
            client = start("tunnel-client", listen=ANY, to=link, **options).listening()

            def keep_sending(is_done):
                def check(now):
                    for _ in range(40):
                        peer.sendto(bytes(100), client.endpoint)
                    return is_done(now)

                return check

            far = scrape(server, keep_sending(lambda now: now["due_packets_total"] > 500))
            near = scrape(client, keep_sending(lambda now: now.get("reported_loss_ratio")))
    assert 0.1 < far["link_loss_ratio"] < 0.3
    assert far["tunnel_left_datagrams_total"] > far["tunnel_recovered_datagrams_total"] > 0
    assert far["receive_rate_bytes_per_second"] > 0 < near["send_rate_bytes_per_second"]
    assert near["round_trip_seconds"] >= 0.02
    assert near["repair_ratio"] > 0
    stop(client)
    stop(server)
    events = [json.loads(line) for line in client.stdout.splitlines()]
    entered = [event["entered"] for event in events if event["event"] == "stats"]
    assert len(set(entered)) > 2


def test_a_sender_with_feedback_and_both_ends_of_a_pipe(tmp_path):
    def has_measured(now):
        return now.get("done_bytes", 0) > 200_000 and now.get("reported_loss_ratio", 0) > 0.1

    with (
        Running("receive", "--listen", ANY, "--out", tmp_path / "in") as files,
        Running("pipe", "receive", "--listen", ANY, *METRICS) as reader,
        lossy(files.listening().address) as link,
        Running(
            "send",
            write(tmp_path / "file", 10**7),
            "--to",
            link,
            "--feedback",
            "--rate",
            "2M",
            *METRICS,
        ) as sender,
        Running(
            "pipe", "send", "--to", reader.listening().address, *METRICS, stdin=subprocess.PIPE
        ) as writer,
    ):
        os.write(writer.process.stdin.fileno(), b"a line\n")
        scrape(reader, lambda now: now["received_messages_total"] == 2)  # the first is empty
        assert scrape(writer)["sent_messages_total"] == 2
        assert writer.finish() == reader.finish() == 0
        values = scrape(sender, has_measured)
    assert reader.stdout == "a line\n"
    assert values["round_trip_seconds"] >= 0.02
    assert values["sent_bytes_total"] > values["done_bytes"]
    assert values["repair_ratio"] > 0.1
