"""`fecstream receive`."""

import contextlib
import dataclasses
import shutil
import sys
import tempfile
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fecstream.cli import options
from fecstream.cli.monitoring import monitored, monitoring_options
from fecstream.cli.monitoring.transfers import Receipts
from fecstream.cli.options import ADDRESS, DURATION, SIZE, option
from fecstream.cli.output import counted, emit, format_bytes, format_seconds, say
from fecstream.errors import ArgumentError, FecError
from fecstream.values import Address

if TYPE_CHECKING:
    from fecstream.files.config import ReceiveFilesConfig
    from fecstream.files.reports import ReceiveReport


@click.command()
@option("--listen", type=ADDRESS, required=True, help="A local address or a group, with a port.")
@option("--out", metavar="DIR", required=True, help="A folder, a device, or - for standard output.")
@option(
    "--timeout", type=DURATION, help="The longest silence.  [default: 30s once a broadcast begins]"
)
@option("--forever", is_flag=True, help="Take broadcast after broadcast.")
@option("--overwrite", is_flag=True, help="Replace files that differ, or what a device holds.")
@option("--source", metavar="HOST", help="Join the group for this sender alone.")
@option("--spool-limit", type=SIZE, help="Disk for unfinished blocks.  [default: 1TiB]")
@option(
    "--spool-dir", metavar="DIR", help="For working files, if --out is a device.  [default: TMPDIR]"
)
@option("--no-feedback", is_flag=True, help="Never send a packet, even if the sender asks.")
@options.interface_option
@options.key_file_option
@monitoring_options
@options.json_option
def receive(listen: Address, out: str, forever: bool, as_json: bool, **settings: Any) -> None:
    """Receive files, and verify each before it gets its name.

    Started again on the same folder, it resumes a broadcast that is still being sent.
    """
    from fecstream.cli.runtime import run
    from fecstream.files.config import ReceiveFilesConfig

    settings["feedback"] = not settings.pop("no_feedback")
    config = ReceiveFilesConfig(**options.given(settings), wait_for_network=forever)
    if forever and Path(out).is_block_device():
        raise ArgumentError("a device takes one image: drop --forever")
    if out != "-":
        run(_receive(listen, out, config, forever, as_json, to_stdout=False))
        return
    if sys.__stdout__ is None:
        raise ArgumentError("standard output is closed")
    if as_json:
        raise ArgumentError("--json and --out - cannot both have standard output")
    folder = Path(tempfile.mkdtemp(prefix="fecstream-"))
    try:
        run(_receive(listen, str(folder), config, forever, as_json, to_stdout=True))
    finally:
        shutil.rmtree(folder / ".fecstream", ignore_errors=True)  # nobody could resume from here
        with contextlib.suppress(OSError):
            folder.rmdir()
        if folder.exists():
            say(f"what did arrive is in {folder}")


async def _receive(
    listen: Address,
    out: str,
    config: "ReceiveFilesConfig",
    forever: bool,
    as_json: bool,
    to_stdout: bool,
) -> None:
    from fecstream.cli.progress import Display
    from fecstream.files.receiving.api import StagingReceiver, open_file_receiver, receiving_into
    from fecstream.files.receiving.storage.store import OutputFolder
    from fecstream.files.reports import OutboxNotice, TransferError

    display, receipts = Display("receiving", as_json), Receipts()

    async def conclude(report: "ReceiveReport") -> None:
        display.clear()
        receipts.add_report(report)
        if isinstance(receiver, StagingReceiver) and report.complete:
            try:
                await _write_to_stdout(report, Path(out))
            except (FecError, OSError) as error:
                receiver.confirm(str(error))
                raise
            receiver.confirm(None)
        _show(report, as_json)

    if to_stdout:  # each file is removed once it is written out, so no two broadcasts may share one
        folder = OutputFolder(Path(out), False, threading.Event(), keeps_duplicates=True)
        opening = receiving_into(folder, listen, config, StagingReceiver)
    else:
        opening = open_file_receiver(listen, out, config=config)
    async with opening as receiver:
        if as_json:
            emit("listening", address=str(receiver.address))
        with display, monitored(lambda: receipts.figures(receiver.stats, display.latest)):
            if forever:
                async for report in receiver.events(display):
                    if isinstance(report, OutboxNotice):  # which the log has shown
                        receipts.add_notice(report)
                        if as_json:
                            fields = dataclasses.asdict(report)
                            emit(fields.pop("kind"), **fields)
                        continue
                    try:
                        await conclude(report)
                    except FecError as error:
                        say(f"error: {error}")
                    if report.problem:
                        say(f"error: {report.problem}")
            try:
                await conclude(await receiver.receive(display))
            except TransferError as error:
                if error.report:
                    await conclude(error.report)
                raise


def _show(report: "ReceiveReport", as_json: bool) -> None:
    for missing in report.missing:
        say(f"missing: {missing.name} ({missing.reason})")
    if report.files or report.complete:
        say(
            f"received and verified {counted(len(report.files), 'file')}, "
            f"{format_bytes(report.bytes)}, in {format_seconds(report.seconds)}; "
            f"link loss {report.link_loss:.1%}"
        )
    if as_json:
        for file in report.files:
            emit("file", **dataclasses.asdict(file))
        for missing in report.missing:
            emit("missing", **dataclasses.asdict(missing))
        stats = {f.name: getattr(report.stats, f.name) for f in dataclasses.fields(report.stats)}
        emit(
            "received",
            complete=report.complete,
            problem=report.problem,
            files=len(report.files),
            bytes=report.bytes,
            seconds=report.seconds,
            link_loss=report.link_loss,
            stats=stats,
            outbox=report.outbox,
            number=report.number,
        )


async def _write_to_stdout(report: "ReceiveReport", folder: Path) -> None:
    """Only now that it is verified: bytes in a pipe cannot be taken back."""
    import asyncio

    if len(report.files) != 1:
        raise FecError(f"--out - takes one file, and this broadcast has {len(report.files)}")
    try:
        file = report.files[0].path.open("rb")
    except OSError as error:
        raise FecError(f"cannot read {error.filename} back: {error.strerror}") from None
    try:
        with file:
            while data := file.read(2**16):
                sys.stdout.buffer.write(data)
                await asyncio.sleep(0)  # lets a signal in
        sys.stdout.buffer.flush()
    except OSError as error:  # not a FecError, since no later broadcast could be written either
        raise OSError(f"cannot write to standard output: {error.strerror}") from None
    report.files[0].path.unlink(missing_ok=True)
    for parent in report.files[0].path.relative_to(folder).parents[:-1]:
        with contextlib.suppress(OSError):
            (folder / parent).rmdir()
