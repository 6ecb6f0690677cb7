"""Real file systems, mounted where only one test can see them."""

import contextlib
import ctypes
import functools
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

_CLONE_NEWNS = 0x20000
_DRIVERS = {
    "exfat": (["mkfs.exfat"], ["mount.exfat-fuse", "-d"]),
    "fat": (["mkfs.vfat"], ["fusefat", "-f", "-s", "-o", "rw+"]),
}


def with_private_mounts(test):
    """Runs the test on a thread with a mount namespace of its own, which ends with it."""

    def isolated(arguments):
        if sys.platform != "linux" or ctypes.CDLL(None).unshare(_CLONE_NEWNS):
            pytest.skip("mounting takes root, on Linux")
        _run("mount", "--make-rprivate", "/")
        test(**arguments)

    @functools.wraps(test)
    def on_a_thread(**arguments):
        with ThreadPoolExecutor(1) as thread:
            thread.submit(isolated, arguments).result()

    return on_a_thread


@contextlib.contextmanager
def mounted(kind, folder):
    """`kind` is tmpfs, bind, exfat or fat. The last two run on FUSE."""
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if kind in _DRIVERS:
            _mount_image(kind, folder, stack)
        else:
            _run("mount", *(["--bind", folder] if kind == "bind" else ["-t", kind, kind]), folder)
        stack.callback(_run, "umount", folder)
        yield folder


def _mount_image(kind, folder, stack):
    make, driver = _DRIVERS[kind]
    if not (shutil.which(make[0]) and shutil.which(driver[0]) and os.path.exists("/dev/fuse")):
        pytest.skip(f"needs FUSE, {make[0]} and {driver[0]}")
    image = folder.with_suffix(".img")
    with image.open("wb") as file:
        file.truncate(2**25)
    _run(*make, image)
    source = stack.enter_context(loop_device(image)) if kind == "exfat" else image
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = stack.enter_context(subprocess.Popen([*driver, source, folder], **quiet))
    stack.callback(process.kill)
    for _ in range(500):
        if os.path.ismount(folder):
            return
        time.sleep(0.01)
    raise TimeoutError(f"{driver[0]} did not mount {folder}")


@contextlib.contextmanager
def loop_device(image):
    if not os.access("/dev/loop-control", os.W_OK):
        pytest.skip("needs loop devices")
    device = _run("losetup", "--find", "--show", image).strip()
    try:
        yield device
    finally:
        _run("losetup", "--detach", device)


def _run(*argv):
    return subprocess.run(argv, check=True, text=True, stdout=subprocess.PIPE, timeout=20).stdout
