"""`fecstream study`."""

from pathlib import Path

import click

from fecstream.cli.options import option
from fecstream.cli.output import say


@click.command()
@option(
    "--out",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder for the tables and plots.",
)
@option("--quick", is_flag=True, help="A rough run of seconds, in place of many minutes.")
@option("--seed", type=click.IntRange(min=0), default=0, help="The same seed, the same tables.")
def study(out: Path, quick: bool, seed: int) -> None:
    """Rerun the experiments of the paper that the code comes from."""
    from rich.console import Console
    from rich.progress import Progress, TaskID

    from fecstream.cli.compiling import announce_compiling
    from fecstream.study import run_study

    console = Console(stderr=True)
    tasks: dict[str, TaskID] = {}
    with announce_compiling(), Progress(console=console, disable=not console.is_terminal) as bars:

        def show(title: str, done: int, total: int) -> None:
            if title not in tasks:
                tasks[title] = bars.add_task(title, total=total)
            bars.update(tasks[title], completed=done)
            if bars.disable and 4 * done // total > 4 * (done - 1) // total:
                say(f"{title}: {done / total:.0%}")

        written = run_study(out, quick=quick, seed=seed, progress=show)
    say(f"wrote {len(written)} files to {out}")
