"""Keeps sockets bound to what their endpoint means, while names and interfaces change.

A socket that is tied to an interface, or has joined a group there, is deaf once the interface has
been deleted, and only root may tie it again. So a new socket is opened and put under the old one's
descriptor. Whoever reads or sends on that descriptor, on any thread, carries on with the new one.
"""

import logging
import os
import socket
import threading
from collections.abc import Callable

from fecstream.errors import ArgumentError
from fecstream.net.addresses import from_tuple
from fecstream.net.paths.endpoints import Endpoint, Location
from fecstream.net.paths.monitor import Monitor, UnavailableError
from fecstream.net.paths.opening import Opened
from fecstream.net.system import options

log = logging.getLogger(__name__)

INTERFACE_INTERVAL = 0.5
NAME_INTERVAL = 5.0

Opener = Callable[[Location, int], Opened]
"""Opens sockets at a location. A listening one takes the port."""


class Binding:
    """Opens sockets, and after `follow` opens them again whenever that is needed."""

    def __init__(self, endpoint: Endpoint, opener: Opener) -> None:
        self._endpoint, self._open = endpoint, opener
        self._location = endpoint.locate()
        self.sockets, self.peer = opener(self._location, endpoint.address.port)
        self.address = from_tuple(self.sockets[0].getsockname())
        self._has_left_group = False
        self._monitor, self._lock = Monitor(), threading.Lock()
        self._announce()

    def follow(self, prepare: Callable[[socket.socket], None]) -> None:
        """`prepare` sets up each new socket, just before it takes an old one's place."""
        endpoint, repeat = self._endpoint, self._monitor.repeat
        for name in endpoint.names:
            repeat(name.look_up, NAME_INTERVAL, f"the host {name.text!r} is found again")
        if endpoint.can_change:
            recovery = f"the interface for {endpoint.address} is back"
            repeat(lambda: self._check(prepare), INTERFACE_INTERVAL, recovery)

    def close(self) -> None:
        self._monitor.close()
        with self._lock:
            for sock in self.sockets:
                sock.close()

    def _check(self, prepare: Callable[[socket.socket], None]) -> None:
        try:
            location = self._endpoint.locate()
            if self._location.routed_by and not location.routed_by:
                raise UnavailableError(f"no route leads to {self._endpoint.address}")
        except (UnavailableError, ArgumentError) as error:  # it was no wrong usage at the start
            self._has_left_group = self._location.ip.is_multicast  # even if its number comes back
            raise UnavailableError(str(error)) from None
        if location.identity != self._location.identity or self._has_left_group:
            with self._lock:
                if self.sockets[0].fileno() >= 0:
                    self._reopen(location, prepare)

    def _reopen(self, location: Location, prepare: Callable[[socket.socket], None]) -> None:
        sockets, peer = self._open(location, self.address.port)
        try:
            for old, new in zip(self.sockets, sockets, strict=False):
                if not options.WINDOWS:  # where a socket is no descriptor, and is never tied
                    prepare(new)
                    os.dup2(new.fileno(), old.fileno(), inheritable=False)
        finally:
            for new in sockets:
                new.close()
        self._location, self._has_left_group = location, False
        self.address, self.peer = from_tuple(self.sockets[0].getsockname()), peer
        self._announce()

    def _announce(self) -> None:
        location, address = self._location, self._endpoint.address
        if location.interface:
            log.info("using interface %s for %s", location.interface.name, address)
        elif location.routed_by:
            name = location.routed_by.name
            log.info("using interface %s for %s, as the routes choose", name, address)
