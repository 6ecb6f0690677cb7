"""tshark, with examples/fecstream.lua, reads the recorded sessions as our own readers do."""

import json
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from fecstream.feedback.format import Probe, Report
from fecstream.files.numbering import Numbering, SignOfLife
from fecstream.streams.format import ReceiverProgress, Status
from fecstream.wire.header import HEADER, Kind
from fecstream.wire.kernels import SEALED
from tests.compatibility import reader_feedback, recordings
from tests.compatibility.reader_packets import integer

DISSECTOR = Path(__file__).parents[1] / "examples" / "fecstream.lua"
PER_KIND = 12  # of each recording, evenly spread


def packet(kind, body, version=1):
    return HEADER.pack(0, 0x7366, version, kind, 5, 0, 0, 0, 0) + body


def capture(datagrams):
    """A pcap file of raw IPv4, on a port that has no dissector of its own."""
    parts = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 2**16, 228)]
    for data in datagrams:
        size, loopback = 28 + len(data), 0x7F000001
        parts.append(struct.pack("<IIII", 0, 0, size, size))
        parts.append(struct.pack(">BBHIBBHII", 0x45, 0, size, 0, 64, 17, 0, loopback, loopback))
        parts.append(struct.pack(">HHHH", 50_001, 9000, size - 20, 0) + data)
    return b"".join(parts)


def dissect(datagrams):
    """For each, the values of its fields by name, in order."""
    if not shutil.which("tshark"):
        pytest.skip("needs tshark")
    argv = ["tshark", "-n", "-X", f"lua_script:{DISSECTOR}", "-r", "-", "-T", "json"]
    result = subprocess.run(argv, input=capture(datagrams), capture_output=True, check=True)
    assert b"Lua" not in result.stderr and b"Lua Error" not in result.stdout

    def gather(pairs, found):
        for name, value in pairs:
            if name.startswith("fecstream."):
                found.setdefault(name.removeprefix("fecstream."), []).append(value)
            elif isinstance(value, list):
                gather(value, found)
        return found

    return [gather(pairs, {}) for pairs in json.loads(result.stdout, object_pairs_hook=list)]


def frame(body):
    fragment = integer(body, 0, 2)
    fields = {"fragment": fragment & 0x7FFF, "more": fragment >> 15, "payload": body[10:]}
    return named("frame", fields | {"sequence": integer(body, 2, 6), "length": len(body) - 10})


def mark(body):
    latency = integer(body, 9, 2) if body[9:] else []
    return named("mark", {"sequence": integer(body, 0, 8), "ended": body[8], "latency": latency})


def probe(body):
    it = reader_feedback.read_probe(body)
    fields = {"number": it.number, "packets_sent": it.packets_sent, "group_size": it.group_size}
    fields |= {"sent_at": it.sent_at * 1e6, "alarm_loss": it.alarm_loss * 65_535}
    fields |= {name: getattr(it, name) * 1e3 for name in ("round_trip", "spread", "alarm_queue")}
    calls = {"receiver": list(it.calls), "report": [report for report, _ in it.calls.values()]}
    calls["wish"] = [wish for _, wish in it.calls.values()]
    if stream := Status.decode(it.body):
        status = dict(zip(("oldest", "settled", "waiting", "timeout"), stream, strict=True))
        status = named("stream", status | {"timeout": stream.timeout or []})
    else:
        status = named("files", vars(reader_feedback.read_sender_status(it.body)))
    return named("probe", fields) | named("call", calls) | status


def report(body):
    it = reader_feedback.read_report(body)
    names = "receiver", "number", "probe", "packets_received", "packets_since"
    fields = {name: getattr(it, name) for name in names} | {"queue": it.queue * 1e3}
    fields |= {"final": it.is_final, "news": it.has_news, "held": it.held * 1e6}
    fields |= {"overflowed": it.has_overflowed}
    fields |= {"received_at": it.received_at * 1e6, "loss": it.loss[0] * 65_535}
    fields = named("report", fields | {"loss_packets": it.loss[1], "burstiness": it.loss[2] * 4})
    if stream := ReceiverProgress.decode(it.body):
        ends = [stream.position, *(hole.stop for hole in stream.holes)]
        fields["hole.skip"] = [hole.start - ends[n] for n, hole in enumerate(stream.holes)]
        fields["hole.count"] = [len(hole) for hole in stream.holes]
        return fields | {"stream.wanted": stream.position, "stream.room": stream.room}
    files = vars(reader_feedback.read_receiver_status(it.body))
    needs = files.pop("needs")
    fields["need.block"] = [blocks.start for blocks, _ in needs]
    fields["need.blocks"] = [len(blocks) for blocks, _ in needs]
    fields["need.symbols"] = [symbols for _, symbols in needs]
    return fields | named("files", files)


