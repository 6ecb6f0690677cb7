"""A pytest plugin that fills the kernel cache before any test starts.

Otherwise every worker, and every command that a test starts, would compile the same kernels at
once, while the tests' timeouts run.
"""

import subprocess
import sys

import pytest

WARM_UP = """
from fecstream.cli.runtime import announce_compiling
from fecstream.startup import warm_up

with announce_compiling():
    warm_up()
"""


@pytest.hookimpl(tryfirst=True)  # before xdist starts its workers
def pytest_sessionstart(session: pytest.Session) -> None:
    if not hasattr(session.config, "workerinput"):
        subprocess.run([sys.executable, "-c", WARM_UP], check=False)  # a failure shows in the tests
