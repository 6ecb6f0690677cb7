"""A bad network on demand: a simulated link, and a proxy that puts it between real sockets."""

from fecstream.emulation.config import LinkConfig, ProxyConfig
from fecstream.emulation.link import Link, LinkStats
from fecstream.emulation.proxy import Proxy, ProxyStats, open_proxy

__all__ = ["Link", "LinkConfig", "LinkStats", "Proxy", "ProxyConfig", "ProxyStats", "open_proxy"]
