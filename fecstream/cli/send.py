"""`fecstream send`."""

import dataclasses
from typing import TYPE_CHECKING, Any

import click

from fecstream.cli import options
from fecstream.cli.monitoring import monitored, monitoring_options
from fecstream.cli.monitoring.transfers import outbox_figures, sending_figures
from fecstream.cli.options import ADDRESS, DURATION, RATE, option
from fecstream.cli.output import counted, emit, format_bytes, format_seconds, say
from fecstream.errors import ArgumentError
from fecstream.values import Address
from fecstream.wording import as_flag

if TYPE_CHECKING:
    from fecstream.files.config import SendFilesConfig
    from fecstream.files.reports import SendReport
    from fecstream.outbox.config import OutboxConfig


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@option("--to", type=ADDRESS, required=True, help="A host or a multicast group, with a port.")
@options.loss_option
@options.repair_option
@options.outage_option
@option(
    "--rate",
    type=RATE,
    help="Bits per second, repair included, or max.  [default: 100M; max with --feedback]",
)
@option("--passes", type=int, help="Send it all this many times, with fresh repair each time.")
@option("--loop", is_flag=True, default=None, help="Keep sending fresh repair until interrupted.")
@option("--name", help="What a pipe is called at the receiver.  [default: its name, or stdin]")
@option(
    "--feedback", is_flag=True, default=None, help="Let receivers report, and confirm delivery."
)
@option("--receivers", type=int, help="Succeed only when this many have confirmed everything.")
@option("--timeout", type=DURATION, help="The longest wait for a receiver.  [default: 30s]")
@option("--min-rate", type=RATE, help="Leave behind a receiver that cannot take this much.")
@option("--watch", is_flag=True, help="PATH is an outbox: keep sending what appears in it.")
@option("--move-to", metavar="DIR", help="Move each file there once it is sent, or confirmed.")
@option("--record", metavar="FILE", help="Where an outbox remembers what it has sent.")
@option("--poll", is_flag=True, default=None, help="Scan the outbox, and do not rely on events.")
@options.packet_size_option
@options.interface_option
@options.ttl_option
@options.key_file_option
@monitoring_options
@options.json_option
def send(paths: tuple[str, ...], to: Address, watch: bool, as_json: bool, **settings: Any) -> None:
    """Send files, folders, a disk image or a pipe to one receiver or many.

    A PATH of - is standard input. With --feedback, it finds the rate and the loss itself, and exits
    0 only when the receivers have verified every file. Without it, nothing travels back: start the
    receivers first, or use --loop.
    """
    from fecstream.cli.runtime import run
    from fecstream.files.config import SendFilesConfig
    from fecstream.files.reports import TransferError
    from fecstream.outbox.config import OutboxConfig

    if watch:
        if len(paths) > 1:
            raise ArgumentError("--watch takes one folder")
        outbox = OutboxConfig(**options.given(settings), wait_for_network=True)
        run(_watch(paths[0], to, outbox, as_json))
        return
    for name in "move_to", "record", "poll":
        if settings.pop(name) is not None:
            raise ArgumentError(f"{as_flag(name)} is for an outbox: add --watch")
    config = SendFilesConfig(**options.given(settings), wait_for_network=bool(settings["loop"]))
    try:
        report = run(_send(paths, to, config, as_json))
    except TransferError as error:
        if error.report:
            _show_receivers(error.report, as_json)
        raise
    say(_summary(report))
    _show_receivers(report, as_json)


async def _send(
    paths: tuple[str, ...], to: Address, config: "SendFilesConfig", as_json: bool
) -> "SendReport":
    from fecstream.cli.progress import Display
    from fecstream.files.sending.api import send_files

    with Display("sending", as_json) as display, monitored(lambda: sending_figures(display.latest)):
        return await send_files(paths, to, progress=display, config=config)


async def _watch(folder: str, to: Address, config: "OutboxConfig", as_json: bool) -> None:
    from fecstream.cli.progress import Display
    from fecstream.outbox.api import open_outbox

    async with open_outbox(folder, to, config=config) as outbox:
        if as_json:
            emit("watching", folder=folder, outbox=outbox.id)
        with (
            Display("sending", as_json) as display,
            monitored(lambda: outbox_figures(outbox.stats)),
        ):
            async for each in outbox.broadcasts(display):
                display.clear()
                say(f"broadcast {each.number}: {_summary(each.sent)}")
                origin = {"outbox": each.outbox, "number": each.number, "names": each.names}
                _show_receivers(each.sent, as_json, **origin)


def _summary(report: "SendReport") -> str:
    cost = ""
    if report.bytes >= 10**5:
        cost = f", {report.wire_bytes / report.bytes:.2f} times the size"
    return (
        f"sent {counted(report.files, 'file')}, {format_bytes(report.bytes)}, "
        f"in {format_seconds(report.seconds)}: {counted(report.packets, 'packet')}, "
        f"{format_bytes(report.wire_bytes)}{cost}"
    )


def _show_receivers(report: "SendReport", as_json: bool, **more: object) -> None:
    for each in report.receivers:
        say(f"receiver {each.address}: {each.problem or 'verified'}, link loss {each.loss:.1%}")
    if as_json:
        receivers = [dataclasses.asdict(r) | {"address": str(r.address)} for r in report.receivers]
        emit("sent", **dataclasses.asdict(report) | {"receivers": receivers}, **more)
