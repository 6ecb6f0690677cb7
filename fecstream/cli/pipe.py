"""`fecstream pipe send` and `fecstream pipe receive`."""

import sys
from typing import TYPE_CHECKING, Any

import click

from fecstream.cli import options
from fecstream.cli.monitoring import monitored, monitoring_options, receiver_figures, sender_figures
from fecstream.cli.options import ADDRESS, DURATION, RATE, SIZE, option
from fecstream.cli.output import format_bytes, say
from fecstream.errors import ArgumentError
from fecstream.values import Address

if TYPE_CHECKING:
    from fecstream.pipes.receiving import Policy
    from fecstream.streams.config import ReceiverConfig, SenderConfig

_ONE_WAY_RATE = 100e6


@click.group(cls=options.CommandGroup)
def pipe() -> None:
    """Carry bytes as they come, from standard input to standard output."""


@pipe.command()
@option("--to", type=ADDRESS, required=True, help="A host or a multicast group, with a port.")
@options.loss_option
@options.repair_option
@option("--rate", type=RATE, help="Bits per second, or max.  [default: 100M; max with --feedback]")
@option("--latency", type=DURATION, help="The longest that recovery may delay a byte.")
@option(
    "--feedback",
    is_flag=True,
    default=None,
    help="Ask for reports. Without --latency, lose nothing.",
)
@option("--timeout", type=DURATION, help="The longest wait for a receiver.  [default: 30s]")
@option("--min-rate", type=RATE, help="Leave behind a receiver that cannot take this much.")
@options.packet_size_option
@options.interface_option
@options.ttl_option
@options.key_file_option
@monitoring_options
def send(to: Address, **settings: Any) -> None:
    """Send standard input, live."""
    from fecstream.cli.runtime import run
    from fecstream.streams.config import SenderConfig

    if sys.__stdin__ is None:
        raise ArgumentError("standard input is closed")
    given = options.given(settings)
    if not given.get("feedback"):
        given.setdefault("rate", _ONE_WAY_RATE)
    elif "latency" not in given:
        given["reliable"] = True
    run(_send(to, SenderConfig(**given)))


async def _send(to: Address, config: "SenderConfig") -> None:
    from fecstream.pipes.sending import send_bytes
    from fecstream.streams.sending.api import open_sender

    async with open_sender(to, config=config) as sender:
        with monitored(lambda: sender_figures(sender.stats)):
            size = await send_bytes(sys.stdin.fileno(), sender, config)
    confirmed = ", and its receivers have it all" * config.reliable
    say(f"sent {format_bytes(size)}{confirmed}")


@pipe.command()
@option("--listen", type=ADDRESS, required=True, help="A local address or a group, with a port.")
@option("--keep-going", is_flag=True, help="Carry on after a gap, as suits a log.")
@option("--forever", is_flag=True, help="Keep going, and take one sender after another.")
@option("--timeout", type=DURATION, help="The longest silence.  [default: 30s once it has begun]")
@option("--no-feedback", is_flag=True, help="Never send a packet, even if the sender asks.")
@option("--source", metavar="HOST", help="Join the group for this sender alone.")
@option("--memory-limit", type=SIZE, help="For bytes that wait.  [default: 256MiB]")
@options.interface_option
@options.key_file_option
@monitoring_options
def receive(
    listen: Address,
    keep_going: bool,
    forever: bool,
    timeout: float | None,
    no_feedback: bool,
    **settings: Any,
) -> None:
    """Write what arrives to standard output, in order.

    It exits 0 only if it had every byte, from the first to a clean end.
    """
    from fecstream.cli.runtime import run
    from fecstream.pipes.receiving import Policy
    from fecstream.streams.config import ReceiverConfig

    if sys.__stdout__ is None:
        raise ArgumentError("standard output is closed")
    if timeout == 0:
        raise ArgumentError("--timeout must be above 0")
    given = options.given(settings | {"feedback": not no_feedback, "wait_for_network": forever})
    run(_receive(listen, ReceiverConfig(**given), Policy(keep_going, forever, timeout)))


async def _receive(listen: Address, config: "ReceiverConfig", policy: "Policy") -> None:
    from fecstream.pipes.receiving import PipeReceiver
    from fecstream.streams.receiving.api import open_receiver

    async with open_receiver(listen, config=config) as receiver:
        say(f"listening on {receiver.address}")
        writer = PipeReceiver(receiver, policy)
        with monitored(lambda: receiver_figures(receiver.stats)):
            await writer.write_to(sys.stdout.fileno())
    size, loss = format_bytes(writer.bytes_written), receiver.stats.link_loss
    say(f"received all {size}; link loss {loss:.1%}")
