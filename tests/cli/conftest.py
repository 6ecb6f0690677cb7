import logging
import signal
import sys

import pytest

from fecstream.cli.main import main
from tests.trees import write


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
