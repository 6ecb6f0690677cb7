import contextlib
import gc
import logging
import os
import select
import signal
import sys
import time

# Kernels check no bounds unless told to, and numba reads this once, on import.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from fecstream.cli.main import main
from fecstream.emulation.link import SharedLink
from fecstream.net import UdpSocket
from tests.network import NEEDS_ROOT
from tests.release import NoHistoryError, earlier
from tests.trees import write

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


def pytest_collection_finish():
    """Or each full collection would search all that is imported, and stall every thread."""
    gc.freeze()


@pytest.fixture(autouse=True)
def state_home(tmp_path_factory, monkeypatch):
    """Keeps the records of outboxes out of the user's home."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))


@pytest.fixture
def patient_senders(monkeypatch):
    """Senders wait until the sockets that this process reads are empty.

    So no pause of the machine can overflow one, and a socket that is not read fails the test.
    """
    being_read, drain, send = [], UdpSocket.drain, UdpSocket.send

    def drain_in_view(socket, *args):
        being_read.append(socket)
        try:
            drain(socket, *args)
        finally:
            being_read.remove(socket)

    def has_unread_packets(port):
        sockets = [each for each in being_read.copy() if each.address.port == port]
        with contextlib.suppress(OSError, ValueError):  # it has just been closed
            return select.select(sockets, [], [], 0)[0]

    def send_once_emptied(socket, packets, to, *args):
        for first in range(0, len(packets), 32):
            patience = time.monotonic() + 10
            while has_unread_packets(to.port):
                assert time.monotonic() < patience, "the socket is no longer read"
                time.sleep(0.0001)
            some = packets[first : first + 32]
            if (sent := send(socket, some, to, *args)) < len(some):
                return first + sent
        return len(packets)

    monkeypatch.setattr(UdpSocket, "drain", drain_in_view)
    monkeypatch.setattr(UdpSocket, "send", send_once_emptied)


@pytest.fixture
def whole_turns(monkeypatch):
    """A driver's turn does all that is due, even if the machine pauses in the middle of it."""
    monkeypatch.setattr("fecstream.net.driver._LONGEST_TURN", 60)


@pytest.fixture
def patient_tunnels(monkeypatch):
    """Tunnels in this process do not take a pause of the machine for overload."""
    monkeypatch.setattr("fecstream.tunnel.common._MAX_QUEUE_AGE", 60)


@pytest.fixture
def time_links_by_traffic(monkeypatch):
    """Given the rate of a sender that never idles, a blackout takes the same packets each time."""
    choose = SharedLink._choose_survivors

    def set_rate(rate):
        def choose_in_step(link, count, _):
            runs = [
                choose(link, min(20, count - first), link.stats.received * 8 * 1400 / rate)
                for first in range(0, count or 1, 20)
            ]
            return np.concatenate(runs)

        monkeypatch.setattr(SharedLink, "_choose_survivors", choose_in_step)

    return set_rate


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs in this process, and gives the exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    logger = logging.getLogger("fecstream")
    write(tmp_path / "file", 10)

    def call(line):
        level, handlers = logger.level, logger.handlers[:]
        monkeypatch.setattr(sys, "argv", ["fecstream", *line.split()])
        with pytest.raises(SystemExit) as caught:
            main()
        logger.setLevel(level)
        logger.handlers = handlers
        output = capsys.readouterr()
        lines = [line for line in output.err.splitlines() if not line.startswith("compiling")]
        return caught.value.code, output.out, lines

    return call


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
