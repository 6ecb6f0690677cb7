"""Drops that happen before a state machine sees the packets."""

from fecstream.net import Inbox, UdpSocket
from fecstream.wire.counters import Drop, PacketStats, drop


def count_overflows(stats: PacketStats, socket: UdpSocket, inbox: Inbox) -> None:
    """Bring them up to date in `stats`."""
    drop(stats, Drop.KERNEL, socket.kernel_drops - stats.drops[Drop.KERNEL])
    drop(stats, Drop.RECEIVER_BEHIND, inbox.overflows - stats.drops[Drop.RECEIVER_BEHIND])
