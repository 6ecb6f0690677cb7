"""What a receiver counts."""

import dataclasses
import enum
import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import TypeVar

from fecstream.wording import name_options

log = logging.getLogger(__name__)


class Drop(enum.StrEnum):
    """Why a receiver discarded a packet."""

    FOREIGN = "foreign"
    DAMAGED = "damaged"
    MALFORMED = "malformed"
    NEWER_VERSION = "newer_version"
    OTHER_TRAFFIC = "other_traffic"
    KEY_NEEDED = "key_needed"
    NOT_ENCRYPTED = "not_encrypted"
    WRONG_KEY = "wrong_key"
    DUPLICATE = "duplicate"
    LATE = "late"
    ENDED_SESSION = "ended_session"
    SESSION_LIMIT = "session_limit"
    BLOCK_LIMIT = "block_limit"
    WORK_LIMIT = "work_limit"
    BAD_MANIFEST = "bad_manifest"
    MEMORY_LIMIT = "memory_limit"
    SPOOL_LIMIT = "spool_limit"
    SLOW_CONSUMER = "slow_consumer"
    RECEIVER_BEHIND = "receiver_behind"
    KERNEL = "kernel"


# The drops that an operator can do something about.
_ADVICE = {
    Drop.NEWER_VERSION: "packets of a newer wire format are arriving: upgrade fecstream here",
    Drop.OTHER_TRAFFIC: "the sender and this receiver disagree: one has files, the other a stream",
    Drop.KEY_NEEDED: "encrypted packets are arriving, but this receiver has no key",
    Drop.NOT_ENCRYPTED: "ignoring packets that are not encrypted: their sender has no key",
    Drop.WRONG_KEY: "packets fail authentication: the sender has a different key",
    Drop.SPOOL_LIMIT: "dropping unfinished blocks, as the spool is full: raise `spool_limit`",
    Drop.SLOW_CONSUMER: "dropping messages that the application does not read: "
    "read faster, or raise `memory_limit`",
    Drop.RECEIVER_BEHIND: "this receiver cannot keep up and drops packets: "
    "lower the sender's `rate`, or give the receiver a free core and a faster disk",
    Drop.KERNEL: "the socket buffer overflowed: raise its limit (on Linux: sysctl -w "
    "net.core.rmem_max=33554432), or without feedback lower the sender's `rate`",
}


@dataclass(slots=True)
class PacketStats:
    """The counters of any receiver. Those that it hands out are snapshots."""

    packets: int = 0
    """All that arrived, good or bad."""
    bytes: int = 0
    packets_unneeded: int = 0
    """Symbols of blocks that were whole already."""
    blocks_intact: int = 0
    """Blocks finished without decoding."""
    blocks_it: int = 0
    blocks_ml: int = 0
    symbols_recovered: int = 0
    symbols_beyond_k: int = 0
    """How many more than k symbols the decoded blocks needed, in all."""
    drops: Counter[Drop] = field(default_factory=Counter)


Stats = TypeVar("Stats", bound=PacketStats)


def drop(stats: PacketStats, reason: Drop, count: int = 1) -> None:
    """Count dropped packets, with a line of advice the first time."""
    if count:
        if reason in _ADVICE and not stats.drops[reason]:
            log.warning(name_options(_ADVICE[reason]))
        stats.drops[reason] += count


def advice_for(drops: Counter[Drop]) -> list[str]:
    """What an operator can do about them, the commonest first."""
    return [name_options(_ADVICE[reason]) for reason, _ in drops.most_common() if reason in _ADVICE]


def count_overflows(stats: PacketStats, in_kernel: int, in_reader: int) -> None:
    """Catch up with the totals of what this machine dropped before a receiver saw it."""
    for reason, total in (Drop.KERNEL, in_kernel), (Drop.RECEIVER_BEHIND, in_reader):
        drop(stats, reason, total - stats.drops[reason])


def snapshot(stats: Stats) -> Stats:
    return dataclasses.replace(stats, drops=stats.drops.copy())
