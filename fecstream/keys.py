"""Shared keys and their files."""

import os
import re
import secrets
from pathlib import Path
from typing import Self

from fecstream.errors import ArgumentError

_SIZE = 32
_PREFIX = "fecstream-key-1:"
_TEXT = re.compile(f"(?:{_PREFIX})?([0-9a-f]{{{2 * _SIZE}}})")
# Editors add these: byte-order marks, the zero bytes of UTF-16 and UTF-32, spaces, quotes.
_NOISE = re.compile(r"""[^!-~]|["']""")


class Key:
    """A 256-bit secret that both ends hold. It never shows in a repr or an error."""

    __slots__ = ("_secret",)

    def __init__(self, key: bytes | str) -> None:
        """Take 32 random bytes, or the line that `fecstream keygen` writes."""
        if isinstance(key, bytes) and len(key) == _SIZE:
            self._secret = key
        else:
            other_forms = f", {_SIZE} random bytes, or a key file as a pathlib.Path"
            self._secret = _read_line(key, other_forms)

    @classmethod
    def generate(cls) -> Self:
        """A new random key."""
        return cls(secrets.token_bytes(_SIZE))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """The key in a file that `write` made, however an editor has saved it since."""
        try:
            with open(path, "rb") as file:
                return cls(_read_line(file.read(4096)))
        except OSError as error:
            raise ArgumentError(f"cannot read key file {_shown(path)}: {error.strerror}") from None
        except ArgumentError as error:
            raise ArgumentError(f"{_shown(path)}: {error}") from None

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save the key as one line that only its owner can read. Never overwrites."""
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        except FileExistsError:
            raise ArgumentError(f"{_shown(path)} exists, and a key never overwrites") from None
        except OSError as error:
            raise ArgumentError(f"cannot write {_shown(path)}: {error.strerror}") from None
        with open(descriptor, "w") as file:
            file.write(f"{_PREFIX}{self._secret.hex()}\n")
            file.flush()
            os.fsync(descriptor)

    def __bytes__(self) -> bytes:
        return self._secret

    def __repr__(self) -> str:
        return "Key(<hidden>)"


def parse_key(value: object) -> Key | None:
    """Read whatever `key=` accepts."""
    if value is None or isinstance(value, Key):
        return value
    if isinstance(value, os.PathLike):
        return Key.read(Path(value))
    if isinstance(value, bytearray | memoryview):
        value = bytes(value)
    if isinstance(value, bytes | str):
        return Key(value)
    raise ArgumentError(f"a key is a Key, bytes, text or a Path, not {type(value).__name__}")


def _read_line(line: bytes | str, other_forms: str = "") -> bytes:
    """`other_forms` are what else the caller would have taken, for the error."""
    text = _NOISE.sub("", line if isinstance(line, str) else line.decode("latin-1")).lower()
    if match := _TEXT.fullmatch(text):
        return bytes.fromhex(match[1])
    if text.startswith("fecstream-key-") and not text.startswith(_PREFIX):
        raise ArgumentError("this key is of a newer format: upgrade fecstream")
    raise ArgumentError(
        f"not a key: expected the line that `fecstream keygen` writes ({_PREFIX} and "
        f"{2 * _SIZE} hex digits){other_forms}"
    )


def _shown(path: str | os.PathLike[str]) -> str:
    """The path, unless it is a key given by mistake in place of its file."""
    return _TEXT.sub("<a key>", os.fspath(path))
