"""Whatever state the kernel cache is in, kernels run and are right."""

import contextlib
import random
import resource
import shutil

import numba
import pytest

from fecstream import jit

DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "garbage": lambda content: random.Random(1).randbytes(len(content)),
    # Still a valid pickle, and valid machine code, but it adds another number.
    "altered": lambda content: content.replace(b"\x78\x56\x34\x12", b"\x79\x56\x34\x12"),
}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def new_kernel():
    """As a new process would find it."""

    def add(number):
        return number + 0x12345678

    return jit.kernel(add)


def call(kernel, number=1):
    assert kernel(number) == number + 0x12345678
    return "cached" if kernel.stats.cache_hits else "compiled"


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


@contextlib.contextmanager
def no_room():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_torn_cache_is_compiled_again_and_mended(cache, damage):
    call(new_kernel())
    for path in files(cache):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))

    assert [call(new_kernel()), call(new_kernel())] == ["compiled", "cached"]


def test_one_signature_never_runs_the_code_of_another(cache):
    call(new_kernel(), 1), call(new_kernel(), 0.5)
    one, other = cache.rglob("*.nbc")
    contents = one.read_bytes(), other.read_bytes()
    other.write_bytes(contents[0]), one.write_bytes(contents[1])

    assert [call(new_kernel(), 0.5), call(new_kernel(), 1)] == ["compiled", "compiled"]


def test_with_a_full_disk_kernels_run_unsaved_and_it_is_said_once(cache, caplog, monkeypatch):
    first, second = new_kernel(), new_kernel()
    monkeypatch.setattr(type(first._cache), "has_warned", False, raising=False)
    with no_room():
        assert [call(first), call(second)] == ["compiled", "compiled"]

    assert files(cache) == []
    [warning] = caplog.messages
    assert f"cannot save kernels in {cache}" in warning


def test_a_cache_that_can_no_longer_be_read_or_written_is_done_without(cache):
    kernel = new_kernel()
    shutil.rmtree(cache)
    cache.touch()  # permissions would not stop root

    assert call(kernel) == "compiled"
