"""A pytest plugin that fills the kernel caches before any test starts.

Otherwise every worker, and every command that a test starts, would compile the same kernels at
once, while the tests' timeouts run. The release compiles beside the present tree, on another core.
"""

import contextlib
from pathlib import Path

import pytest

from tests.release import PRESENT, ROOT, NoHistoryError, earlier, warm_up


@pytest.hookimpl(tryfirst=True)  # before xdist starts its workers
def pytest_sessionstart(session: pytest.Session) -> None:
    if hasattr(session.config, "workerinput"):
        return
    trees = [PRESENT]
    if _may_run_the_release(session.config):
        with contextlib.suppress(NoHistoryError):  # its tests skip, and say why
            trees.append(earlier())
    warm_up(*trees)  # a failure shows in the tests


def _may_run_the_release(config: pytest.Config) -> bool:
    chosen = [Path(argument.partition("::")[0]).resolve() for argument in config.args]
    modules = ROOT.glob("tests/compatibility/test_release*.py")
    return any(module.is_relative_to(path) for module in modules for path in chosen)
