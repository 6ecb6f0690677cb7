"""UDP sockets that move packets in batches, and know nothing of what is in them."""

from fecstream.net.inbox import Inbox
from fecstream.net.old_pacer import Pacer
from fecstream.net.ring import Arrival
from fecstream.net.sockets import UdpSocket, warm_up
from fecstream.net.watched import WatchedInbox

__all__ = ["Arrival", "Inbox", "Pacer", "UdpSocket", "WatchedInbox", "warm_up"]
