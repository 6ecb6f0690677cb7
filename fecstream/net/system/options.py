"""Socket options whose numbers or layouts differ between systems, each behind one function."""

import contextlib
import socket
import struct
import sys
from socket import IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET

from fecstream.net.addresses import IPV4_PREFIX, IpAddress, SocketAddress, pack
from fecstream.net.paths.interfaces import Interface

LINUX, MACOS, WINDOWS = (sys.platform == name for name in ("linux", "darwin", "win32"))

# Python's socket module lacks these.
_MCAST_JOIN_GROUP = 42 if LINUX else 41 if WINDOWS else 80
_MCAST_JOIN_SOURCE_GROUP = 46 if LINUX else 45 if WINDOWS else 82
_IP_ADD_SOURCE_MEMBERSHIP = 39 if LINUX else 15 if WINDOWS else 70
_IP_DONT_FRAGMENT = (10, 2) if LINUX else (14, 1) if WINDOWS else (28, 1) if MACOS else (67, 1)
_IPV6_DONTFRAG = 14 if WINDOWS else 62
_IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 49, 29
IP_PKTINFO, IPV6_PKTINFO, _IPV6_RECVPKTINFO = 8, 50, 49
_IP_RECVERR, _IPV6_RECVERR, MSG_ERRQUEUE = 11, 25, 0x2000
_IP_MTU, _IPV6_MTU = 14, 24
_SO_BINDTODEVICE, _SO_MEMINFO = 25, 55
_MEMINFO_DROPS = struct.Struct("32xI")

MOST_ERRORS = 1024  # discarded at a time
Control = tuple[int, int, bytes]
"""A control message: its level, kind and data."""


def grow_buffer(sock: socket.socket, option: int, size: int) -> None:
    """Linux caps a request that is too large. Other systems refuse it, so ask again for less."""
    while size > sock.getsockopt(SOL_SOCKET, option):
        with contextlib.suppress(OSError):
            return sock.setsockopt(SOL_SOCKET, option, size)
        size //= 2
    return None


def receive_buffer(sock: socket.socket) -> int:
    # Linux doubles the size that it grants, to cover its own bookkeeping.
    return sock.getsockopt(SOL_SOCKET, socket.SO_RCVBUF) // (2 if LINUX else 1)


