"""Moving a file that has been sent out of the outbox: never over another, and never a later one."""

import contextlib
import filecmp
import functools
import os
import shutil
from pathlib import Path

from fecstream.files.receiving.storage.disk import sync, version_of
from fecstream.files.receiving.storage.placement import end_of_run, stem_of

_DRAFT, _LEAVING = ".fecstream-copy.part", ".fecstream-leaving.part"


def move(source: str, sent: os.stat_result, done: Path, name: str) -> bool:
    """False if `source` is no longer the file that was `sent`. It then stays."""
    *folders, last = name.split("/")
    done.mkdir(parents=True, exist_ok=True)
    target = functools.reduce(_make_folder, folders, done) / last
    stem = os.path.join(target.parent, stem_of(target.name))
    free = end_of_run(lambda number: os.path.lexists(f"{stem}.new-{number}"))
    latest = f"{stem}.new-{free - 1}" if free > 1 else str(target)
    if _is_copy(latest, source):  # a crash came between the two steps
        return _remove(source, sent)
    path = f"{stem}.new-{free}" if os.path.lexists(target) else str(target)
    try:
        os.link(source, path)
    except FileExistsError:
        raise
    except OSError:  # another file system, or one without links
        _copy(source, path)
    if not (is_moved := _remove(source, sent)):
        os.unlink(path)
    return is_moved


def _make_folder(parent: Path, name: str) -> Path:
    """Under another name, if a file that was moved earlier has this one."""
    if _is_in_the_way(path := parent / name):
        stem = parent / stem_of(name)
        free = end_of_run(lambda number: _is_in_the_way(Path(f"{stem}.new-{number}")))
        path = Path(f"{stem}.new-{free}")
    path.mkdir(exist_ok=True)
    return path


def _is_in_the_way(path: Path) -> bool:
    return os.path.lexists(path) and not path.is_dir()


def _is_copy(path: str, source: str) -> bool:
    """Its time tells it from another day's file with the same content."""
    if not os.path.isfile(path) or os.path.islink(path):
        return False
    is_as_old = os.stat(path).st_mtime_ns == os.stat(source).st_mtime_ns
    return is_as_old and filecmp.cmp(path, source, shallow=False)


def _copy(source: str, path: str) -> None:
    draft = os.path.join(folder := os.path.dirname(path), _DRAFT)
    try:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(draft)
        with open(source, "rb") as original, open(draft, "xb") as copy:
            shutil.copyfileobj(original, copy)
            copy.flush()
            os.fsync(copy.fileno())
        with contextlib.suppress(OSError):  # as far as the file system has modes and times
            shutil.copystat(source, draft)
        _rename_unless_taken(draft, path)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)
    with contextlib.suppress(OSError):
        sync(folder, os.O_RDONLY)


def _remove(source: str, sent: os.stat_result) -> bool:
    """A writer may put a new file under the name at any moment, so it is checked under another."""
    if not _is_same(source, sent):
        return False
    os.replace(source, aside := os.path.join(os.path.dirname(source), _LEAVING))
    if not (is_same := _is_same(aside, sent)):
        with contextlib.suppress(FileExistsError):  # a yet later one
            _rename_unless_taken(aside, source)
    with contextlib.suppress(FileNotFoundError):
        os.unlink(aside)
    return is_same


def _is_same(path: str, sent: os.stat_result) -> bool:
    return version_of(os.lstat(path)) == version_of(sent)


def _rename_unless_taken(old: str, new: str) -> None:
    """The old name may remain."""
    try:
        os.link(old, new)
    except OSError:
        if os.path.lexists(new):
            raise
        os.rename(old, new)
