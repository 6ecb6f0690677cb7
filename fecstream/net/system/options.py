"""Socket options whose numbers or layouts differ between systems, each behind one function."""

import contextlib
import socket
import struct
import sys
from socket import IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET

from fecstream.net.addresses import IpAddress, pack
from fecstream.net.interfaces import Interface

LINUX, MACOS, WINDOWS = (sys.platform == name for name in ("linux", "darwin", "win32"))

# Python's socket module lacks these.
_MCAST_JOIN_GROUP = 42 if LINUX else 41 if WINDOWS else 80
_MCAST_JOIN_SOURCE_GROUP = 46 if LINUX else 45 if WINDOWS else 82
_IP_DONT_FRAGMENT = (10, 2) if LINUX else (14, 1) if WINDOWS else (28, 1) if MACOS else (67, 1)
_IPV6_DONTFRAG = 14 if WINDOWS else 62
_IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 49, 29
_SO_BINDTODEVICE, _SO_MEMINFO = 25, 55
_MEMINFO_DROPS = struct.Struct("32xI")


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


def forbid_fragments(sock: socket.socket) -> None:
    """Losing any fragment loses the packet, which would multiply the link's loss."""
    with contextlib.suppress(OSError):  # a dual-stack socket takes both, where the system allows
        sock.setsockopt(IPPROTO_IP, *_IP_DONT_FRAGMENT)
    with contextlib.suppress(OSError):
        sock.setsockopt(IPPROTO_IPV6, _IPV6_DONTFRAG, 1)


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
    """Join with RFC 3678's `group_req` or `group_source_req`, which serve both IP versions."""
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


def _level(sock: socket.socket) -> int:
    return IPPROTO_IP if sock.family == socket.AF_INET else IPPROTO_IPV6


def _sockaddr_storage(ip: IpAddress) -> bytes:
    packed = pack((str(ip), 0) if ip.version == 4 else (str(ip), 0, 0, 0))
    if not (LINUX or WINDOWS):  # the BSDs open with a length byte and a one-byte family
        opening = (16, socket.AF_INET) if ip.version == 4 else (28, socket.AF_INET6)
        packed = bytes(opening) + packed[2:]
    return packed.ljust(128, b"\0")
