"""`fecstream plan`."""

import math
from typing import Any

import click

from fecstream.cli import options
from fecstream.cli.options import RATE, SHARE, SIZE, option
from fecstream.cli.output import counted, format_bytes, format_seconds, print_table
from fecstream.errors import ArgumentError
from fecstream.values import format_rate

_STREAM_BLOCKS = (1, 10, 100, 1000)


@click.command()
@option("--loss", type=SHARE, required=True, help="The packet loss of your link.")
@option("--size", type=SIZE, default="1GB", help="How much there is to send.")
@option("--rate", type=RATE, default="100M", help="Bits per second, repair included.")
@option("--repair", type=SHARE, help="Judge this repair share, not the one that --loss picks.")
@options.outage_option
@options.packet_size_option
def plan(loss: float, size: int, repair: float | None, **settings: Any) -> None:
    """Work out what a one-way transfer will cost, and what it will survive."""
    from fecstream.files.config import SendFilesConfig
    from fecstream.files.plan import plan as work_out
    from fecstream.wire.protection import STREAM_FAILURE, repair_count

    config = SendFilesConfig(loss=loss, **options.given(settings))
    if repair is not None:
        config = SendFilesConfig.merge(config, {"loss": None, "repair": repair})
    if size < 1 or config.rate == math.inf:
        raise ArgumentError("a plan needs a --size of 1 byte or more, and a --rate other than max")
    result = work_out(size, loss, config)
    share, ideal = result.repair / result.k, 1 / (1 - loss)
    cost = f"{result.wire_bytes / size:.3f} times the size; the ideal is {ideal:.3f}"
    clean, lossy = map(format_seconds, (result.outage_when_clean, result.outage_when_lossy))
    sending, receiving = map(format_bytes, (result.sender_disk, result.receiver_disk))
    streams = (f"{k} + {repair_count(config, k, STREAM_FAILURE)}" for k in _STREAM_BLOCKS)
    print_table(
        [
            ("transfer", f"{format_bytes(size)} at {format_rate(config.rate)}, {loss:.1%} loss"),
            ("blocks", f"{counted(result.blocks, 'block')} of {result.k:,} + {result.repair:,}"),
            ("spans", f"{result.spans:,} of up to {format_seconds(result.span_seconds)}"),
            ("repair share", f"{share:.1%}"),
            ("bytes on the wire", f"{format_bytes(result.wire_bytes)} ({cost})"),
            ("time", format_seconds(result.seconds)),
            ("chance of failure", _odds(result.failure_chance)),
            (
                "longest outage",
                f"{clean} on a clean link, {lossy} on top of the loss, in each span",
            ),
            ("spare disk", f"{sending} at the sender, {receiving} at a receiver"),
            ("stream blocks", f"{', '.join(streams)} (source + repair)"),
        ]
    )


def _odds(chance: float) -> str:
    if chance < 1e-9:
        return "below 1 in 1,000,000,000"
    return f"{chance:.0%}" if chance >= 0.01 else f"1 in {float(f'{1 / chance:.2g}'):,.0f}"
