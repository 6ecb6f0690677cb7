"""What a stream's two ends hand to the application."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fecstream.wire.counters import PacketStats


class Datagram(NamedTuple):
    """A message. `sender` is a random number for each opening of a sender: its session."""

    data: bytes
    sender: int
    sequence: int
    """Counts the sender's messages from 0."""
    recovered: bool
    """Was any of it rebuilt from repair packets?"""


@dataclass(frozen=True, slots=True)
class Gap:
    """`count` messages, from sequence number `first` on, will never be delivered."""

    sender: int
    first: int
    count: int


@dataclass(frozen=True, slots=True)
class End:
    """A sender has gone."""

    sender: int
    clean: bool
    """False if it fell silent without closing. Its last messages may then be missing unreported."""


@dataclass(slots=True)
class Messages:
    """Consecutive messages of one sender. They become datagrams only if someone asks."""

    sender: int
    first: int
    data: list[bytes] = field(default_factory=list)
    recovered: set[int] = field(default_factory=set)
    """Sequence numbers."""

    @property
    def end(self) -> int:
        return self.first + len(self.data)

    def append(self, data: bytes, recovered: bool) -> None:
        if recovered:
            self.recovered.add(self.end)
        self.data.append(data)

    def datagram(self, index: int) -> Datagram:
        sequence = self.first + index
        return Datagram(self.data[index], self.sender, sequence, sequence in self.recovered)


Event = Datagram | Gap | End
Output = Messages | Gap | End
"""Events as the core gives them."""


@dataclass(slots=True)
class SenderStats:
    """A stream sender's counters. Those that it hands out are snapshots."""

    messages_sent: int = 0
    blocks: int = 0
    source_packets: int = 0
    repair_packets: int = 0
    packets: int = 0
    """Handed to the system: source, repair, marks and probes."""
    bytes: int = 0
    send_errors: int = 0
    """Packets that the system refused, as when there is no route."""
    messages_dropped: int = 0
    """By a tunnel, for having waited too long. They are never sent, and make no gap."""
    resent_packets: int = 0
    """The part of `repair_packets` that receivers asked for."""
    receivers: int = 0
    """Those that report, and are waited for."""
    loss: float | None = None
    """As last reported by the worst of them."""
    round_trip: float | None = None
    """In seconds, to the furthest of them."""


@dataclass(slots=True)
class ReceiverStats(PacketStats):
    """A stream receiver's counters, over all its senders."""

    messages_received: int = 0
    """Handed over, the recovered ones included."""
    messages_recovered: int = 0
    messages_lost: int = 0
    """The sum of all gaps."""
    blocks_failed: int = 0
    """Given up. A block of which nothing arrived is not counted."""
    source_packets_due: int = 0
    source_packets_lost: int = 0
    senders: int = 0
    """Being followed now."""

    @property
    def link_loss(self) -> float:
        """The share of source packets that did not arrive."""
        return min(1.0, self.source_packets_lost / max(1, self.source_packets_due))