def count_drops(sock: socket.socket) -> int | None:
    """Datagrams that the kernel has dropped at this socket, modulo 2**32, where it tells."""
    if LINUX:
        with contextlib.suppress(OSError, struct.error):
            report = sock.getsockopt(SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
            return int(_MEMINFO_DROPS.unpack(report)[0])
    return None


def forbid_fragments(sock: socket.socket, is_forbidden: bool = True) -> None:
    """Losing any fragment loses the packet, which would multiply the link's loss."""
    option, value = _IP_DONT_FRAGMENT
    with contextlib.suppress(OSError):  # a dual-stack socket takes both, where the system allows
        sock.setsockopt(IPPROTO_IP, option, value * is_forbidden)
    with contextlib.suppress(OSError):
        sock.setsockopt(IPPROTO_IPV6, _IPV6_DONTFRAG, is_forbidden)


def largest_payload(like: socket.socket, to: SocketAddress) -> int | None:
    """What fits the MTU of the path from `like` to `to`, as far as Linux has learnt it."""
    if not LINUX:
        return None
    with contextlib.suppress(OSError), socket.socket(like.family, socket.SOCK_DGRAM) as probe:
        if device := like.getsockopt(SOL_SOCKET, _SO_BINDTODEVICE, 16):
            probe.setsockopt(SOL_SOCKET, _SO_BINDTODEVICE, device)
        probe.setsockopt(SOL_SOCKET, socket.SO_BROADCAST, 1)
        probe.connect(to)  # which sends nothing
        mtu = probe.getsockopt(_level(probe), _IP_MTU if len(to) == 2 else _IPV6_MTU)
        return mtu - (28 if "." in to[0] else 48)
    return None


def ask_for_errors(sock: socket.socket) -> None:
    """Have Linux refuse a packet that a local queue drops, where it would feign success.

    It then also keeps each ICMP error until `discard_errors`, and fails the next call with it.
    """
    if LINUX:
        sock.setsockopt(IPPROTO_IP, _IP_RECVERR, 1)
        if sock.family == socket.AF_INET6:
            sock.setsockopt(IPPROTO_IPV6, _IPV6_RECVERR, 1)


def discard_errors(sock: socket.socket) -> None:
    with contextlib.suppress(OSError):
        for _ in range(MOST_ERRORS if LINUX else 0):
            sock.recv(1, MSG_ERRQUEUE)


def ask_for_destinations(sock: socket.socket) -> None:
    """Have Linux say, with each packet, which of this machine's addresses it was sent to."""
    if LINUX:
        sock.setsockopt(IPPROTO_IP, IP_PKTINFO, 1)
        if sock.family == socket.AF_INET6:
            sock.setsockopt(IPPROTO_IPV6, _IPV6_RECVPKTINFO, 1)


def contacted_address(controls: list[Control]) -> bytes:
    """IPv4's own message outranks IPv6's, since for a broadcast it names an address of ours."""
    found = {(level, kind): data for level, kind, data in controls}
    if data := found.get((IPPROTO_IP, IP_PKTINFO)):
        return IPV4_PREFIX + data[4:8]
    return found.get((IPPROTO_IPV6, IPV6_PKTINFO), bytes(16))[:16]


def leaving_from(contacted: bytes) -> Control:
    if contacted.startswith(IPV4_PREFIX):
        return IPPROTO_IP, IP_PKTINFO, struct.pack("4x4s4x", contacted[-4:])
    return IPPROTO_IPV6, IPV6_PKTINFO, struct.pack("16s4x", contacted)


def tie_to_interface(sock: socket.socket, interface: Interface) -> bool:
    """Send and receive through `interface` alone, if the system has a way to."""
    if LINUX:
        with contextlib.suppress(PermissionError):  # before Linux 5.7 it takes root
            sock.setsockopt(SOL_SOCKET, _SO_BINDTODEVICE, interface.name.encode())
            return True
    return False


def share_port(sock: socket.socket) -> None:
    """Let other receivers bind this multicast port, each hearing only what it has joined."""
    sock.setsockopt(SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if LINUX:
        option = _IP_MULTICAST_ALL if sock.family == socket.AF_INET else _IPV6_MULTICAST_ALL
        with contextlib.suppress(OSError):  # IPv6 has had it since Linux 4.20
            sock.setsockopt(_level(sock), option, 0)
    elif not WINDOWS:
        sock.setsockopt(SOL_SOCKET, socket.SO_REUSEPORT, 1)


def join_group(
    sock: socket.socket, group: IpAddress, interface: Interface | None, source: IpAddress | None
) -> None:
    """Join with RFC 3678's `group_req` or `group_source_req`, which serve both IP versions.

    macOS takes those only with an interface, so the older options let the routes choose.
    """
    if interface is None and (source is None or group.version == 4):
        sock.setsockopt(_level(sock), *_membership(group, source))
        return
    request = struct.pack("I" if MACOS else "I0P", interface.number if interface else 0)
    request += _sockaddr_storage(group)
    if source is None:
        sock.setsockopt(_level(sock), _MCAST_JOIN_GROUP, request)
    else:
        sock.setsockopt(_level(sock), _MCAST_JOIN_SOURCE_GROUP, request + _sockaddr_storage(source))


def aim_multicast(sock: socket.socket, interface: Interface | None, ttl: int) -> None:
    """Choose where multicast leaves this machine, and how far it goes."""
    if sock.family == socket.AF_INET6:
        sock.setsockopt(IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
        if interface:
            sock.setsockopt(IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface.number)
        return
    sock.setsockopt(IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
    if interface:
        choice = struct.pack("8xi", interface.number) if LINUX else interface.address(4).packed
        sock.setsockopt(IPPROTO_IP, socket.IP_MULTICAST_IF, choice)


def _membership(group: IpAddress, source: IpAddress | None) -> tuple[int, bytes]:
    anywhere = bytes(4)
    if source is None:
        option = socket.IP_ADD_MEMBERSHIP if group.version == 4 else socket.IPV6_JOIN_GROUP
        return option, group.packed + anywhere
    rest = anywhere + source.packed if LINUX else source.packed + anywhere
    return _IP_ADD_SOURCE_MEMBERSHIP, group.packed + rest


def _level(sock: socket.socket) -> int:
    return IPPROTO_IP if sock.family == socket.AF_INET else IPPROTO_IPV6


def _sockaddr_storage(ip: IpAddress) -> bytes:
    packed = pack((str(ip), 0) if ip.version == 4 else (str(ip), 0, 0, 0))
    if not (LINUX or WINDOWS):  # the BSDs open with a length byte and a one-byte family
        opening = (16, socket.AF_INET) if ip.version == 4 else (28, socket.AF_INET6)
        packed = bytes(opening) + packed[2:]
    return packed.ljust(128, b"\0")
