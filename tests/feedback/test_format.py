import contextlib
import random

import pytest

from fecstream import Drop
from fecstream.feedback.format import MAX_BODY, Call, FormatError, Probe, Report, Request
from fecstream.feedback.loss import Loss

PROBE = Probe(1, 0.5, 2, 0.1, 3, 0.25, 1.0, 0.02, {4: Call(5, Request.ANSWER)}, b"ab")
REPORT = Report(1, 2, 3, 0.5, 0.001, 4, 5, Loss(0.2, 6, 1.5), 0.007, True, False, b"ab", True)
# Written out field by field from docs/feedback-format.md.
PROBE_BYTES = bytes.fromhex(
    "01 01 0100000000000000 20a1070000000000 0200000000000000 6400 0300 fa00 ffff 1400"
    "0400000000000000 0500000000000000 01 6162"
)
REPORT_BYTES = bytes.fromhex(
    "01 06 0100000000000000 0200000000000000 0300000000000000 20a1070000000000 e8030000"
    "0400000000000000 05000000 3333 0600 06 0700 6162"
)
BOTH = pytest.mark.parametrize(("message", "data"), [(PROBE, PROBE_BYTES), (REPORT, REPORT_BYTES)])


def refusal(message, data):
    with pytest.raises(FormatError) as caught:
        message.decode(data)
    return caught.value.reason


@BOTH
def test_the_bytes_are_as_specified(message, data):
    assert message.encode() == data
    assert message.decode(data) == message


@BOTH
def test_what_cannot_be_read_is_refused_with_its_reason(message, data):
    assert {refusal(message, data[:size]) for size in range(len(data) - 2)} == {Drop.MALFORMED}
    assert refusal(message, data + bytes(MAX_BODY - 1)) is Drop.MALFORMED
    assert refusal(message, b"\2") is Drop.NEWER_VERSION


def test_values_beyond_a_field_saturate():
    report = Report.decode(REPORT._replace(queue=1e9, held=-1).encode())

    assert (report.queue, report.held) == (65.535, 0)


@BOTH
def test_any_bytes_are_refused_or_read_as_they_were_meant(message, data):
    chance, read = random.Random(1), 0
    for _ in range(3000):
        changed = bytearray(data)
        for _ in range(4):
            changed[chance.randrange(len(data))] = chance.choice([0, 1, 2, 64, 65, 255])
        with contextlib.suppress(FormatError):
            assert message.decode(bytes(changed)).encode()[2:10] == changed[2:10]
            read += 1
    assert 1000 < read < 3000
