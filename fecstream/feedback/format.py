"""The bodies of probes and reports. docs/feedback-format.md is the specification."""

import enum
import struct
from typing import NamedTuple, Self

from fecstream.feedback.loss import MAX_BURSTINESS, Loss
from fecstream.packets import Packets
from fecstream.wire.counters import Drop
from fecstream.wire.header import Header, Kind
from fecstream.wire.packer import Packer

VERSION = 1
MAX_BODY = 1024
"""The most that a core may put in a probe or a report."""
MAX_CALLS = 64

_PROBE = struct.Struct("<BBQQQHHHHH")
_CALL = struct.Struct("<QQB")
_REPORT = struct.Struct("<BBQQQQIQIHHBH")
PROBE_SIZE, CALL_SIZE, REPORT_SIZE = _PROBE.size, _CALL.size, _REPORT.size

_MILLI, _MICRO, _SHARE, _QUARTER = 1000, 1_000_000, 65_535, 4  # steps in a unit
_FINAL, _NEWS, _OVERFLOWED = 1, 2, 4


class FormatError(Exception):
    def __init__(self, reason: Drop) -> None:
        self.reason = reason


class Request(enum.IntEnum):
    """What a probe wants of a receiver that it names."""

    NOTHING = 0
    ANSWER = 1
    LEFT_BEHIND = 2


class Call(NamedTuple):
    heard: int
    """The number of the receiver's newest report that has arrived."""
    request: Request


class Probe(NamedTuple):
    """Times are in seconds."""

    number: int
    sent_at: float
    packets_sent: int
    round_trip: float
    group_size: int
    spread: float
    """Receivers that are not asked by name spread their news over this long."""
    alarm_loss: float
    alarm_queue: float
    """A receiver with more loss or more queueing delay than these should say so."""
    calls: dict[int, Call]
    body: bytes = b""

    def encode(self) -> bytes:
        fixed = _PROBE.pack(
            VERSION,
            len(self.calls),
            self.number,
            _steps(self.sent_at, _MICRO, 64),
            self.packets_sent,
            _steps(self.round_trip, _MILLI, 16),
            _steps(self.group_size, 1, 16),
            _steps(self.spread, _MILLI, 16),
            _steps(self.alarm_loss, _SHARE, 16),
            _steps(self.alarm_queue, _MILLI, 16),
        )
        calls = (_CALL.pack(receiver, *call) for receiver, call in self.calls.items())
        return b"".join([fixed, *calls, self.body])

    @classmethod
    def decode(cls, data: bytes) -> Self:
        count, number, sent_at, sent, round_trip, size, spread, loss, queue = _fields(_PROBE, data)
        end = PROBE_SIZE + count * CALL_SIZE
        if count > MAX_CALLS or not 0 <= len(data) - end <= MAX_BODY:
            raise FormatError(Drop.MALFORMED)
        try:
            entries = _CALL.iter_unpack(data[PROBE_SIZE:end])
            calls = {receiver: Call(heard, Request(what)) for receiver, heard, what in entries}
        except ValueError:
            raise FormatError(Drop.MALFORMED) from None
        return cls(
            number,
            sent_at / _MICRO,
            sent,
            round_trip / _MILLI,
            size,
            spread / _MILLI,
            loss / _SHARE,
            queue / _MILLI,
            calls,
            data[end:],
        )


class Report(NamedTuple):
    """Times are in seconds."""

    receiver: int
    number: int
    probe: int
    received_at: float
    """When that probe arrived, by the receiver's clock."""
    held: float
    packets_received: int
    """Before that probe."""
    packets_since: int
    loss: Loss
    queue: float
    has_news: bool = False
    is_final: bool = False
    body: bytes = b""
    has_overflowed: bool = False
    """Whether the receiver's own buffers have lately dropped packets."""

    def encode(self) -> bytes:
        fixed = _REPORT.pack(
            VERSION,
            self.is_final * _FINAL | self.has_news * _NEWS | self.has_overflowed * _OVERFLOWED,
            self.receiver,
            self.number,
            self.probe,
            _steps(self.received_at, _MICRO, 64),
            _steps(self.held, _MICRO, 32),
            self.packets_received,
            _steps(self.packets_since, 1, 32),
            _steps(self.loss.share, _SHARE, 16),
            _steps(self.loss.packets, 1, 16),
            _steps(self.loss.burstiness, _QUARTER, 8),
            _steps(self.queue, _MILLI, 16),
        )
        return fixed + self.body

    @classmethod
    def decode(cls, data: bytes) -> Self:
        flags, receiver, number, probe, at, held, received, since, *path = _fields(_REPORT, data)
        share, packets, burstiness, queue = path
        if len(data) > REPORT_SIZE + MAX_BODY:
            raise FormatError(Drop.MALFORMED)
        return cls(
            receiver,
            number,
            probe,
            at / _MICRO,
            held / _MICRO,
            received,
            since,
            Loss(share / _SHARE, packets, min(max(burstiness / _QUARTER, 1), MAX_BURSTINESS)),
            queue / _MILLI,
            bool(flags & _NEWS),
            bool(flags & _FINAL),
            data[REPORT_SIZE:],
            bool(flags & _OVERFLOWED),
        )


def pack(packer: Packer, message: Probe | Report) -> Packets:
    if len(message.body) > MAX_BODY:
        raise ValueError(f"a body of {len(message.body)} bytes is over the limit of {MAX_BODY}")
    kind = Kind.PROBE if isinstance(message, Probe) else Kind.REPORT
    return packer.pack(Header(kind, packer.session, 0), 0, Packets.of([message.encode()]))


def _fields(layout: struct.Struct, data: bytes) -> tuple[int, ...]:
    """Those after the version."""
    if data and data[0] > VERSION:
        raise FormatError(Drop.NEWER_VERSION)
    if len(data) < layout.size or data[0] != VERSION:
        raise FormatError(Drop.MALFORMED)
    return layout.unpack_from(data)[1:]


def _steps(value: float, per_unit: int, bits: int) -> int:
    """As a whole number that saturates."""
    return min(max(round(value * per_unit), 0), (1 << bits) - 1)
