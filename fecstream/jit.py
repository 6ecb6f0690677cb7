"""How kernels are compiled and cached."""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import secrets
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, codegen, compiler, serialize
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_DIGEST_BYTES = hashlib.sha256().digest_size


def kernel(function: Function) -> Function:
    """Compile `function` on first use, without the GIL, and cache it on disk if there is room.

    Kernels check no bounds: Python validates before it calls one. Returning an array costs a
    microsecond, which is several times as much as passing one to be filled.
    """
    return _cached(function, _OPTIONS)


def kernel_with_gil(function: Function) -> Function:
    """Like `kernel`, for one that touches Python's objects or is over in a moment.

    A thread that lets go of the GIL may wait long to have it back.
    """
    return _cached(function, _OPTIONS | {"nogil": False})


def _cached(function: Function, options: dict[str, object]) -> Function:
    # The cache file is named after the function, so a change of source leads to another file.
    function.__qualname__ += "_" + _fingerprint(function.__module__.split(".")[1])
    compiled = numba.njit(**options)(function)
    try:
        compiled._cache = _KernelCache(function)
    except RuntimeError:  # a read-only install, and no writable home
        compiled._cache = _cache_in_temp(function)
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Like `kernel`, for a function that only kernels call. It is cached as part of them."""
    options = {"no_cpython_wrapper": True, "pipeline_class": _SubroutineCompiler, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


class _SubroutineCompiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        name = self.state.func_id.func_qualname
        self.state.library = _CodeToLink(self.state.targetctx.codegen(), name)
        return super().define_pipelines()


class _CodeToLink(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is optimised, and made into machine code, only as part of each kernel.

    numba would do both for a subroutine alone too, and again at each level of its callers.
    """

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # a copy, which numba keeps
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """In numba's folder, but with one checksummed file for each signature, and no index.

    numba's own files are trusted as they are, so one that a power cut tore fails every later run,
    or is run as machine code. Here it is compiled again, and replaced.
    """

    has_warned = False

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that it can compile, which is a fifth of a command's start.
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def _load_overload(self, signature: Any, context: Any) -> Any:
        key = self._index_key(signature, context.codegen())
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        digest, pickled = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if digest != hashlib.sha256(pickled).digest():
            return None
        stored_key, code = pickle.loads(pickled)
        return self._impl.rebuild(context, code) if stored_key == key else None

    def _save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        key = self._index_key(signature, result.codegen)
        pickled = serialize.dumps((key, self._impl.reduce(result)))
        try:
            _replace(self._path(key), hashlib.sha256(pickled).digest() + pickled)
        except OSError as error:
            if not _KernelCache.has_warned:
                _KernelCache.has_warned = True
                log.warning(
                    "cannot save kernels in %s, so the next run compiles them again: %s",
                    self.cache_path,
                    error.strerror,
                )

    def _path(self, key: object) -> Path:
        variant = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._impl.filename_base}.{variant}.nbc")


def _replace(path: Path, content: bytes) -> None:
    """Write by way of another name, since other processes may be reading or writing `path`."""
    draft = path.with_name(f"{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@functools.cache
def _fingerprint(subpackage: str) -> str:
    """Digest all that can change a kernel's code. Kernels call only within their subpackage."""
    digest = hashlib.sha256(repr((_OPTIONS, numba.config.BOUNDSCHECK)).encode())
    for path in sorted(Path(__file__).with_name(subpackage).rglob("*.py")):
        source = path.read_bytes()
        if b"fecstream.jit" in source or b"numba" in source:
            digest.update(source)
    return digest.hexdigest()[:8]


def _cache_in_temp(function: Callable[..., Any]) -> Any:
    previous = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(_private_temp_folder())
        return _KernelCache(function)
    except (OSError, RuntimeError, AttributeError):
        return caching.NullCache()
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
