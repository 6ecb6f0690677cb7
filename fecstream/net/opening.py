"""From what a user wrote to a bound socket, or to one line that says why not."""

import contextlib
import errno
import ipaddress
import logging
import socket
from collections.abc import Iterator

from fecstream.errors import ArgumentError, FecError, NetworkError
from fecstream.net.addresses import IpAddress, family_of, resolve, to_tuple
from fecstream.net.interfaces import Interface, find_interface
from fecstream.net.system import options
from fecstream.values import Address

log = logging.getLogger(__name__)

_RECEIVE_BUFFER = 16 << 20
_SEND_BUFFER = 256 << 10  # small enough to fill before the interface's queue overflows
_ANY = {4: ipaddress.ip_address("0.0.0.0"), 6: ipaddress.ip_address("::")}
_LOOPBACK = {4: ipaddress.ip_address("127.0.0.1"), 6: ipaddress.ip_address("::1")}
_REASONS = {
    errno.EADDRINUSE: "the port is in use",
    errno.EADDRNOTAVAIL: "this machine has no such address",
    errno.ENODEV: "no route leads to the group, so name an interface",
}


def open_listening(address: Address, interface: str | None, source: str | None) -> socket.socket:
    """Bind to `address`, and join it if it is a multicast group."""
    ip = resolve(address.host) if address.host else _ANY[6 if socket.has_dualstack_ipv6() else 4]
    ip, chosen = _choose_interface(ip, interface)
    sender = _resolve_source(source, ip) if source else None

    with _new_socket(ip, f"cannot listen on {address}") as sock:
        tied = chosen is not None and options.tie_to_interface(sock, chosen)
        if ip.is_multicast:
            options.share_port(sock)
            # Binding to the group keeps all else out. Windows forbids it, and filters by itself.
            _bind(sock, _ANY[ip.version] if options.WINDOWS else ip, address.port, chosen)
            options.join_group(sock, ip, chosen, sender)
        elif chosen and not tied and ip.is_unspecified:
            _bind(sock, chosen.address(ip.version if address.host else 4), address.port, chosen)
        else:
            _bind(sock, ip, address.port, chosen)
    if chosen:
        log.info("using interface %s for %s", chosen.name, address)
    return sock


def open_towards(
    address: Address, interface: str | None, ttl: int
) -> tuple[socket.socket, Address]:
    """Bind a socket that can send to `address`. Returns it, and the address as resolved."""
    if not address.host or not address.port:
        raise ArgumentError(f"cannot send to {address}: name both a host and a port")
    if not 0 <= ttl <= 255:
        raise ArgumentError(f"ttl {ttl} is not between 0 and 255")
    ip = resolve(address.host)
    ip, chosen = _choose_interface(_LOOPBACK[ip.version] if ip.is_unspecified else ip, interface)

    with _new_socket(ip, f"cannot send to {address}") as sock:
        local = (_LOOPBACK if ip.is_loopback else _ANY)[ip.version]
        if chosen:
            tied = options.tie_to_interface(sock, chosen)
            if not tied or interface in [str(own) for own in chosen.addresses]:
                local = chosen.address(ip.version)
        if ip.is_multicast:
            options.aim_multicast(sock, chosen, ttl)
        elif ip.version == 4:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        _bind(sock, local, 0, chosen)
    if chosen:
        log.info("using interface %s for %s", chosen.name, address)
    return sock, _with_zone(ip, address.port, chosen)


@contextlib.contextmanager
def _new_socket(ip: IpAddress, failure: str) -> Iterator[socket.socket]:
    """A socket to set up. If that fails it is closed, and the error opens with `failure`."""
    try:
        with contextlib.ExitStack() as on_failure:
            sock = on_failure.enter_context(socket.socket(family_of(ip), socket.SOCK_DGRAM))
            sock.setblocking(False)
            options.grow_buffer(sock, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            options.grow_buffer(sock, socket.SO_SNDBUF, _SEND_BUFFER)
            if ip.version == 6:
                with contextlib.suppress(OSError):
                    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            yield sock
            on_failure.pop_all()
    except FecError:
        raise
    except OSError as error:
        reason = _REASONS.get(error.errno or 0, error.strerror)
        raise NetworkError(f"{failure}: {reason}") from None


def _choose_interface(ip: IpAddress, wanted: str | None) -> tuple[IpAddress, Interface | None]:
    """Part `ip` from its zone, as in `fe80::1%eth0`, which is one more way to name an interface."""
    host, _, zone = str(ip).partition("%")
    ip = ipaddress.ip_address(host)
    if not wanted and not zone:
        if _needs_zone(ip):
            raise ArgumentError(f"{ip} is local to a link, so name an interface")
        return ip, None
    chosen = find_interface(wanted or zone, ip)
    if zone and int(zone) != chosen.number:
        raise ArgumentError(f"the zone of {ip} is not interface {chosen.name}")
    return ip, chosen


def _resolve_source(source: str, group: IpAddress) -> IpAddress:
    if not group.is_multicast:
        raise ArgumentError(f"source applies to a multicast group, and {group} is not one")
    ip = resolve(source.strip("[]"))
    if ip.version != group.version or ip.is_multicast or ip.is_unspecified:
        raise ArgumentError(f"source must be a sender's IPv{group.version} address, not {source}")
    return ip


def _bind(sock: socket.socket, ip: IpAddress, port: int, interface: Interface | None) -> None:
    sock.bind(to_tuple(_with_zone(ip, port, interface), sock.family))


def _with_zone(ip: IpAddress, port: int, interface: Interface | None) -> Address:
    return Address(f"{ip}%{interface.number}" if interface and _needs_zone(ip) else str(ip), port)


def _needs_zone(ip: IpAddress) -> bool:
    scope = ip.packed[1] & 0xF  # of a group: 1 is one interface, 2 is one link
    return ip.version == 6 and (ip.is_link_local or (ip.is_multicast and scope in (1, 2)))
