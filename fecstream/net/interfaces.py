"""This machine's network interfaces, by name or by address."""

import ipaddress
from typing import NamedTuple

from fecstream.errors import ArgumentError, NetworkError
from fecstream.net.addresses import IpAddress


class Interface(NamedTuple):
    name: str
    number: int
    addresses: list[IpAddress]

    def address(self, version: int) -> IpAddress:
        """Its first address of an IP version, a link-local one only if there is no other."""
        candidates = [ip for ip in self.addresses if ip.version == version]
        if not candidates:
            raise NetworkError(f"interface {self.name} has no IPv{version} address")
        return min(candidates, key=lambda ip: ip.is_link_local)


def find_interface(wanted: str, host: IpAddress) -> Interface:
    """The interface with the name, number or address `wanted`, which must be able to serve `host`.

    If `wanted` is an address, it is the only one of its IP version in the result.
    """
    interfaces = _list_interfaces()
    ip = _as_ip(wanted)
    for found in interfaces:
        if wanted in (found.name, str(found.number)) or ip in found.addresses:
            break
    else:
        names = ", ".join(interface.name for interface in interfaces)
        raise NetworkError(f"there is no interface {wanted!r}: this machine has {names}")

    owners = [interface.name for interface in interfaces if host in interface.addresses]
    if owners and found.name not in owners:
        raise ArgumentError(f"{host} is on interface {owners[0]}, not on {found.name}")
    if ip is None:
        return found
    others = [other for other in found.addresses if other.version != ip.version]
    return found._replace(addresses=[ip, *others])


def _list_interfaces() -> list[Interface]:
    import ifaddr  # importing it searches for libc, which most runs can do without

    return [
        Interface(
            adapter.nice_name,
            adapter.index or 0,
            [ipaddress.ip_address(a.ip if isinstance(a.ip, str) else a.ip[0]) for a in adapter.ips],
        )
        for adapter in ifaddr.get_adapters(include_unconfigured=True)
    ]


def _as_ip(text: str) -> IpAddress | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None
