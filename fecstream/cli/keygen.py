"""`fecstream keygen`."""

from pathlib import Path

import click

from fecstream.cli.output import say
from fecstream.keys import Key


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
def keygen(file: Path) -> None:
    """Write a new random key to FILE, which only you can read. It never overwrites."""
    Key.generate().write(file)
    say(f"wrote {file}: give it to both ends, with --key-file")
