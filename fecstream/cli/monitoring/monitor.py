"""`--stats-interval` and `--metrics`, for any command that can say what its figures are."""

import contextlib
import functools
import importlib.util
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import click

from fecstream.cli.monitoring.figures import Figures
from fecstream.cli.monitoring.history import STEP_SECONDS, History
from fecstream.cli.monitoring.lines import describe
from fecstream.cli.monitoring.systemd import notify
from fecstream.cli.options import ADDRESS, DURATION, option
from fecstream.cli.output import emit, say
from fecstream.errors import ArgumentError
from fecstream.values import Address

if TYPE_CHECKING:
    from fecstream.cli.monitoring.metrics import MetricsServer

_SHORTEST_INTERVAL = 0.01


def monitoring_options(command: Callable[..., Any]) -> Callable[..., Any]:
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

    return with_options


def _bind(address: Address) -> "MetricsServer":
    if not importlib.util.find_spec("prometheus_client"):
        raise ArgumentError("--metrics needs prometheus-client: pip install 'fecstream[metrics]'")
    from fecstream.cli.monitoring.metrics import MetricsServer

    return MetricsServer(address)


@contextlib.contextmanager
def monitored(read: Callable[[], Figures]) -> Iterator[None]:
    """Show the figures as the options ask. Enter it once the command is ready: systemd is told so.

    `read` is called on other threads, so that a busy or blocked command still answers.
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
    def __init__(self, read: Callable[[], Figures]) -> None:
        self._read, self._history = read, History()
        self._lock, self._started = threading.Lock(), time.monotonic()

    def read(self) -> Figures:
        with self._lock:
            return self._history.extend(self._read(), time.monotonic() - self._started, time.time())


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
