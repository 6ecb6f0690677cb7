"""Running the real command, as a user does."""

import contextlib
import re
import signal
import subprocess
import sys

import click

from fecstream.cli.main import fecstream
from tests.release import Tree

FECSTREAM = [sys.executable, "-m", "fecstream"]
_CAPTURED = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def all_commands(group=fecstream):
    for command in group.commands.values():
        yield from all_commands(command) if isinstance(command, click.Group) else [command]


def run(*arguments, **options):
    argv = [*FECSTREAM, *map(str, arguments)]
    return subprocess.run(argv, **{**_CAPTURED, "timeout": 150, **options})


class Running:
    """A command in the background, here or on a host of a test network, of this or any tree."""

    def __init__(self, *arguments, host=None, tree: Tree | None = None, **options):
        start = host.popen if host else subprocess.Popen
        command = [tree.python, "-m", "fecstream"] if tree else FECSTREAM
        options = {"env": tree.environment if tree else None} | options
        self.process = start([*command, *map(str, arguments)], **_CAPTURED | options)
        self.stdout = self.stderr = ""

    def listening(self):
        """Wait until it listens, and note where."""
        while not (match := re.search(r"listening on (\S+)", self.stderr)):
            # Unbuffered, so that nothing is kept from `finish`.
            line = self.process.stderr.buffer.raw.readline()
            assert line, self.stderr
            self.stderr += line.decode()
        self.address = match[1]
        host, _, port = self.address.rpartition(":")
        self.endpoint = (host.strip("[]"), int(port))
        return self

    def finish(self, timeout=150):
        stdout, stderr = self.process.communicate(timeout=timeout)
        self.stdout += stdout or ""
        self.stderr += stderr
        assert "Traceback" not in self.stderr, self.stderr
        return self.process.returncode

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.finish()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        with contextlib.suppress(OSError), self.process:
            pass
