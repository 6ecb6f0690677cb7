"""From an endpoint to bound sockets, or to one line that says why not."""

import contextlib
import errno
import ipaddress
import socket
from collections.abc import Iterator
from typing import NamedTuple

from fecstream.errors import FecError, NetworkError
from fecstream.net.addresses import IpAddress, family_of, to_tuple
from fecstream.net.paths.endpoints import ANY, LOOPBACK, Endpoint, Location
from fecstream.net.paths.monitor import UnavailableError
from fecstream.net.system import options
from fecstream.values import Address
from fecstream.wording import name_options

_RECEIVE_BUFFER = 16 << 20
_SEND_BUFFER = 256 << 10  # small enough to fill before the interface's queue overflows
_PASSING_REASONS = {
    errno.EADDRNOTAVAIL: "this machine has no such address",
    errno.ENODEV: "no route leads to the group, so name an `interface`",
}


class Opened(NamedTuple):
    sockets: list[socket.socket]
    """One, and a second where a name to listen on has an address of each IP version."""
    peer: Address = Address("", 0)


def open_listening(endpoint: Endpoint, location: Location, port: int) -> Opened:
    """Bind to the endpoint, and join it if it is a multicast group."""
    sockets = [_listen(endpoint, location, port)]
    if twin := endpoint.twin():
        with contextlib.suppress(NetworkError):  # IPv6 may be off
            twin = ipaddress.ip_address(str(twin).partition("%")[0])
            port = sockets[0].getsockname()[1]
            sockets.append(_listen(endpoint, location._replace(ip=twin), port))
    return Opened(sockets)


def open_towards(endpoint: Endpoint, location: Location, ttl: int) -> Opened:
    """Bind a socket that can send to the endpoint."""
    ip, chosen = location.ip, location.interface
    ip = LOOPBACK[ip.version] if ip.is_unspecified else ip
    with _new_socket(ip, f"cannot send to {endpoint.address}") as sock:
        local = (LOOPBACK if ip.is_loopback else ANY)[ip.version]
        if chosen and (not options.tie_to_interface(sock, chosen) or chosen.is_one_address):
            local = chosen.address(ip.version)
        if ip.is_multicast:
            options.aim_multicast(sock, chosen, ttl)
        elif ip.version == 4:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.bind(to_tuple(location.with_zone(local, 0), sock.family))
    return Opened([sock], location.with_zone(ip, endpoint.address.port))


def _listen(endpoint: Endpoint, location: Location, port: int) -> socket.socket:
    ip, chosen = location.ip, location.interface
    with _new_socket(ip, f"cannot listen on {endpoint.address}") as sock:
        local, tied = ip, chosen is not None and options.tie_to_interface(sock, chosen)
        if ip.is_multicast:
            options.share_port(sock)
            # Binding to the group keeps all else out. Windows forbids it, and filters by itself.
            local = ANY[ip.version] if options.WINDOWS else ip
        elif chosen and not tied and ip.is_unspecified:
            local = chosen.address(ip.version if endpoint.address.host else 4)
        elif ip.is_unspecified:
            options.ask_for_destinations(sock)
        sock.bind(to_tuple(location.with_zone(local, port), sock.family))
        if ip.is_multicast:
            options.join_group(sock, ip, chosen, location.source)
    return sock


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
        if reason := _PASSING_REASONS.get(error.errno or 0):
            raise UnavailableError(f"{failure}: {name_options(reason)}") from None
        reason = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise NetworkError(f"{failure}: {reason}") from None
