"""One address in three forms: an `Address`, the socket module's tuple, and a packed sockaddr."""

import functools
import ipaddress
import socket
import struct
from typing import Any

from fecstream.errors import ArgumentError, NetworkError
from fecstream.values import Address

IpAddress = ipaddress.IPv4Address | ipaddress.IPv6Address
SocketAddress = tuple[Any, ...]

PACKED_SIZE = 32  # room for a sockaddr_in6, in whole words
_CACHED = 4096  # origins come from the network, so every cache of them has a limit


def resolve(host: str) -> IpAddress:
    """Look `host` up. IPv4 comes first, so that two ends that are given one name agree."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    except socket.gaierror as error:
        raise NetworkError(f"cannot find the host {host!r}: {error.strerror}") from None
    except ValueError:
        raise ArgumentError(f"{host!r} is not a host name") from None
    *_, chosen = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return ipaddress.ip_address(from_tuple(chosen).host)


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
    family, port, host, host6, zone = struct.unpack_from("=H2s4s16sI", packed)
    text = socket.inet_ntop(family, host if family == socket.AF_INET else host6)
    return from_tuple((text, int.from_bytes(port), 0, zone))
