"""Names of files: which may travel, and how to spell those that a system will not take."""

import re
import unicodedata
import urllib.parse

from fecstream.errors import ArgumentError

STATE_FOLDER = ".fecstream"
MAX_NAME = 4096

_NOT_UNICODE = re.compile("[\ud800-\udfff]")
_NOT_PORTABLE = re.compile(
    r"""[\ud800-\udfff\x00-\x1f"*:<>?\\|]
    | [.\ ]\Z
    | \A(?=(?:CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(?:COM|LPT)[0-9¹²³])\ *(?:\.|\Z)).  # a device
    """,
    re.VERBOSE | re.IGNORECASE,
)


def check_name(name: str) -> str:
    """Refuse any name that could lead out of the output folder, or into its bookkeeping."""
    parts = name.split("/")
    if any(part in ("", ".", "..") for part in parts) or "\0" in name:
        raise ArgumentError(f"{name[:200]!r} is not a plain relative name")
    if parts[0].casefold() == STATE_FOLDER:
        raise ArgumentError(f"the name {STATE_FOLDER} is kept for the receiver's own use")
    if len(bytes_of(name)) > MAX_NAME:
        raise ArgumentError(f"{name[:60]!r}... is longer than {MAX_NAME} bytes")
    return name


def bytes_of(name: str) -> bytes:
    """UTF-8, but for the bytes that were none when Python read the name."""
    try:
        return name.encode(errors="surrogateescape")
    except UnicodeEncodeError:  # half a UTF-16 pair, which Windows allows
        return name.encode(errors="surrogatepass")


def as_unicode(name: str) -> str:
    """With %XX for each byte that is not UTF-8."""
    return _NOT_UNICODE.sub(_escape, name)


def portable(part: str) -> str:
    """One part of a name, with %XX for whatever Windows, FAT or macOS would refuse."""
    return _NOT_PORTABLE.sub(_escape, part)


def folded(name: str) -> str:
    """The same for any two names that might end up as one file."""
    plain = urllib.parse.unquote(name, errors="surrogateescape")
    caseless = unicodedata.normalize("NFKD", plain).upper().casefold()
    return "/".join(part.rstrip(". ") for part in caseless.split("/"))


def _escape(match: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in bytes_of(match[0]))
