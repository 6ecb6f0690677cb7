"""The Compose demos, started as the Makefile starts them."""

import os
import re
import shlex
import shutil
import subprocess

import pytest

from tests import compose
from tests.network import network_or_skip

SMALL = {"SIZE": "2MB", "FRAMES": "25"}


def require(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"needs {' and '.join(missing)}")


def make(target, compose_command, *flags):
    require("make")
    return subprocess.run(
        ["make", *flags, target, f"COMPOSE={compose_command}"],
        cwd=compose.ROOT,
        env={"PATH": os.environ["PATH"]},
        capture_output=True,
        text=True,
    )


@pytest.fixture
def demo(tmp_path):
    require("docker-compose", "unshare", "setpriv")

    def run(target, **variables):
        [arguments] = re.findall(r"compose up (.*);", make(target, "compose", "--dry-run").stdout)
        with network_or_skip() as network:
            outcome = compose.up(network, tmp_path, shlex.split(arguments), SMALL | variables)
        for service, log in outcome.logs.items():
            print(f"--- {service}\n{log}")
        return outcome

    return run


def link_loss(log):
    [percent] = re.findall(r"received and verified 1 file.*link loss ([\d.]+)%", log)
    return pytest.approx(float(percent), abs=5)


def test_the_default_demo_delivers_a_file_through_the_loss_that_is_asked_for(demo, tmp_path):
    outcome = demo("compose-file", LOSS="45%")

    assert outcome.status == 0
    assert list(outcome.logs) == ["receiver", "proxy", "sender"]
    assert link_loss(outcome.logs["receiver"]) == 45
    sent = (tmp_path / "sender/random.bin").read_bytes()
    assert len(sent) == 2_000_000
    assert (tmp_path / "receiver/received/random.bin").read_bytes() == sent


def test_the_default_demo_fails_if_the_file_does_not_verify(demo, tmp_path):
    outcome = demo("compose-file", PLAN="10%")

    assert outcome.status == 1
    assert "would have worked" in outcome.logs["receiver"]
    assert not (tmp_path / "receiver/received/random.bin").exists()


def test_the_multicast_demo_delivers_to_three_receivers_behind_their_own_losses(demo, tmp_path):
    outcome = demo("compose-multicast")

    assert outcome.status == 0
    assert list(outcome.logs)[3:] == ["multicast-sender", "multicast"]
    sent = (tmp_path / "multicast-sender/random.bin").read_bytes()
    for number, percent in enumerate([5, 15, 30], 1):
        receiver = f"multicast-receiver-{number}"
        assert link_loss(outcome.logs[receiver]) == percent
        assert (tmp_path / receiver / "received/random.bin").read_bytes() == sent


def test_the_multicast_demo_fails_if_one_receiver_does(demo):
    outcome = demo("compose-multicast", LOSS_2="50%")

    assert outcome.status != 0
    assert "would have worked" in outcome.logs["multicast-receiver-2"]
    assert "multicast" not in outcome.logs


def test_the_blackout_demo_delivers_one_way_and_with_feedback_over_like_links(demo, tmp_path):
    outcome = demo("compose-blackout", BLACKOUT="300ms", BLACKOUT_AT="50ms")

    assert outcome.status == 0
    sent = (tmp_path / "blackout-sender/random.bin").read_bytes()
    for receiver in "one-way-receiver", "feedback-receiver":
        assert re.search(r"forward: .* lost .* blacked out", outcome.logs[receiver])
        assert (tmp_path / receiver / "received/random.bin").read_bytes() == sent
    summary = outcome.logs["blackout-sender"]
    assert re.findall(r"(\S+):sent 1 file", summary) == ["one-way", "feedback"]
    assert re.findall(r"(\S+):receiver \S+ verified", summary) == ["feedback"]


def test_the_stream_demo_shows_frames_whole_only_with_fec(demo):
    # Which packets the link loses depends on timing here, so the plan has a wide margin.
    outcome = demo("compose-stream", PLAN="25%", LATENCY="1s")

    [cost] = re.findall(r"took ([\d.]+) times", outcome.logs["stream-sender"])
    assert float(cost) < 1.9  # with no latency, each frame is a block, and this is over 2.2
    assert list(outcome.logs) == ["stream-receiver", "stream-sender"]
    table = outcome.logs["stream-receiver"]
    [messages] = re.findall(r"messages +(\d+) of 400 +400 of 400", table)
    [frames] = re.findall(r"whole frames +(\d+) of 25 +25 of 25", table)
    assert 0 < int(messages) < 380
    assert int(frames) < 12


@pytest.mark.parametrize("status", [0, 1])
def test_make_clears_up_and_keeps_the_demos_verdict(status, tmp_path):
    fake = tmp_path / "compose"
    fake.write_text(f'echo "$@"; [ "$1" != up ] || exit {status}')

    result = make("compose-file", f"sh {fake}", "--silent")

    assert result.stdout.split()[-1] == "down"
    assert bool(result.returncode) == bool(status)


def test_no_service_is_reachable_from_outside_or_has_privileges():
    require("docker-compose")
    for service in compose.read_services({}).values():
        assert not service.keys() & {"ports", "network_mode", "volumes", "privileged", "user"}
        assert service["cap_drop"] == ["ALL"]
