"""`fecstream tunnel client` and `fecstream tunnel server`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from fecstream.cli import options
from fecstream.cli.monitoring import monitored, monitoring_options, tunnel_figures
from fecstream.cli.options import ADDRESS, DURATION, RATE, Command, option
from fecstream.cli.output import emit, say
from fecstream.values import Address

if TYPE_CHECKING:
    from fecstream.tunnel.common import TunnelStats


@click.group(cls=options.CommandGroup)
def tunnel() -> None:
    """Carry any UDP application's traffic over a lossy link.

    \b
    application -> client => lossy link => server -> service, and replies back
    """


def _common_options(command: Command) -> Command:
    decorators: list[Callable[[Command], Command]] = [
        options.loss_option,
        options.repair_option,
        option("--rate", type=RATE, help="Bits per second on the link.  [default: max]"),
        option("--latency", type=DURATION, help="The longest that recovery may delay a datagram."),
        # Two flags, not one and its opposite: they concern opposite directions.
        option("--feedback", is_flag=True, help="Ask for reports on what this end sends."),
        option("--no-feedback", is_flag=True, help="Ignore the far end's --feedback."),
        option("--min-rate", type=RATE, help="Stop slowing down for a far end below this rate."),
        option("--max-delay", type=DURATION, help="How long a block stays open.  [default: 20ms]"),
        option("--block-size", type=int, help="The most packets in a block.  [default: 1024]"),
        option("--max-wait", type=DURATION, help="How long to wait for a gap.  [default: 200ms]"),
        option("--unordered", is_flag=True, help="Hand datagrams on as they come."),
        option("--max-flows", type=int, help="Flows at once.  [default: 512]"),
        option(
            "--flow-timeout", type=DURATION, help="Forget idle flows after this.  [default: 2m]"
        ),
        options.packet_size_option,
        options.interface_option,
        options.ttl_option,
        options.key_file_option,
        monitoring_options,
        options.json_option,
    ]
    return functools.reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


@tunnel.command()
@option("--listen", type=ADDRESS, required=True, help="Where applications send.")
@option("--to", type=ADDRESS, required=True, help="The tunnel server.")
@_common_options
def client(**arguments: Any) -> None:
    """The end that applications send to. Protection applies to what goes to the server."""
    from fecstream.tunnel.client import run_client

    _run(run_client, **arguments)


@tunnel.command()
@option("--listen", type=ADDRESS, required=True, help="Where tunnel clients send.")
@option("--to", type=ADDRESS, required=True, help="The service.")
@_common_options
def server(**arguments: Any) -> None:
    """The end next to the service. Protection applies to the replies."""
    from fecstream.tunnel.server import run_server

    _run(run_server, **arguments)


def _run(
    end: Callable[..., Any],
    listen: Address,
    to: Address,
    unordered: bool,
    no_feedback: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    from fecstream.cli.runtime import run
    from fecstream.tunnel.common import TunnelConfig, TunnelStats

    def ready(address: Address) -> None:
        say(f"listening on {address} and forwarding to {to}")
        if as_json:
            emit("listening", address=str(address))
        stack.enter_context(monitored(lambda: tunnel_figures(stats)))

    async def serve() -> None:
        with stack:
            await end(listen, to, config, stats, ready)

    config = TunnelConfig(ordered=not unordered, reports=not no_feedback, **options.given(settings))
    stats, stack = TunnelStats(), contextlib.ExitStack()
    try:
        run(serve())
    except KeyboardInterrupt:
        say(
            f"datagrams: {stats.entered:,} entered, {stats.left:,} left "
            f"({stats.recovered:,} recovered), {stats.lost:,} lost, {stats.refused:,} refused"
        )
        if stats.source_packets:
            say(_describe_sending(stats))
        if as_json:
            emit("stats", **dataclasses.asdict(stats))
        raise


def _describe_sending(stats: "TunnelStats") -> str:
    line = f"sent with {stats.repair_share:.0%} repair"
    if stats.loss is None or stats.round_trip is None:
        return line
    return f"{line}; reported: {stats.loss:.1%} loss, round trip {1000 * stats.round_trip:.1f} ms"
