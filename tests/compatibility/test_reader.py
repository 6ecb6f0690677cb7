"""The format's pages are enough: a reader written from them recovers lossy sessions."""

import ast
import re
import sys
from pathlib import Path

import pytest

from . import record
from .reader import Unrecoverable, read_broadcast, read_stream, read_tunnel
from .reader_codec import code_for
from .reader_packets import FILE_DATA, STREAM, parse_key, parse_packet
from .recordings import BROADCASTS, PIPE, STREAMS, TUNNEL_PAYLOADS, key_file_of, load


def key_of(name):
    return parse_key(path.read_text()) if (path := key_file_of(name)) else None


def without_repair(datagrams, key=None):
    def is_repair(packet):
        return packet.kind in (STREAM, FILE_DATA) and 0 < packet.k <= packet.symbol_id

    return [datagram for datagram in datagrams if not is_repair(parse_packet(datagram, key))]


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.parametrize("get", [load, record.record_stream], ids=["recorded", "fresh"])
def test_a_stream_is_recovered_and_only_with_repair(get, name):
    datagrams, key, messages = get(name), key_of(name), STREAMS[name]
    stream = read_stream(datagrams, key)
    assert stream.messages == dict(enumerate(messages))
    assert stream.final_count == len(messages)
    assert len(read_stream(without_repair(datagrams, key), key).messages) < len(messages)


@pytest.mark.parametrize("name", BROADCASTS)
def test_a_broadcast_is_recovered_and_only_with_repair(name):
    datagrams, key = load(name), key_of(name)
    assert read_broadcast(datagrams, key) == BROADCASTS[name]
    with pytest.raises(Unrecoverable, match="hash"):
        read_broadcast(without_repair(datagrams, key), key)


@pytest.mark.parametrize("name", ["files-keyed", "carousel-dealt"])
def test_a_fresh_broadcast_is_recovered(name):
    datagrams = record.capture_entries(
        BROADCASTS[name], key=record.key_of(name), repair=1, passes=2
    )
    late = record.lose(record.from_pass(datagrams, 1))
    assert read_broadcast(late, key_of(name)) == BROADCASTS[name]


def test_a_pipe_is_recovered_and_only_with_repair():
    entries = read_broadcast(load("pipe"))
    assert {name: entry.content for name, entry in entries.items()} == {"stdin": PIPE}
    with pytest.raises(Unrecoverable, match="hash"):
        read_broadcast(without_repair(load("pipe")))


def test_a_tunnels_flows_are_recovered_and_only_with_repair():
    datagrams = read_tunnel(load("tunnel"))
    assert [datagram.payload for datagram in datagrams] == TUNNEL_PAYLOADS
    assert {datagram.direction for datagram in datagrams} == {1}
    flows = [datagram.flow for datagram in datagrams]
    assert flows[0] != flows[1]
    assert flows == flows[:2] * (len(flows) // 2)
    assert len(read_tunnel(without_repair(load("tunnel")))) < len(datagrams)


def test_the_reader_agrees_with_the_codec_pages_table():
    page = (Path(__file__).parents[2] / "docs" / "codec-format.md").read_text()
    rows = re.findall(r"\| (\d+) \| (\d+) \| (\d+) \| `([0-9a-f ]+)` \|", page)
    assert rows
    for *numbers, symbols in rows:
        k, repair, first = map(int, numbers)
        source = [bytes([(i * i + i // 3) % 256]) for i in range(k)]
        code = code_for(k, repair, seed=7)
        encoded = b"".join(code.encode(source, first + i) for i in range(8))
        assert encoded.hex(" ") == symbols


@pytest.mark.parametrize(
    "module", ["reader", "reader_codec", "reader_feedback", "reader_packets", "reader_window"]
)
def test_the_reader_imports_nothing_from_the_package(module):
    imported = set()
    for node in ast.walk(ast.parse(Path(__file__).with_name(f"{module}.py").read_text())):
        if isinstance(node, ast.Import):
            imported |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add("." * node.level + (node.module or "").split(".")[0])
    allowed = {
        "blake3",
        "cryptography",
        "xxhash",
        ".reader_codec",
        ".reader_packets",
        ".reader_window",
    }
    assert imported - sys.stdlib_module_names <= allowed
