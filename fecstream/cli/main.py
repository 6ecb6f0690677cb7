"""The `fecstream` command. Subcommands import the library only when they run, so help is quick."""

import contextlib
import logging
import os
import signal
import sys
from typing import NoReturn

import click

from fecstream.cli.demo import demo
from fecstream.cli.keygen import keygen
from fecstream.cli.options import CommandGroup
from fecstream.cli.output import FAILED, INTERRUPTED, WRONG_USAGE, LogLines, say
from fecstream.cli.pipe import pipe
from fecstream.cli.plan import plan
from fecstream.cli.proxy import proxy
from fecstream.cli.receive import receive
from fecstream.cli.send import send
from fecstream.cli.study import study
from fecstream.cli.tunnel import tunnel
from fecstream.errors import ArgumentError, FecError
from fecstream.wording import naming_flags


@click.group(
    cls=CommandGroup,
    commands=[demo, send, receive, pipe, tunnel, proxy, plan, keygen, study],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="fecstream", message="fecstream %(version)s")
def fecstream() -> None:
    """Get files, pipes and UDP traffic across lossy links, one way or with feedback.

    Start with `fecstream demo`. Any option also comes from the environment: --loss is
    FECSTREAM_LOSS, --key-file is FECSTREAM_KEY_FILE.
    """


def main() -> NoReturn:
    """Run the command, and turn each failure into one line and an exit status."""
    _replace_closed_streams()
    log = logging.getLogger("fecstream")
    log.addHandler(LogLines())
    log.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with naming_flags():
            sys.exit(fecstream(prog_name="fecstream", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(WRONG_USAGE)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except ArgumentError as error:
        _fail(str(error), WRONG_USAGE)
    except (FecError, OSError) as error:
        _fail(str(error), FAILED)
    except (click.Abort, KeyboardInterrupt) as error:
        if isinstance(error.__cause__, EOFError):  # click takes any for Ctrl-D at a prompt
            _fail(f"unexpected end of data: {error.__cause__}".removesuffix(": "), FAILED)
        say("interrupted")
        sys.exit(INTERRUPTED)


def _replace_closed_streams() -> None:
    """Or a socket would get one of their descriptors, on which libuv aborts."""
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115


def _fail(message: str, status: int) -> NoReturn:
    say(f"error: {message}")
    try:
        sys.stdout.flush()
    except OSError:  # or Python would try again at exit, and print a traceback
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)
