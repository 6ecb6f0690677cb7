import os

# Kernels check no bounds unless told to, and numba reads this once, on import.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")

import pytest
from hypothesis import HealthCheck, settings

from tests.network import NEEDS_ROOT
from tests.release import NoHistoryError, earlier

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--stock-buffers", action="store_true", help="cap socket buffers at 208 KiB")
    parser.addoption("--no-namespaces", action="store_true", help="let tests that need root skip")
    parser.addoption("--disturb-for", type=float, default=0, help="seconds of test_together.py")
    parser.addoption("--disturb-seed", type=int, default=1, help="the seed of test_together.py")


def pytest_configure(config):
    if config.getoption("stock_buffers"):
        from tests import commands, stock_buffers

        stock_buffers.impose()
        commands.FECSTREAM[-1] = stock_buffers.__name__


@pytest.fixture(autouse=True)
def state_home(tmp_path_factory, monkeypatch):
    """Keeps the records of outboxes out of the user's home."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))


@pytest.fixture(scope="session")
def release():
    try:
        return earlier()
    except NoHistoryError as error:
        pytest.skip(str(error))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """CI installs every tool, so there a skipped test is a failure."""
    report = yield
    is_left_out = item.config.getoption("no_namespaces") and NEEDS_ROOT in str(report.longrepr)
    if report.skipped and os.environ.get("FECSTREAM_TEST_NO_SKIPS") and not is_left_out:
        report.outcome = "failed"
        report.longrepr = f"skipped where nothing may skip: {report.longrepr}"
    return report
