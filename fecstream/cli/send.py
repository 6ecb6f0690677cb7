"""`fecstream send`."""

import dataclasses
from typing import TYPE_CHECKING, Any

import click

from fecstream.cli import options
from fecstream.cli.options import ADDRESS, DURATION, RATE, option
from fecstream.cli.output import counted, emit, format_bytes, format_seconds, say
from fecstream.values import Address

if TYPE_CHECKING:
    from fecstream.files.reports import SendReport


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@option("--to", type=ADDRESS, required=True, help="A host or a multicast group, with a port.")
@options.loss_option
@options.repair_option
@options.outage_option
@option("--rate", type=RATE, help="Bits per second, repair included, or max.  [default: 100M]")
@option("--passes", type=int, help="Go round this often, with fresh repair each time.")
@option("--loop", is_flag=True, default=None, help="Go round until interrupted.")
@option("--name", help="What a pipe is called at the receiver.  [default: its name, or stdin]")
@option(
    "--feedback", is_flag=True, default=None, help="Let receivers report, and confirm delivery."
)
@option("--receivers", type=int, help="Succeed only when this many have confirmed everything.")
@option("--timeout", type=DURATION, help="The longest wait for a receiver.  [default: 30s]")
@option("--min-rate", type=RATE, help="Leave behind a receiver that cannot take this much.")
@options.packet_size_option
@options.interface_option
@options.ttl_option
@options.key_file_option
@options.json_option
def send(paths: tuple[str, ...], to: Address, as_json: bool, **settings: Any) -> None:
    """Send files and folders, or one pipe, device or standard input (-), to any receivers.

    With --feedback, it finds the rate and the loss itself, and exits 0 only when the receivers have
    verified every file. Without, nothing travels back: start the receivers first, or use --loop.
    """
    from fecstream.cli.progress import Display
    from fecstream.cli.runtime import run
    from fecstream.files.config import SendFilesConfig
    from fecstream.files.reports import TransferError
    from fecstream.files.sending.api import send_files

    config = SendFilesConfig(**options.given(settings), wait_for_network=bool(settings["loop"]))
    try:
        with Display("sending", as_json) as display:
            report = run(send_files(paths, to, progress=display, config=config))
    except TransferError as error:
        if error.report:
            _show_receivers(error.report, as_json)
        raise
    cost = ""
    if report.bytes >= 10**5:
        cost = f", {report.wire_bytes / report.bytes:.2f} times the size"
    say(
        f"sent {counted(report.files, 'file')}, {format_bytes(report.bytes)}, "
        f"in {format_seconds(report.seconds)}: {counted(report.packets, 'packet')}, "
        f"{format_bytes(report.wire_bytes)}{cost}"
    )
    _show_receivers(report, as_json)


def _show_receivers(report: "SendReport", as_json: bool) -> None:
    for each in report.receivers:
        say(f"receiver {each.address}: {each.problem or 'verified'}, link loss {each.loss:.1%}")
    if as_json:
        receivers = [dataclasses.asdict(r) | {"address": str(r.address)} for r in report.receivers]
        emit("sent", **dataclasses.asdict(report) | {"receivers": receivers})
