"""Option types, and the options that several commands share."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from fecstream import values
from fecstream.errors import ArgumentError
from fecstream.keys import Key

Command = TypeVar("Command", bound=Callable[..., Any])

_RIVALS = (
    ("loss", "repair"),
    ("passes", "loop"),
    ("latency", "max_delay"),
    ("latency", "block_size"),
)


class CommandGroup(click.Group):
    """Lists its commands in the order given, and wraps a long summary where click would cut it."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [
            (name, each.get_short_help_str(sys.maxsize)) for name, each in self.commands.items()
        ]
        with formatter.section("Commands"):
            formatter.write_dl(rows)


class Spelled(click.ParamType):  # type: ignore[type-arg]  # generic only in newer click
    """An option read by one of the library's own parsers."""

    def __init__(self, name: str, parse: Callable[[object], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except ArgumentError as error:
            self.fail(str(error), param, ctx)


ADDRESS = Spelled("address", values.parse_address)
SHARE = Spelled("share", values.parse_share)
RATE = Spelled("rate", values.parse_rate)
DURATION = Spelled("duration", values.parse_duration)
SIZE = Spelled("bytes", values.parse_size)


def option(flag: str, *names: str, **attributes: Any) -> Callable[[Command], Command]:
    """A `click.option` that also reads `FECSTREAM_<FLAG>`."""
    variable = "FECSTREAM_" + flag.removeprefix("--").replace("-", "_").upper()
    return click.option(flag, *names, envvar=variable, show_default=True, **attributes)


loss_option = option("--loss", type=SHARE, help="Packet loss to survive.  [default: 10%]")
repair_option = option(
    "--repair", type=SHARE, help="Repair packets per source packet, in place of --loss."
)
outage_option = option(
    "--outage", type=DURATION, help="Also survive one blackout this long, on top of --loss."
)
packet_size_option = option(
    "--packet-size", type=SIZE, help="Largest UDP payload.  [default: 1400]"
)
interface_option = option("--interface", metavar="NAME|ADDRESS", help="Network interface to use.")
ttl_option = option("--ttl", type=int, help="Hops that multicast may travel.  [default: 1]")
key_file_option = option(
    "--key-file", type=click.Path(path_type=Path), help="Key from `fecstream keygen`."
)
json_option = option("--json", "as_json", is_flag=True, help="Write events to standard output.")


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that the user set, so that the library's defaults hold for the rest."""
    chosen = {name: value for name, value in options.items() if value is not None}
    source = click.get_current_context().get_parameter_source
    for pair in _RIVALS:
        for typed, other in pair, pair[::-1]:
            is_typed = [source(name) is ParameterSource.COMMANDLINE for name in (typed, other)]
            if typed in chosen and is_typed == [True, False]:
                chosen.pop(other, None)  # the command line outranks the environment
    if "key_file" in chosen:
        chosen["key"] = Key.read(chosen.pop("key_file"))
    return chosen
