"""Moving a finished file into a folder, so that it is what a file made there would be."""

import contextlib
import errno
import os
import secrets
import stat

from fecstream.files.receiving.storage.disk import copy_attributes, write_sparsely

_CHUNK = 2**20


class Mover:
    """Renames where it can, and copies where it must. It remembers the folders that it has seen."""

    def __init__(self) -> None:
        self._inherited: dict[str, object] = {}

    def move(self, part: str, path: str) -> None:
        """Onto a link, this replaces the link itself."""
        if self._inheritance(os.path.dirname(part)) == self._inheritance(os.path.dirname(path)):
            try:
                os.replace(part, path)
                return
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
        _copy(part, path)
        os.unlink(part)

    def _inheritance(self, folder: str) -> object:
        """What a new file gets from `folder`: its group if it is setgid, and its default ACL."""
        if folder not in self._inherited:
            status, acl = os.stat(folder), None
            if hasattr(os, "getxattr"):
                with contextlib.suppress(OSError):
                    acl = os.getxattr(folder, "system.posix_acl_default")
            self._inherited[folder] = status.st_gid if status.st_mode & stat.S_ISGID else None, acl
        return self._inherited[folder]


def _copy(part: str, path: str) -> None:
    """The copy gets its name only when it is whole and durable."""
    draft = os.path.join(os.path.dirname(path), f".fecstream-{secrets.token_hex(8)}.part")
    try:
        with open(part, "rb") as source, open(draft, "xb") as copy:
            while data := source.read(_CHUNK):
                write_sparsely(copy, memoryview(data), old_size=0)
            copy.truncate()
            os.fsync(copy.fileno())
        status = os.stat(part)
        copy_attributes(draft, status.st_mtime_ns, bool(status.st_mode & stat.S_IXUSR))
        os.replace(draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(draft)
        raise
