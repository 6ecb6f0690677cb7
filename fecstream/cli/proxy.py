"""`fecstream proxy`."""

from typing import TYPE_CHECKING, Any

import click

from fecstream.cli import options
from fecstream.cli.monitoring import monitored, monitoring_options
from fecstream.cli.options import ADDRESS, DURATION, RATE, SHARE, SIZE, option
from fecstream.cli.output import emit, say
from fecstream.values import Address

if TYPE_CHECKING:
    from fecstream.emulation import LinkStats, Proxy, ProxyConfig, ProxyStats


@click.command()
@option("--listen", type=ADDRESS, required=True, help="Where senders send; may be a group.")
@option("--to", type=ADDRESS, required=True, help="Where to forward.")
@option("--loss", type=SHARE, help="Packets to lose.  [default: 0%]")
@option("--seed", type=int, help="Make the choices repeatable.")
@option("--burst", type=float, help="Lose packets in bad spells of this mean length.")
@option("--bad-loss", type=SHARE, help="Loss in a bad spell.  [default: 100%]")
@option("--good-loss", type=SHARE, help="Loss between bad spells.  [default: 0%]")
@option("--blackout", type=DURATION, help="Drop everything, both ways, for this long.")
@option("--blackout-at", type=DURATION, help="Its start, from the first packet.  [default: 0s]")
@option("--blackout-every", type=DURATION, help="Begin another this often.")
@option("--delay", type=DURATION, help="Delay every packet.")
@option("--jitter", type=DURATION, help="Delay each packet by up to this much more.")
@option("--reorder", type=SHARE, help="Packets to hold back, so that others overtake them.")
@option("--reorder-delay", type=DURATION, help="How long to hold them.  [default: 10ms]")
@option("--duplicate", type=SHARE, help="Packets to deliver twice.")
@option("--corrupt", type=SHARE, help="Packets to flip a bit in.")
@option("--rate", type=RATE, help="A bottleneck, such as 10M.")
@option("--queue", type=DURATION, help="The longest wait for the bottleneck.  [default: 100ms]")
@option("--memory-limit", type=SIZE, help="For delayed packets, each way.  [default: 256MiB]")
@option("--max-flows", type=int, help="Senders to serve at once.  [default: 256]")
@option("--flow-timeout", type=DURATION, help="Forget a silent sender after this.  [default: 2m]")
@option("--timeout", type=DURATION, help="End once traffic has stopped for this long.")
@options.interface_option
@options.ttl_option
@monitoring_options
@options.json_option
def proxy(
    listen: Address, to: Address, timeout: float | None, as_json: bool, **settings: Any
) -> None:
    """Forward any UDP over an imitation of a bad link.

    Replies go back to whoever sent, over a link as bad. When it ends, it shows its counts.
    """
    from fecstream.cli.runtime import run
    from fecstream.emulation import ProxyConfig

    run(_serve(listen, to, ProxyConfig(**options.given(settings)), timeout, as_json))


async def _serve(
    listen: Address, to: Address, config: "ProxyConfig", timeout: float | None, as_json: bool
) -> None:
    import asyncio
    import dataclasses

    from fecstream.emulation import open_proxy

    running = None
    try:
        async with open_proxy(listen, to, config=config) as running:
            say(f"listening on {running.address} and forwarding to {to}")
            if as_json:
                emit("listening", address=str(running.address))
            with monitored(lambda: dataclasses.asdict(running.stats)):
                await (_until_quiet(running, timeout) if timeout else asyncio.Event().wait())
    finally:
        if running:
            _show(running.stats)
            if as_json:
                emit("stats", **dataclasses.asdict(running.stats))


async def _until_quiet(running: "Proxy", timeout: float) -> None:
    import asyncio

    before = None
    while (now := running.stats) != before or not now.forward.received:
        before = now
        await asyncio.sleep(timeout)


def _show(stats: "ProxyStats") -> None:
    say(f"forward: {_describe(stats.forward)}")
    say(f"backward: {_describe(stats.backward)}")
    if stats.own_drops:
        say(f"warning: the proxy itself dropped {stats.own_drops:,} more packets")


def _describe(link: "LinkStats") -> str:
    share = f" ({link.lost / link.received:.1%})" if link.received else ""
    parts = [f"{link.received:,} received", f"{link.lost:,} lost{share}"]
    for name in "blacked_out", "throttled", "overflowed", "duplicated", "corrupted", "reordered":
        if count := getattr(link, name):
            parts.append(f"{count:,} {name.replace('_', ' ')}")
    return ", ".join([*parts, f"{link.delivered:,} delivered"])
