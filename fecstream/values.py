"""Addresses, shares, rates, durations and sizes, as people spell them."""

import ipaddress
import math
import numbers
import re
from datetime import timedelta
from typing import NamedTuple

from fecstream.errors import ArgumentError

_QUANTITY = re.compile(r"\s*(\d+(?:[.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?\s*(\S*)\s*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_ADDRESS = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<host>[^\s:/\[\]]*)):(?P<port>[0-9]{1,9})")
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_PREFIXES |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_RATE_UNIT = re.compile(r"((?i:[kmgt]i?)?)(?:(B(?:/s|ps)?)|(?i:(?:bits?|b)(?:/s|ps)?)?)")
_SECONDS = {"": 1.0, "us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}


class Address(NamedTuple):
    """A host and a UDP port. An empty host listens on all interfaces."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


AddressLike = str | tuple[str, int]


def parse_address(value: object) -> Address:
    """Read `host:port`, `[v6]:port` or `:port`, with or without `udp://`, or a tuple."""
    if isinstance(value, str):
        match = _ADDRESS.fullmatch(value.strip().removeprefix("udp://").removesuffix("/"))
        if match is None or (match["v6"] and not _is_ipv6(match["v6"])):
            raise ArgumentError(f"{value!r} is not an address: write host:port, [v6]:port or :port")
        value = (match["v6"] or match["host"], int(match["port"]))
    match value:
        case (str(host), int(port), *_):
            if not 0 <= port <= 65535:
                raise ArgumentError(f"port {port} is not between 0 and 65535")
            return Address(host, port)
    raise ArgumentError(f"{value!r} is not an address: give 'host:port' or (host, port)")


def parse_share(value: object) -> float:
    """Read `0.3` or `30%`. As text, a bare number above 1 is a forgotten percent sign."""
    hint = "a share: write 0.3 or 30%"
    number, unit = _split(value, hint)
    if unit == "%":
        return number / 100
    if unit:
        raise ArgumentError(f"{value!r} is not {hint}")
    if isinstance(value, str) and number > 1:
        raise ArgumentError(f"{value.strip()} is not a share: write {number:g}% if you mean that")
    return number


def parse_rate(value: object) -> float:
    """Read `100M`, `100 Mbps` or `10MB/s` as bits per second; `max` is infinite."""
    if value == math.inf or (isinstance(value, str) and value.strip().lower() == "max"):
        return math.inf
    hint = "a rate: write 100M (bits per second), 10MB/s (bytes) or max"
    number, unit = _split(value, hint)
    match = _RATE_UNIT.fullmatch(unit)
    if match is None or number == 0:
        raise ArgumentError(f"{value!r} is not {hint}")
    rate = number * _PREFIXES[match[1].lower()] * (8 if match[2] else 1)
    if rate < 1000:
        raise ArgumentError(f"{value!r} is only {rate:g} bits per second: add a unit, as in 100M")
    return rate


def parse_duration(value: object) -> float:
    """Read seconds, or `20ms`, `5s`, `2m`."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    hint = "a duration: write seconds, or 20ms, 5s, 2m"
    number, unit = _split(value, hint)
    if unit not in _SECONDS:
        raise ArgumentError(f"{value!r} is not {hint}")
    return number * _SECONDS[unit]


def parse_size(value: object) -> int:
    """Read a number of bytes: `1400`, `200M`, `200MB` or `64MiB`."""
    hint = "a size: write bytes, or 200MB, 64MiB"
    number, unit = _split(value, hint)
    prefix = unit.lower().removesuffix("b")
    if prefix not in _PREFIXES:
        raise ArgumentError(f"{value!r} is not {hint}")
    return round(number * _PREFIXES[prefix])


def format_rate(rate: float) -> str:
    """Spell bits per second so that `parse_rate` reads them back."""
    if rate == math.inf:
        return "max"
    prefix = next((prefix for prefix in "gmk" if rate >= _PREFIXES[prefix]), "")
    return f"{rate / _PREFIXES[prefix]:.4g}{prefix if prefix == 'k' else prefix.upper()}"


def _split(value: object, hint: str) -> tuple[float, str]:
    """Part a finite, non-negative number from its unit."""
    number, unit = math.nan, ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value)):
        if _THOUSANDS.fullmatch(match[1]):
            raise ArgumentError(f"the comma in {value!r} is ambiguous: drop it, or write a point")
        number, unit = float(match[1].replace(",", ".") + (match[2] or "")), match[3]
    if not 0 <= number < 1e18:
        raise ArgumentError(f"{value!r} is not {hint}")
    return number, unit


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True
