"""The Prometheus endpoint. Only this module needs prometheus-client."""

import contextlib
import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Metric, MetricsHandler
from prometheus_client.registry import Collector

from fecstream.cli.monitoring.figures import Figures, samples
from fecstream.errors import NetworkError
from fecstream.values import Address

_CLOSING_SECONDS = 0.2


class MetricsServer(socketserver.ThreadingTCPServer):
    """It listens at once, and scrapes wait until it is `serving`."""

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # where it would share a port that is in use

    def __init__(self, address: Address) -> None:
        self._registry = CollectorRegistry()
        host = address.host or ("::" if socket.has_dualstack_ipv6() else "0.0.0.0")
        try:
            found = socket.getaddrinfo(host, address.port, type=socket.SOCK_STREAM)
            self.address_family, *_, endpoint = min(found)  # IPv4, if a name has both
            super().__init__(endpoint, _Handler.factory(self._registry))  # type: ignore[arg-type]
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise NetworkError(f"cannot serve metrics on {address}: {cause}") from None
        self.address = Address(*self.socket.getsockname()[:2])

    @contextlib.contextmanager
    def serving(self, read: Callable[[], Figures]) -> Iterator[None]:
        """Answer scrapes, on threads of their own."""
        self._registry.register(_FiguresCollector(read))
        threading.Thread(target=self.serve_forever, args=[_CLOSING_SECONDS], daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()

    def server_bind(self) -> None:
        if self.address_family == socket.AF_INET6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        super().server_bind()

    def handle_error(self, *arguments: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that hangs up is no news
            super().handle_error(*arguments)


class _FiguresCollector(Collector):
    def __init__(self, read: Callable[[], Figures]) -> None:
        self._read = read

    def collect(self) -> Iterable[Metric]:
        families: dict[str, Metric] = {}
        for metric, labels, value in samples(self._read()):
            name = f"fecstream_{metric.name}"
            if name not in families:
                kind = "counter" if name.endswith("_total") else "gauge"
                families[name] = Metric(name.removesuffix("_total"), metric.help, kind)
            families[name].add_sample(name, labels, value)
        return families.values()


class _Handler(MetricsHandler):
    timeout = 10  # or a client that says nothing would keep its thread for ever

    def do_GET(self) -> None:
        if self.path.partition("?")[0] == "/metrics":
            super().do_GET()
        else:
            self.send_error(404, "The metrics are at /metrics")
