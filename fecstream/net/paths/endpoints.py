"""What a user wrote, and what it means on this machine at present."""

import contextlib
import ipaddress
import logging
import socket
from typing import NamedTuple

from fecstream.errors import ArgumentError
from fecstream.net.addresses import IpAddress, family_of, is_name, resolve
from fecstream.net.paths.interfaces import Interface, as_ip, find_interface, find_owner
from fecstream.values import Address
from fecstream.wording import name_options

log = logging.getLogger(__name__)

ANY = {4: ipaddress.ip_address("0.0.0.0"), 6: ipaddress.ip_address("::")}
LOOPBACK = {4: ipaddress.ip_address("127.0.0.1"), 6: ipaddress.ip_address("::1")}


class Host:
    """An address, or a name and the address that it last had."""

    def __init__(self, text: str) -> None:
        self.text, self.is_name = text, is_name(text)
        self.addresses = resolve(text)
        self.ip = self.addresses[0]

    def look_up(self) -> None:
        """Keeps to its IP version, and to its address while the name still has that."""
        self.addresses = resolve(self.text, self.ip.version)
        if self.ip not in self.addresses:
            self.ip = self.addresses[0]
            log.info("%s has moved to %s", self.text, self.ip)


class Location(NamedTuple):
    """An endpoint as resolved."""

    ip: IpAddress
    interface: Interface | None
    """The one that was asked for."""
    source: IpAddress | None
    routed_by: Interface | None
    """For a group with no interface asked for, the one that the routes choose."""

    @property
    def identity(self) -> tuple[object, ...]:
        """When this changes, a socket must be opened anew."""
        used = self.interface or self.routed_by
        return self.ip, self.source, used and used.number

    def with_zone(self, ip: IpAddress, port: int) -> Address:
        zone = f"%{self.interface.number}" if self.interface and _needs_zone(ip) else ""
        return Address(f"{ip}{zone}", port)


class Endpoint:
    """Where a socket listens or sends. Making one may block, to look names up."""

    def __init__(self, address: Address, interface: str | None, source: str | None = None) -> None:
        self.address, self.interface = address, interface
        everywhere = ANY[6 if socket.has_dualstack_ipv6() else 4]
        self.host = Host(address.host or str(everywhere))
        self._source = _source_of(source, self.host.ip) if source else None
        self.names = [host for host in (self.host, self._source) if host and host.is_name]

    @property
    def can_change(self) -> bool:
        is_tied = self.interface or "%" in self.address.host
        return bool(self.names or is_tied or self.host.ip.is_multicast)

    def locate(self) -> Location:
        """Find the interface. A zone, as in `fe80::1%eth0`, is one more way to name it."""
        ip = ipaddress.ip_address(str(self.host.ip).partition("%")[0])
        zone = self.address.host.partition("%")[2] or str(self.host.ip).partition("%")[2]
        source = self._source.ip if self._source else None
        if not self.interface and not zone:
            if _needs_zone(ip):
                raise ArgumentError(
                    name_options(f"{ip} is local to a link, so name an `interface`")
                )
            return Location(ip, None, source, _route_to(ip) if ip.is_multicast else None)
        chosen = find_interface(self.interface or zone, ip)
        if zone and find_interface(zone, ip).number != chosen.number:
            raise ArgumentError(f"the zone of {ip} is not interface {chosen.name}")
        return Location(ip, chosen, source, None)

    def twin(self) -> IpAddress | None:
        """The IPv6 address of a name that has one of each version."""
        if not self.host.is_name or self.host.ip.version == 6:
            return None
        if self.host.text.lower() == "localhost":  # whatever the hosts file says: RFC 6761
            return LOOPBACK[6]
        return next((ip for ip in self.host.addresses if ip.version == 6), None)


def _source_of(source: str, group: IpAddress) -> Host:
    if not group.is_multicast:
        raise ArgumentError(
            name_options(f"`source` applies to a multicast group, and {group} is not one")
        )
    host = Host(source.strip("[]"))
    host.ip = next((ip for ip in host.addresses if ip.version == group.version), host.ip)
    if host.ip.version != group.version or host.ip.is_multicast or host.ip.is_unspecified:
        rule = name_options(f"`source` must be a sender's IPv{group.version} address")
        raise ArgumentError(f"{rule}, not {source}")
    return host


def _route_to(group: IpAddress) -> Interface | None:
    with contextlib.suppress(OSError), socket.socket(family_of(group), socket.SOCK_DGRAM) as probe:
        probe.connect((str(group), 9))  # which sends nothing
        return find_owner(as_ip(probe.getsockname()[0].partition("%")[0]))
    return None


def _needs_zone(ip: IpAddress) -> bool:
    scope = ip.packed[1] & 0xF  # of a group: 1 is one interface, 2 is one link
    return ip.version == 6 and (ip.is_link_local or (ip.is_multicast and scope in (1, 2)))
