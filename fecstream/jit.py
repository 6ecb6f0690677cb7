"""How kernels are compiled and cached."""

import functools
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, without the GIL, and cache it on disk if there is room.

    Kernels check no bounds: Python validates before it calls one.
    """
    # numba names the cache file after the function and watches only its own source file.
    function.__qualname__ += "_" + _fingerprint(function.__module__.split(".")[1])
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # a read-only install, and no writable home
        compiled = _cached_in_temp(function)
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Like `kernel`, for a function that only kernels call. It is cached as part of them."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


@functools.cache
def _fingerprint(subpackage: str) -> str:
    """Digest all that can change a kernel's code. Kernels call only within their subpackage."""
    digest = hashlib.sha256(repr((_OPTIONS, numba.config.BOUNDSCHECK)).encode())
    for path in sorted(Path(__file__).with_name(subpackage).rglob("*.py")):
        source = path.read_bytes()
        if b"fecstream.jit" in source or b"numba" in source:
            digest.update(source)
    return digest.hexdigest()[:8]


def _cached_in_temp(function: Callable[..., Any]) -> Any:
    previous = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(_private_temp_folder())
        return numba.njit(cache=True, **_OPTIONS)(function)
    except (OSError, RuntimeError, AttributeError):
        return numba.njit(**_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous


def _private_temp_folder() -> Path:
    folder = Path(tempfile.gettempdir(), f"fecstream-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache holds machine code, so nobody else may be able to write to it.
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(folder)
    return folder
