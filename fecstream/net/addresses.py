"""One address in three forms: an `Address`, the socket module's tuple, and a packed sockaddr."""

import functools
import ipaddress
import socket
import struct
from typing import Any

from fecstream.errors import ArgumentError
from fecstream.net.paths.monitor import UnavailableError
from fecstream.values import Address

IpAddress = ipaddress.IPv4Address | ipaddress.IPv6Address
SocketAddress = tuple[Any, ...]

PACKED_SIZE = 32  # room for a sockaddr_in6, in whole words
CONTACTED_SIZE = 16
IPV4_PREFIX = bytes(10) + b"\xff\xff"
_CACHED = 4096  # origins come from the network, so every cache of them has a limit


class ReplyAddress(Address):
    """Where a packet came from, at a socket that listens on all of this machine's addresses.

    It equals the plain address. What is sent to it leaves from the address that was contacted,
    since firewalls and connected sockets take replies from no other.
    """

    contacted = b""
    """An IPv6 address, or an IPv4 one behind `IPV4_PREFIX`."""


def resolve(host: str, version: int | None = None) -> list[IpAddress]:
    """Look `host` up. IPv4 comes first, so that two ends that are given one name agree."""
    family = {None: socket.AF_UNSPEC, 4: socket.AF_INET, 6: socket.AF_INET6}[version]
    try:
        name = host if is_name(host) else host.partition("%")[0]  # its interface may come later
        found = socket.getaddrinfo(name, None, family, socket.SOCK_DGRAM)
    except OSError as error:
        raise UnavailableError(f"cannot find the host {host!r}: {error.strerror}") from None
    except ValueError:
        raise ArgumentError(f"{host!r} is not a host name") from None
    addresses = [ipaddress.ip_address(from_tuple(entry[-1]).host) for entry in found]
    return sorted(addresses, key=lambda ip: ip.version)


def is_name(host: str) -> bool:
    return ":" not in host and not host.replace(".", "").isdigit()


def family_of(ip: IpAddress) -> socket.AddressFamily:
    return socket.AF_INET if ip.version == 4 else socket.AF_INET6


@functools.lru_cache(_CACHED)
def from_tuple(address: SocketAddress) -> Address:
    """IPv4 peers of a dual-stack socket get their plain form, and a zone is kept as a number."""
    host, port, *rest = address
    host = host.partition("%")[0]
    if "." in host:
        host = host.removeprefix("::ffff:")
    return Address(f"{host}%{rest[1]}" if rest and rest[1] else host, port)


@functools.lru_cache(_CACHED)
def to_tuple(address: Address, family: int) -> SocketAddress:
    """Spell a numeric address for a socket of `family`."""
    host, _, zone = address[0].partition("%")
    if family == socket.AF_INET6 and ":" not in host:
        host = "::ffff:" + host
    try:
        socket.inet_pton(family, host)
        if family == socket.AF_INET:
            return host, address[1]
        return host, address[1], 0, int(zone or 0)
    except (OSError, ValueError):
        raise ArgumentError(f"{address} is not a numeric address of this socket's kind") from None


@functools.lru_cache(_CACHED)
def pack(address: SocketAddress) -> bytes:
    """Lay an address out as Linux and Windows lay out a sockaddr."""
    family = socket.AF_INET if len(address) == 2 else socket.AF_INET6
    host = socket.inet_pton(family, address[0].partition("%")[0])
    if family == socket.AF_INET6:
        host = struct.pack("=4x16sI", host, address[3])
    return struct.pack("=H2s28s", family, address[1].to_bytes(2), host)


@functools.lru_cache(_CACHED)
def unpack(packed: bytes) -> Address:
    """Read a sockaddr, and the contacted address behind it, which is zeros if unknown."""
    family, port, host, host6, zone = struct.unpack_from("=H2s4s16sI", packed)
    text = socket.inet_ntop(family, host if family == socket.AF_INET else host6)
    address, contacted = from_tuple((text, int.from_bytes(port), 0, zone)), packed[PACKED_SIZE:]
    if not any(contacted) or contacted[0] == 0xFF:  # nothing can leave from a group
        return address
    origin = ReplyAddress(*address)
    origin.contacted = contacted
    return origin


def is_multicast(address: Address) -> bool:
    try:
        return ipaddress.ip_address(address.host.partition("%")[0]).is_multicast
    except ValueError:  # a name, or no host
        return False


def is_group(address: Address) -> bool:
    """May it reach many receivers? Only its own network knows a broadcast address for sure."""
    return is_multicast(address) or address.host.endswith(".255")
