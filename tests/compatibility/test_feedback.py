"""docs/feedback-format.md is enough to follow an exchange, and recorded ones keep their meaning."""

from collections import Counter

import pytest

from fecstream import Key
from fecstream.feedback.format import Probe, Report
from fecstream.files.status import ReceiverStatus, SenderStatus
from tests.files.simulation import Station

from . import reader_feedback as reader
from .reader import manifest_lines, read_broadcast
from .reader_packets import FILE_DATA, PROBE, REPORT, parse_key, parse_session
from .record_feedback import BLOCK_LENGTH, CONTENT, NAMES, load, record
from .recordings import KEY_FILE, key_file_of

recorded_and_fresh = pytest.mark.parametrize("get", [load, record], ids=["recorded", "fresh"])


def key_of(name):
    return key_file_of(name) and parse_key(KEY_FILE.read_text())


def bodies(packets, kind):
    return [packet.body for packet in packets if packet.kind == kind]


@recorded_and_fresh
@pytest.mark.parametrize("name", ["file", "file-keyed"])
def test_the_reader_recovers_the_file_and_sees_the_verdict_acknowledged(get, name):
    datagrams = get(name)
    assert read_broadcast(datagrams, key_of(name)) == CONTENT
    packets = parse_session(datagrams, key_of(name))
    assert manifest_lines(packets)[0]["feedback"] is True
    last = reader.read_report(bodies(packets, REPORT)[-1])
    status = reader.read_receiver_status(last.body)
    assert (last.is_final, status.phase, status.held_bytes) == (True, reader.COMPLETE, 30_000)
    probe = reader.read_probe(bodies(packets, PROBE)[-1])
    assert reader.read_sender_status(probe.body).block_length == BLOCK_LENGTH
    assert (probe.group_size, probe.round_trip) == (1, pytest.approx(0.04, abs=0.01))
    calls = [reader.read_probe(body).calls.get(last.receiver) for body in bodies(packets, PROBE)]
    finals = [r.number for r in map(reader.read_report, bodies(packets, REPORT)) if r.is_final]
    assert max(filter(None, calls))[0] in finals


@recorded_and_fresh
def test_reports_count_what_the_reader_counts(get):
    count, count_at_probe, symbols, lengths, needs = 0, {}, Counter(), {}, Counter()
    for packet in parse_session(get("file")):
        if packet.kind == PROBE:
            count_at_probe[reader.read_probe(packet.body).number] = count
        elif packet.kind == REPORT:
            report = reader.read_report(packet.body)
            assert report.packets_received == count_at_probe[report.probe]
            assert report.packets_received + report.packets_since == count
            for blocks, wanted in reader.read_receiver_status(report.body).needs:
                for block in filter(None, blocks):
                    lacking = lengths[block] - symbols[block] if symbols[block] else None
                    assert wanted == (lacking or reader.NONE_ARRIVED)
                    needs[lacking is None] += 1
        else:
            count += bool(count_at_probe)
            if packet.kind == FILE_DATA:
                symbols[block := packet.block // BLOCK_LENGTH + 1] += 1
                lengths[block] = packet.k
    assert needs[True] and needs[False]


def test_the_reader_sees_a_failure_and_its_cause():
    last = reader.read_report(bodies(parse_session(load("refused")), REPORT)[-1])
    status = reader.read_receiver_status(last.body)
    assert (last.is_final, status.phase) == (True, reader.FAILED)
    assert status.problem.startswith("1 missing, 0 delivered; a hash does not match")


@pytest.mark.parametrize("name", NAMES)
def test_the_package_and_the_reader_agree_on_every_field(name):
    packets = parse_session(load(name), key_of(name))
    for body in bodies(packets, PROBE):
        probe = Probe.decode(body)
        assert probe._asdict() == vars(reader.read_probe(body))
        status = SenderStatus.decode(probe.body)
        assert status._asdict() == vars(reader.read_sender_status(probe.body))
    for body in bodies(packets, REPORT):
        report = Report.decode(body)
        assert report._asdict() == vars(reader.read_report(body))
        status = ReceiverStatus.decode(report.body)
        assert status._asdict() == vars(reader.read_receiver_status(report.body))


@pytest.mark.parametrize("name", ["file", "file-keyed"])
def test_a_receiver_takes_a_recorded_sender_and_answers_it(tmp_path, name):
    with Station(tmp_path, key=key_file_of(name) and Key.read(KEY_FILE)) as station:
        station.hear(load(name), batch_size=10)
        station.wait(1)
    assert (tmp_path / "data.bin").read_bytes() == CONTENT["data.bin"].content
    sent = [packet for each in station.outgoing for packet in each.packets.to_list()]
    assert reader.read_report(parse_session(sent, key_of(name))[0].body).number == 1
