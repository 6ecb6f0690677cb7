"""Compiling kernels on every core.

The steps of a warm-up wait in a pipe, a byte each, and the command takes them in turn. If it meets
a kernel that is not in the cache, it starts helpers, which take steps from the same pipe and leave
their kernels in the cache. The command then loads those. So a helper that fails costs only time.
"""

import contextlib
import os
import pkgutil
import subprocess
import sys
from collections.abc import Callable, Iterator

from numba.core import event

from fecstream import warming
from fecstream.cli.output import say

_MOST_HELPERS = 3  # each takes 200 MB, and more would only wait for the longest step


@contextlib.contextmanager
def on_every_core() -> Iterator[None]:
    """Have warm-ups use every core, and explain the wait if there is one."""
    previous, warming.run_steps = warming.run_steps, _run_with_helpers
    try:
        with announce_compiling():
            yield
    finally:
        warming.run_steps = previous


def announce_compiling() -> contextlib.AbstractContextManager[object]:
    """Explain the wait, once, if a kernel turns out not to be in the cache."""
    return _on_first_compile(
        lambda: say("compiling kernels for this machine, about 10 s; later runs start at once")
    )


def _on_first_compile(action: Callable[[], None]) -> contextlib.AbstractContextManager[object]:
    listening: contextlib.AbstractContextManager[object]
    listening = event.install_listener("numba:compile", _FirstCompile(action))
    return listening


class _FirstCompile(event.Listener):  # type: ignore[misc]
    def __init__(self, action: Callable[[], None]) -> None:
        self._pending = [action]

    def on_start(self, _: object) -> None:
        if self._pending:
            self._pending.pop()()

    def on_end(self, _: object) -> None:
        pass


def _run_with_helpers(steps: warming.Steps) -> None:
    with contextlib.ExitStack() as stack:  # which waits for the helpers
        queue, feed = os.pipe()
        stack.callback(os.close, queue)
        os.write(feed, bytes(range(len(steps))))
        os.close(feed)

        def start_helpers() -> None:
            with contextlib.suppress(OSError):
                for _ in range(min(_count_cores() - 1, len(steps) - 1, _MOST_HELPERS)):
                    stack.enter_context(_start_helper(queue, steps))

        with _on_first_compile(start_helpers):
            for number in _take_from(queue):
                steps[number]()
    warming.run_in_turn(steps)


def _take_from(queue: int) -> Iterator[int]:
    while number := os.read(queue, 1):
        yield number[0]


def _count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _start_helper(queue: int, steps: warming.Steps) -> subprocess.Popen[bytes]:
    names = [f"{step.__module__}:{step.__name__}" for step in steps]
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(os.getpid()), *names],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},  # so it finds this fecstream
        stdin=queue,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def _help(command: str, *names: str) -> None:
    for number in _take_from(sys.stdin.fileno()):
        if os.getppid() != int(command):  # it was killed
            break
        pkgutil.resolve_name(names[number])()
    os._exit(0)  # or the command would wait while Python frees numba's objects


if __name__ == "__main__":
    _help(*sys.argv[1:])
