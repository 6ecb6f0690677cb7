"""`--stats-interval` and `--metrics`, for any command that can say what its figures are."""

import contextlib
import functools
import importlib.util
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, cast

import click

from fecstream.cli.monitoring.figures import Figures
from fecstream.cli.monitoring.history import STEP_SECONDS, History
from fecstream.cli.monitoring.lines import describe
from fecstream.cli.monitoring.systemd import notify
from fecstream.cli.options import ADDRESS, DURATION, Command, option
from fecstream.cli.output import emit, say
from fecstream.errors import ArgumentError
from fecstream.values import Address

if TYPE_CHECKING:
    from fecstream.cli.monitoring.metrics import MetricsServer

_SHORTEST_INTERVAL = 0.01
_LONGEST_WAIT = 0.5


def monitoring_options(command: Command) -> Command:
    """Add the two options. They go to `monitored`, and not to the command's function."""

    @option("--stats-interval", type=DURATION, help="Show the counts this often.")
    @option("--metrics", type=ADDRESS, help="Serve Prometheus metrics here, at /metrics.")
    @functools.wraps(command)
    def with_options(stats_interval: float | None, metrics: Address | None, **others: Any) -> Any:
        if stats_interval is not None and stats_interval < _SHORTEST_INTERVAL:
            raise ArgumentError("--stats-interval must be 10ms or more")
        # Bound first, so that a port in use stops the command before it has done anything.
        with _bind(metrics) if metrics else contextlib.nullcontext() as server:
            click.get_current_context().meta[__name__] = stats_interval, server
            return command(**others)

    return cast(Command, with_options)


def _bind(address: Address) -> "MetricsServer":
    if not importlib.util.find_spec("prometheus_client"):
        raise ArgumentError("--metrics needs prometheus-client: pip install 'fecstream[metrics]'")
    from fecstream.cli.monitoring.metrics import MetricsServer

    return MetricsServer(address)


@contextlib.contextmanager
def monitored(read: Callable[[], Figures]) -> Iterator[None]:
    """Show the figures as the options ask. Enter it once the command is ready: systemd is told so.

    It needs a running event loop, and calls `read` on that loop alone.
    """
    context, monitor = click.get_current_context(), _Monitor(read)
    interval, server = context.meta[__name__]
    as_json = context.params.get("as_json", False)

    def show() -> None:
        if as_json:
            emit("stats", **monitor.read())
        else:
            say(f"stats: {describe(monitor.read())}")

    with contextlib.ExitStack() as stack:
        if server:
            stack.enter_context(server.serving(monitor.read))
            say(f"serving metrics at http://{server.address}/metrics")
            if as_json:
                emit("metrics", address=str(server.address))
        if server or interval:
            stack.enter_context(_repeating(monitor.read, STEP_SECONDS))
        if interval:
            stack.enter_context(_repeating(show, interval))
        notify("READY=1")
        stack.callback(notify, "STOPPING=1")
        yield


class _Monitor:
    """Brings figures from the loop to other threads. A blocked loop's last figures stand."""

    def __init__(self, read: Callable[[], Figures]) -> None:
        import asyncio

        self._read, self._history, self._started = read, History(), time.monotonic()
        self._loop = asyncio.get_running_loop()
        self._lock, self._is_fresh = threading.Lock(), threading.Event()
        self._refresh()

    def read(self) -> Figures:
        with self._lock:
            if self._is_fresh.is_set():  # or else the loop has a request already
                self._is_fresh.clear()
                with contextlib.suppress(RuntimeError):  # it has closed
                    self._loop.call_soon_threadsafe(self._refresh)
        self._is_fresh.wait(_LONGEST_WAIT)
        return self._figures

    def _refresh(self) -> None:
        seconds = time.monotonic() - self._started
        self._figures = self._history.extend(self._read(), seconds, time.time())
        self._is_fresh.set()


@contextlib.contextmanager
def _repeating(action: Callable[[], object], interval: float) -> Iterator[None]:
    stop = threading.Event()

    def repeat() -> None:
        with contextlib.suppress(BrokenPipeError):  # nobody reads the counts any more
            while not stop.wait(min(interval, threading.TIMEOUT_MAX)):
                action()

    thread = threading.Thread(target=repeat, name="stats", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
