"""Services and applications on the hosts of a test network.

It uses only what the release has too, so that these tests can be seen to fail there.
"""

import asyncio
import concurrent.futures
import contextlib
import socket
import threading
import time

from fecstream import Address
from fecstream.tunnel.common import TunnelConfig, TunnelStats

PATIENCE = 20.0


def until(condition, meanwhile=lambda: None, patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        meanwhile()
        time.sleep(0.01)


class Service:
    """Runs a coroutine on a host, on a thread of its own, until the context ends."""

    def __init__(self, host, coroutine):
        self.outcome = concurrent.futures.Future()
        started = threading.Event()

        async def main():
            self._loop, self._task = asyncio.get_running_loop(), asyncio.current_task()
            started.set()
            return await coroutine

        def run():
            try:
                with host.entered():
                    self.outcome.set_result(asyncio.run(main()))
            except asyncio.CancelledError:
                self.outcome.set_result(None)
            except Exception as error:
                self.outcome.set_exception(error)

        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()
        started.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(RuntimeError):  # it has ended
            self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()
        self.outcome.result()


class TunnelEnd(Service):
    def __init__(self, host, run, listen, to, **options):
        self.stats, self._bound = TunnelStats(), concurrent.futures.Future()
        arguments = Address(*listen), Address(*to), TunnelConfig(**options), self.stats
        super().__init__(host, run(*arguments, self._bound.set_result))

    @property
    def address(self):
        return self._bound.result(PATIENCE)


class Application:
    """A plain UDP socket on a host, and a thread that notes all that it hears."""

    def __init__(self, host, address=("127.0.0.1", 0), echo=False):
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        with host.entered():
            self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        self.socket.bind(address)
        self.socket.settimeout(0.02)
        self.address, self.send = self.socket.getsockname()[:2], self.socket.sendto
        self.heard, self.origin = [], None
        self._echo, self._is_open = echo, True
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def hears_back(self, datagram, to):
        """Send it until its echo comes."""
        until(lambda: datagram in self.heard, lambda: self.send(datagram, to))

    def _listen(self):
        while self._is_open:
            with contextlib.suppress(OSError):
                datagram, self.origin = self.socket.recvfrom(65_536)
                self.heard.append(datagram)
                if self._echo:
                    self.send(datagram, self.origin)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._is_open = False
        self._thread.join()
        self.socket.close()


def add_rule(host, hook, rule):
    """Put a rule into a host's own firewall."""
    chain = f"chain rules {{ type filter hook {hook} priority 0; {rule}; }}"
    host.run(["nft", "-f", "-"], input=f"table inet local {{\n{chain}\n}}\n")
