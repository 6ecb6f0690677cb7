"""How errors and log lines name an option: `packet_size` in Python, --packet-size in a command."""

import contextlib
import re
from collections.abc import Iterator

_MARKED = re.compile(r"`(\w+)`")

# Not a context variable, since messages also come from worker threads.
_is_command = False


def name_options(text: str) -> str:
    """Spell each option that is in backticks as the user would type it.

    Pass only our own words: a file's name may have backticks too.
    """
    return _MARKED.sub(lambda name: as_flag(name[1]) if _is_command else name[1], text)


def as_flag(option: str) -> str:
    return "--" + option.replace("_", "-")


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """For as long as a command runs."""
    global _is_command
    _is_command = True
    try:
        yield
    finally:
        _is_command = False
