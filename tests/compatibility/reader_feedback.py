"""Probes and reports, by docs/feedback-format.md alone. It shares no code with the package."""

from dataclasses import dataclass

from .reader_packets import integer

RECEIVING, COMPLETE, FAILED = range(3)
NOTHING_TO_SEND, NONE_ARRIVED = 2**48 - 1, 65_535


@dataclass(frozen=True)
class Probe:
    number: int
    sent_at: float
    packets_sent: int
    round_trip: float
    group_size: int
    spread: float
    alarm_loss: float
    alarm_queue: float
    calls: dict[int, tuple[int, int]]  # by receiver: its newest report, and what is wanted
    body: bytes


@dataclass(frozen=True)
class Report:
    is_final: bool
    has_news: bool
    has_overflowed: bool
    receiver: int
    number: int
    probe: int
    received_at: float
    held: float
    packets_received: int
    packets_since: int
    loss: tuple[float, int, float]  # the share, the packets that it rests on, and burstiness
    queue: float
    body: bytes


@dataclass(frozen=True)
class SenderStatus:
    block_length: int
    cursor: int


@dataclass(frozen=True)
class ReceiverStatus:
    phase: int
    station: bytes
    held_bytes: int
    needs: tuple[tuple[range, int], ...]  # blocks, and the symbols that each needs
    problem: str


def _expect(body: bytes, first_byte: int, least_size: int) -> None:
    if len(body) < least_size or body[0] != first_byte:
        raise ValueError("it is cut short, or of another version or use")


def read_probe(body: bytes) -> Probe:
    _expect(body, 1, 36)
    end = 36 + 17 * body[1]
    return Probe(
        number=integer(body, 2, 8),
        sent_at=integer(body, 10, 8) / 1e6,
        packets_sent=integer(body, 18, 8),
        round_trip=integer(body, 26, 2) / 1e3,
        group_size=integer(body, 28, 2),
        spread=integer(body, 30, 2) / 1e3,
        alarm_loss=integer(body, 32, 2) / 65_535,
        alarm_queue=integer(body, 34, 2) / 1e3,
        calls={
            integer(body, at, 8): (integer(body, at + 8, 8), body[at + 16])
            for at in range(36, end, 17)
        },
        body=body[end:],
    )


def read_report(body: bytes) -> Report:
    _expect(body, 1, 57)
    return Report(
        is_final=bool(body[1] & 1),
        has_news=bool(body[1] & 2),
        has_overflowed=bool(body[1] & 4),
        receiver=integer(body, 2, 8),
        number=integer(body, 10, 8),
        probe=integer(body, 18, 8),
        received_at=integer(body, 26, 8) / 1e6,
        held=integer(body, 34, 4) / 1e6,
        packets_received=integer(body, 38, 8),
        packets_since=integer(body, 46, 4),
        loss=(integer(body, 50, 2) / 65_535, integer(body, 52, 2), body[54] / 4),
        queue=integer(body, 55, 2) / 1e3,
        body=body[57:],
    )


def read_sender_status(body: bytes) -> SenderStatus:
    _expect(body, 0x46, 11)
    return SenderStatus(block_length=integer(body, 1, 2), cursor=integer(body, 3, 8))


def read_receiver_status(body: bytes) -> ReceiverStatus:
    _expect(body, 0x46, 18)
    has_failed, needs = body[1] == FAILED, []
    for at in range(18, 18 if has_failed else len(body), 10):
        first, count = integer(body, at, 6), integer(body, at + 6, 2)
        needs.append((range(first, first + count), integer(body, at + 8, 2)))
    return ReceiverStatus(
        phase=body[1],
        station=body[2:10],
        held_bytes=integer(body, 10, 8),
        needs=tuple(needs),
        problem=body[18:].decode(errors="replace") if has_failed else "",
    )
