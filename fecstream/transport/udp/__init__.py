"""UDP sockets that move packets in batches, and know nothing of what is in them."""

from fecstream.transport.udp.inbox import Inbox
from fecstream.transport.udp.pacer import Pacer
from fecstream.transport.udp.ring import Arrival
from fecstream.transport.udp.sockets import UdpSocket, warm_up
from fecstream.transport.udp.watched import WatchedInbox

__all__ = ["Arrival", "Inbox", "Pacer", "UdpSocket", "WatchedInbox", "warm_up"]
