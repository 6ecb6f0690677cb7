"""Runs the experiments on every core, and writes their tables and figures."""

import importlib.util
import logging
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from fecstream.codec.errors import check_integer
from fecstream.study import trials
from fecstream.study.experiments import FULL, QUICK, Experiments, Progress
from fecstream.study.tables import Table, fitted_exponent, write_csv

log = logging.getLogger(__name__)


def run_study(
    out: str | os.PathLike[str],
    *,
    quick: bool = False,
    seed: int = 0,
    progress: Progress | None = None,
) -> list[Path]:
    """Write a CSV table and a plot of each result into the folder `out`. Returns the files.

    It starts processes, so a script that calls it needs `if __name__ == "__main__":`.

    Args:
        quick: a rough run of seconds, in place of some 20 minutes of processor time.
        progress: called with an experiment's title, its batches done, and its batches in all.
    """
    seed = check_integer("seed", seed, 0, 2**64 - 1)
    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    can_plot = importlib.util.find_spec("matplotlib") is not None
    written = []
    if can_plot:
        from fecstream.study import plots

        written.append(plots.plot_matrix(folder, seed))
    else:
        log.warning("writing tables only: for plots, install fecstream[plot]")

    # Compile once, here, and the workers find the kernels in the cache.
    for ensemble in "band", None:
        trials.worst_case_operations(np.random.default_rng(0), ensemble, 1000)
    trials.light_codewords(np.random.default_rng(0), None, 1000)
    pool = ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"),
        initializer=signal.signal,  # Ctrl-C is for this process to handle
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    try:
        experiments = Experiments(QUICK if quick else FULL, seed, pool, progress or _ignore)
        for table in experiments.tables():
            written.append(table.write(folder))
            if table.name == "operations_by_k":
                written.append(_write_exponents(table, folder))
            if can_plot:
                written.append(plots.plot_table(table, folder))
    finally:
        pool.shutdown(cancel_futures=True)
    return written


def _write_exponents(table: Table, folder: Path) -> Path:
    rows = [(code, round(fitted_exponent(curve), 3)) for code, curve in table.curves().items()]
    return write_csv(folder / "operations_exponents.csv", ("code", "exponent_of_k"), rows)


def _ignore(title: str, done: int, total: int) -> None:
    pass
