"""How the command reports what goes wrong inside it."""

import subprocess

from tests.release import PRESENT

ENDS_EARLY = """
import sys
from fecstream.cli import main

def end_early(**_):
    raise EOFError("Ran out of input")

main.keygen.callback, sys.stderr = end_early, sys.stdout
main.main()
"""


def test_data_that_ends_early_is_an_error_and_no_interruption():
    process = PRESENT.popen("-c", ENDS_EARLY, "keygen", "unused", stdout=subprocess.PIPE)
    said, _ = process.communicate(timeout=60)

    assert process.returncode == 1
    assert said.strip() == "error: unexpected end of data: Ran out of input"
