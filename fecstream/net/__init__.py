"""UDP sockets that move packets in batches, and know nothing of what is in them."""

from fecstream.net.sockets import UdpSocket, warm_up

__all__ = ["UdpSocket", "warm_up"]
