"""A proxy that impairs any UDP traffic, in both directions."""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import threading
from collections.abc import AsyncIterator
from typing import Any

from fecstream.emulation.config import ProxyConfig
from fecstream.emulation.link import LinkStats
from fecstream.emulation.relay import Relay
from fecstream.net import warm_up
from fecstream.net.paths.monitor import when_available
from fecstream.net.threads import run_on_own_loop
from fecstream.values import Address, AddressLike, parse_address


@dataclasses.dataclass(frozen=True, slots=True)
class ProxyStats:
    """What a proxy has done to the packets that it was given."""

    forward: LinkStats
    """From senders to the target."""
    backward: LinkStats
    """Replies."""
    own_drops: int
    """Loss that nobody asked for: packets that the proxy had no room for, or could not send."""
    flows: int
    """Senders being served."""


class Proxy:
    """A running proxy, from `open_proxy`."""

    def __init__(self, relay: Relay) -> None:
        self._relay = relay

    @property
    def address(self) -> Address:
        """Where it listens, as bound."""
        return self._relay.address

    @property
    def stats(self) -> ProxyStats:
        """A snapshot of the counts, which can also be read after the proxy has closed."""
        relay = self._relay
        forward, backward = relay.forward.stats, relay.backward.stats
        return ProxyStats(forward, backward, relay.own_drops, len(relay.flows))


@contextlib.asynccontextmanager
async def open_proxy(
    listen: AddressLike, to: AddressLike, *, config: ProxyConfig | None = None, **options: Any
) -> AsyncIterator[Proxy]:
    """Forward what arrives at `listen` to `to`, and replies to whoever sent, over a bad link.

    `options` are the fields of `ProxyConfig`, and override those of `config`. Leaving the context
    discards the packets that are still in flight.
    """
    addresses = parse_address(listen), parse_address(to)
    settings = ProxyConfig.merge(config, options)
    opened = concurrent.futures.Future[Relay]()
    opened.set_running_or_notify_cancel()  # so that cancelling a waiter leaves it alone
    stopping = threading.Event()

    async def open_relay() -> Relay:
        return Relay(*addresses, settings, stopping)

    async def serve() -> None:
        warm_up()
        relay = await when_available(open_relay, settings.wait_for_network)
        opened.set_result(relay)
        await relay.run()

    serving = asyncio.create_task(run_on_own_loop(serve(), "fecstream-proxy"))
    try:
        either: list[asyncio.Future[Any]] = [serving, asyncio.wrap_future(opened)]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if opened.done():
            yield Proxy(opened.result())
    finally:
        stopping.set()
        serving.cancel()
        await asyncio.wait([serving])
        if not serving.cancelled():
            serving.result()
