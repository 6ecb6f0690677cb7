"""Hostile probes and reports with valid checksums, and what must hold whatever they are.

NUMBA_BOUNDSCHECK=1 python -m tests.fuzzing_feedback 1000000
"""

import contextlib
import logging
import math
import random
import sys
import tempfile
from pathlib import Path

from fecstream.feedback.format import Call, FormatError, Probe, Report, Request
from fecstream.feedback.loss import Loss
from fecstream.feedback.reporter import ALLOWANCE, SHARE
from fecstream.files.status import IDLE, WHOLE, Need, Phase, ReceiverStatus, SenderStatus
from fecstream.wire.header import HEADER, Kind
from tests.compatibility.record_feedback import CONTENT, load
from tests.files.crowd import sender_of_zeros
from tests.files.simulation import Station
from tests.forging import checksummed, fields, forge
from tests.fuzzing import number
from tests.simulation import VirtualDriver

_LONGEST_EXACT_TIME = 2**51 / 1e6  # 71 years; a float holds no more to the microsecond
_CEILING, _LONGEST_REPORT = 2e6, 700


def damaged(chance, data, share=0.2):
    data = bytearray(data)
    if chance.random() < share:
        size = chance.choice([1, 2, 8])
        at = chance.randrange(len(data))
        data[at : at + size] = number(chance, size).to_bytes(size, "little")
    if chance.random() < share / 2:
        data = data[: chance.randrange(len(data))] + bytes(chance.choice([0, 1, 10, 2000]))
    return bytes(data)


def sender_status(chance):
    cursor = chance.choice([IDLE, number(chance, 8)])
    return damaged(chance, SenderStatus(chance.choice([50, number(chance, 2)]), cursor).encode())


def receiver_status(chance):
    def need():
        first, symbols = number(chance, 6), chance.choice([WHOLE, number(chance, 2)])
        return Need(range(first, first + number(chance, 2)), symbols)

    phase, needs = chance.choices(list(Phase), [20, 1, 1])[0], chance.choice([0, 1, 3, 48])
    status = ReceiverStatus(phase, bytes(8), number(chance, 8), [need() for _ in range(needs)])
    return damaged(chance, status._replace(problem="\x1b[2J\ud800" * needs).encode())


def probe(chance, newest, receiver=0):
    called = chance.choice([receiver, receiver, number(chance, 8)])
    calls = {called: Call(number(chance, 8), chance.choices(list(Request), [20, 20, 0.1])[0])}
    times = [number(chance, 2) / chance.choice([1, 1000]) for _ in range(5)]
    sent = number(chance, 8) / 1e6, number(chance, 8)
    serial = newest + 1 if chance.random() < 0.99 else number(chance, 8)
    return damaged(chance, Probe(serial, *sent, *times, calls, sender_status(chance)).encode())


def report(chance, serial, newest, now):
    """Its figures are often plausible, or the controller would never leave its first step."""

    def either(usual, size):
        return usual if chance.random() < 0.8 else number(chance, size)

    names = either(1, 8), either(serial, 1), either(newest.number, 1)
    times = either(now, 8), either(0, 4) / 1000
    counts = either(newest.packets_sent, 8), number(chance, 4)
    path = Loss(either(0, 2) / 65_535, number(chance, 2), number(chance, 1)), either(0, 2) / 1000
    flags = chance.random() < 0.5, chance.random() < 0.005
    body = receiver_status(chance)
    report = Report(*names, *times, *counts, *path, *flags, body, chance.random() < 0.1)
    return damaged(chance, report.encode(), 0.1)


def fuzz_feedback_parsers(chance):
    """A body is refused, or what it gives survives being written and read again."""
    some_probe = Probe(1, 0, 0, 0, 1, 0, 0, 0, {})
    for _ in range(25):
        for kind, body in [
            (Probe, probe(chance, 0)),
            (Report, report(chance, 1, some_probe, 0)),
            (SenderStatus, sender_status(chance)),
            (ReceiverStatus, receiver_status(chance)),
        ]:
            with contextlib.suppress(FormatError):
                message = kind.decode(damaged(chance, body) if body else body)
                again = kind.decode(message.encode())
                if kind is Probe and message.sent_at > _LONGEST_EXACT_TIME:
                    assert math.isclose(again.sent_at, message.sent_at, rel_tol=1e-15)
                    again = again._replace(sent_at=message.sent_at)
                assert again[:2] == message[:2]
    return 100


def fuzz_reporter(chance):
    """A sender keeps to its address and its ceiling, and ends once the reports do."""
    options = {"rate": _CEILING, "timeout": 1, "packet_size": 400, "min_rate": 1e6}
    sender = sender_of_zeros(chance.choice([1, 50_000, 10**12]), chance, feedback=True, **options)
    driver, now, newest, reports = VirtualDriver(sender), 0.0, None, 150
    for serial in range(1, 10_000):
        for packets, to in driver.advance(now):
            assert to is None
            if fields(first := packets[:1].to_list()[0])[0] == Kind.PROBE:
                newest, session = Probe.decode(first[HEADER.size :]), first[8:16]
        if sender.is_done:
            break
        assert sender.ending or 0 < sender.rate <= _CEILING
        now += chance.choice([0, 0.001, 0.01, 0.05]) if serial <= reports else 0.1
        if newest and serial <= reports:
            body = report(chance, serial, newest, now)
            driver.receive([forge(body, Kind.REPORT, int.from_bytes(session, "little"))], now)
    assert sender.is_done and not sender.error
    assert sender.wire_bytes < _CEILING / 8 * now + 10_000
    (sender.receivers.problem() or "").encode()
    return reports


def fuzz_prober(chance):
    """A receiver sends only its share, delivers only the right bytes, and all state drains."""
    recording = [packet for packet in load("file") if fields(packet)[0] != Kind.REPORT]
    head = next(packet for packet in recording if fields(packet)[0] == Kind.PROBE)[: HEADER.size]
    heard = receiver = probes = 0
    with tempfile.TemporaryDirectory() as folder, Station(Path(folder)) as station:
        for first in range(0, len(recording) // chance.choice([1, 1, 3]), 4):
            packets = [each for each in recording[first : first + 4] if each[7] != Kind.PROBE]
            packets.append(checksummed(head + probe(chance, probes, receiver)))
            heard, probes = heard + sum(map(len, packets)), probes + 1
            station.hear_at(station.now + chance.choice([0, 0.001, 0.03, 0.3]), packets)
            if station.outgoing:
                last = station.outgoing[-1].packets.to_list()[0]
                receiver = Report.decode(last[HEADER.size :]).receiver
        for seconds in 1, 31, 121:
            station.wait(seconds)
        assert station.core.deadline == math.inf
        sent = sum(each.packets.size for each in station.outgoing)
        assert sent <= SHARE * heard + ALLOWANCE + _LONGEST_REPORT
        for path in Path(folder).glob("[!.]*"):
            assert path.read_bytes() == CONTENT[path.name].content
    return probes


TARGETS = [fuzz_feedback_parsers, fuzz_reporter, fuzz_prober]

if __name__ == "__main__":
    logging.disable()
    for target in TARGETS:
        inputs = seed = 0
        while inputs < int(sys.argv[1]) / len(TARGETS):
            try:
                inputs += target(random.Random(seed := seed + 1))
            except BaseException as error:
                error.add_note(f"{target.__name__}, seed {seed}")
                raise
        print(f"{target.__name__}: {inputs:,} inputs passed", flush=True)
