"""Help is whole, and a command's messages name its flags where the library's name options."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import fecstream
from fecstream.cli.main import fecstream as root_command
from fecstream.wire.counters import Drop, advice_for
from fecstream.wording import as_flag, naming_flags
from tests.commands import all_commands
from tests.network import network_or_skip
from tests.trees import write

SEND = "send file --to 127.0.0.1:9"
WATCH = "send . --watch --to 127.0.0.1:9"
RECEIVE = "receive --listen 127.0.0.1:0 --out in"
PROXY = "proxy --listen 127.0.0.1:0 --to 127.0.0.1:9"
TUNNEL = "tunnel client --listen 127.0.0.1:0 --to 127.0.0.1:9"

FLAGS = {flag for each in all_commands() for param in each.params for flag in param.opts}


@pytest.mark.parametrize("columns", [50, 80])
@pytest.mark.parametrize("name", ["", "pipe", "tunnel"])
def test_no_summary_is_cut_off(command, monkeypatch, name, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    _, output, _ = command(f"{name} --help")

    listed = " ".join(output.partition("Commands:")[2].split())
    for each in root_command.commands.get(name, root_command).commands.values():
        summary = re.match(r"(?s).*?\.(?=\s|$)", each.help)[0]
        assert f"{each.name} {' '.join(summary.split())}" in listed


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{SEND} --packet-size 5", "--packet-size: must be"),
        (f"{SEND} --loss 95%", "--loss: 95% is more"),
        (f"{SEND} --loss 1% --repair 1%", "give --loss or --repair"),
        (f"{SEND} --passes 2 --loop", "give --passes or --loop"),
        (f"{SEND} --outage 1s --rate max", "--outage needs a --rate"),
        (f"{SEND} --min-rate 1M", "--min-rate is about receivers that report: add --feedback"),
        (f"{SEND} --feedback --passes 2", "drop --passes"),
        (f"{SEND} --feedback --min-rate 2M --rate 1M", "--min-rate must be below --rate"),
        (f"{SEND} --move-to sent", "--move-to is for an outbox"),
        (f"{SEND} --key-file file", "hex digits)$"),
        (f"{WATCH} --loop", "--loop would keep .* give --passes"),
        (f"{WATCH} --name x", "drop --name"),
        (f"{WATCH} --move-to .", "--move-to is the outbox itself"),
        (f"{RECEIVE} --timeout 0", "--timeout: must be"),
        (f"{RECEIVE} --spool-dir spool", "--spool-dir is for devices"),
        (f"{RECEIVE} --source 127.0.0.1", "--source applies to a multicast group"),
        (f"{PROXY} --bad-loss 50%", "--good-loss and --bad-loss .* set --burst"),
        (f"{PROXY} --burst 2 --loss 9% --bad-loss 5%", "--loss must be at least --good-loss"),
        (f"{PROXY} --burst 1 --loss 90%", "--burst must be at least 9"),
        (f"{PROXY} --blackout-at 1s", "--blackout-at and --blackout-every need a --blackout"),
        (f"{PROXY} --blackout 2s --blackout-every 1s", "--blackout-every must be longer"),
        (f"{TUNNEL} --latency 1s --max-delay 1s", "give --latency or --max-delay"),
        (f"{TUNNEL} --max-flows 0", "--max-flows: must be"),
        ("pipe send --to 127.0.0.1:9 --min-rate 1M", "--min-rate needs --feedback"),
        ("pipe receive --listen 127.0.0.1:0 --memory-limit 1", "--memory-limit: must be"),
        ("plan --loss 1% --outage 9999m", "--outage: must be"),
        ("demo --loss 95%", "--loss: 95% is more"),
    ],
)
def test_an_error_names_the_flag(command, line, words):
    status, _, (message,) = command(line)
    assert status == 2
    assert re.search(words.replace(")", r"\)"), message), message


def test_an_error_from_the_network_names_the_flag(command, tmp_path):
    write(tmp_path / "large", 10_000)
    with network_or_skip() as network:
        near, far = network.add_host("near"), network.add_host("far")
        with near.entered():
            _, _, lines = command(f"send large --to {far.ipv4}:9000 --packet-size 2000")
    assert lines[-1].endswith("lower --packet-size")


def test_the_library_names_options_again_once_a_command_is_over(command):
    command(f"{SEND} --passes 2 --loop")
    with pytest.raises(fecstream.ArgumentError, match=r"^give passes or loop, not both$"):
        fecstream.SendFilesConfig(passes=2, loop=True)


def test_advice_in_the_log_names_the_flag_or_the_option():
    drops = Counter([Drop.SPOOL_LIMIT])
    assert advice_for(drops)[0].endswith("raise spool_limit")
    with naming_flags():
        assert advice_for(drops)[0].endswith("raise --spool-limit")


def test_a_files_name_is_never_taken_for_an_option(command):
    _, _, (message,) = command("send `packet_size` --to 127.0.0.1:9")
    assert "cannot read `packet_size`" in message


def sentences_of_the_package():
    """Every string that has a space, docstrings apart."""
    for path in Path(fecstream.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            if is_text and " " in node.value and node not in docstrings:
                yield node.value


def test_no_message_has_a_python_name_for_a_flag_unless_it_is_marked_for_spelling():
    unmarked = [
        (name, sentence)
        for sentence in sentences_of_the_package()
        for name in re.findall(r"(?<![`\w])[a-z]+(?:_[a-z]+)+", sentence)
        if as_flag(name) in FLAGS
    ]
    assert unmarked == []