def sign_of_life(body):
    latest, outage = SignOfLife.decode(body)
    fields = {name: getattr(latest, name) for name in ("first", "number", "revision")}
    return named("sign", fields | {"outbox": bytes.fromhex(latest.outbox), "outage": outage})


def seal(body):
    fields = {"ciphertext": body[:-36], "tag": body[-36:-20], "salt": body[-16:-8]}
    fields |= {"started": int.from_bytes(body[-20:-16]), "counter": int.from_bytes(body[-8:])}
    return named("seal", fields)


def symbol(body):
    return {"symbol": body}


def named(prefix, fields):
    return {f"{prefix}.{name}": value for name, value in fields.items()}


BODIES = {
    Kind.STREAM: symbol,
    Kind.STREAM_MARK: mark,
    Kind.FILE_DATA: symbol,
    Kind.MANIFEST: symbol,
    Kind.BROADCAST_END: lambda body: {"end.cut_short": list(body)},
    Kind.PROBE: probe,
    Kind.REPORT: report,
    Kind.LIVE_FRAME: frame,
    Kind.WINDOW_REPAIR: symbol,
    Kind.SIGN_OF_LIFE: sign_of_life,
}


def expected(data):
    checksum, _, _, kind, session, place, number, k, last = HEADER.unpack_from(data)
    is_sealed, kind, seed = kind >= SEALED, Kind(kind % SEALED), place >> 48
    fields = {"checksum": checksum, "kind": kind, "sealed": is_sealed, "session": session}
    fields |= {"block": place % 2**48, "id": number, "k": k, "malformed": [], "unknown": []}
    is_live = kind in (Kind.LIVE_FRAME, Kind.WINDOW_REPAIR)
    fields |= {"latency": seed & 0x7FFF, "resent": seed >> 15} if is_live else {"seed": seed}
    has_age = k == 0 and kind in (Kind.STREAM, Kind.STREAM_MARK, Kind.LIVE_FRAME)
    fields["age" if has_age else "repair"] = last
    read = seal if is_sealed else frame if (kind, k) == (Kind.STREAM, 0) else BODIES[kind]
    return fields | read(data[HEADER.size :])


def agrees(shown, value):
    if isinstance(value, bytes):
        return bytes.fromhex("".join(shown).replace(":", "")) == value
    if isinstance(value, str):
        return "".join(shown) == value
    numbers = [int({"True": "1", "False": "0"}.get(text, text), 0) for text in shown]
    return numbers == (value if isinstance(value, list) else [round(value)])


@pytest.fixture(scope="module")
def packets():
    chosen = []
    for path in sorted(recordings.VECTORS.parent.glob("*/*.packets")):
        datagrams = recordings.load(path.stem, path.parent)
        for kind in {data[7] for data in datagrams}:
            alike = [data for data in datagrams if data[7] == kind]
            chosen += [*alike[:: 1 + len(alike) // PER_KIND], alike[-1]]
    # Beside the recordings: a stream's report and probe, a sign of life, and a cut broadcast.
    header = next(data for data in chosen if data[7] == Kind.REPORT)[HEADER.size :]
    holes = ReceiverProgress(7, 900, [range(9, 12), range(400, 401)]).encode()
    chosen.append(packet(Kind.REPORT, Report.decode(header)._replace(body=holes).encode()))
    asking = Probe(1, 0, 0, 0, 1, 0, 0, 0, {}, Status(3, 5, True, timeout=300).encode())
    chosen.append(packet(Kind.PROBE, asking.encode()))
    sign = SignOfLife(Numbering("0123456789abcdef", 3, 4, 2**60), 30).encode()
    return [*chosen, packet(Kind.SIGN_OF_LIFE, sign), packet(Kind.BROADCAST_END, b"\1")]


def test_every_field_of_every_kind_is_shown_with_its_value(packets):
    assert {data[7] for data in packets} >= set(Kind)
    for data, shown in zip(packets, dissect(packets), strict=True):
        for name, value in expected(data).items():
            assert agrees(shown.get(name, []), value), (name, value, shown)


def test_bad_packets_are_marked_and_others_are_left_alone(packets):
    longest = {data[7]: data for data in sorted(packets, key=len) if len(data) < 200}
    cut = [data[:size] for data in longest.values() for size in range(HEADER.size, len(data), 3)]
    odd = [packet(1, b"", version=2), packet(99, b""), packet(Kind.PROBE, b"\1\0"), bytes(40), b"x"]
    newer, unknown, short, *foreign = dissect(odd + cut)[: len(odd)]  # no cut is a Lua error
    assert "unknown" in newer and "kind" not in newer
    assert "unknown" in unknown
    assert "malformed" in short
    assert foreign == [{}, {}]
