"""This machine's network interfaces, by name or by address."""

import ipaddress
from typing import NamedTuple

from fecstream.errors import ArgumentError
from fecstream.net.addresses import IpAddress
from fecstream.net.paths.monitor import UnavailableError


class Interface(NamedTuple):
    name: str
    number: int
    addresses: list[IpAddress]
    is_one_address: bool = False
    """Was it asked for by an address or an alias, from which packets must then leave?"""

    def address(self, version: int) -> IpAddress:
        """Its first address of an IP version, a link-local one only if there is no other."""
        candidates = [ip for ip in self.addresses if ip.version == version]
        if not candidates:
            raise UnavailableError(f"interface {self.name} has no IPv{version} address")
        return min(candidates, key=lambda ip: ip.is_link_local)


def find_interface(wanted: str, host: IpAddress) -> Interface:
    """The interface with the name, alias, number or address `wanted`, if it can serve `host`.

    If `wanted` is an address, it is the only one of its IP version in the result.
    """
    interfaces = _list_interfaces()
    ip = as_ip(wanted)
    for found in interfaces:
        if wanted in (found.name, str(found.number)) or ip in found.addresses:
            break
    else:
        names = ", ".join(interface.name for interface in interfaces)
        raise UnavailableError(f"there is no interface {wanted!r}: this machine has {names}")

    owners = [_device_of(each, interfaces) for each in interfaces if host in each.addresses]
    device = _device_of(found, interfaces)
    if owners and device not in owners:
        raise ArgumentError(f"{host} is on interface {owners[0].name}, not on {device.name}")
    if ip is None and device.name == found.name:
        return device
    ip = ip or found.address(4)
    others = [other for other in device.addresses if other.version != ip.version]
    return device._replace(addresses=[ip, *others], is_one_address=True)


def find_owner(ip: IpAddress | None) -> Interface | None:
    """The interface that has the address `ip`."""
    interfaces = _list_interfaces()
    return next((_device_of(each, interfaces) for each in interfaces if ip in each.addresses), None)


def _device_of(interface: Interface, interfaces: list[Interface]) -> Interface:
    """An alias such as `eth0:1` is listed like an interface, but is only a label on an address."""
    name = interface.name.partition(":")[0]
    return next((each for each in interfaces if each.name == name), interface)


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


def as_ip(text: str) -> IpAddress | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None
