"""Runs an earlier commit beside the present tree, for tests and benchmarks.

An earlier commit gets a virtual environment of its own, under .release_cache. It borrows the
dependencies that are installed here, so building it takes no network and a fraction of a second.
This checkout comes last on its path: `tests` and `benchmarks` can be imported there, and they then
drive that commit's `fecstream`.
"""

import compileall
import hashlib
import io
import os
import site
import subprocess
import sys
import sysconfig
import tempfile
import venv
import zipfile
from dataclasses import dataclass
from pathlib import Path

RELEASE = "31e0b3d"
ROOT = Path(__file__).resolve().parent.parent

_WARM_UP = """
import fecstream
from fecstream.cli import runtime

async def load_kernels():
    async with fecstream.open_receiver("127.0.0.1:0") as receiver:
        async with fecstream.open_sender(receiver.address):
            pass

runtime.run(load_kernels())
"""


class NoHistoryError(Exception):
    """The commit cannot be had from this checkout."""


@dataclass(frozen=True)
class Tree:
    """One version of fecstream, and the interpreter that runs it."""

    python: Path
    folder: Path
    """Holds `fecstream` and `docs`."""

    @property
    def environment(self) -> dict[str, str]:
        """Keeps any other fecstream out, also from the processes that a process starts."""
        return os.environ | {"PYTHONPATH": str(self.folder), "PYTHONSAFEPATH": "1"}

    def popen(self, *arguments, **options) -> subprocess.Popen:
        """Start its interpreter."""
        argv = [self.python, *map(str, arguments)]
        return subprocess.Popen(argv, env=self.environment, text=True, **options)

    def output(self, *arguments) -> str:
        """Run its interpreter, which must succeed."""
        argv = [self.python, *map(str, arguments)]
        return subprocess.check_output(argv, env=self.environment, text=True)


PRESENT = Tree(Path(sys.executable), ROOT)


def earlier(commit: str = RELEASE) -> Tree:
    """The tree of `commit`, built on first use."""
    full_name = _git(commit, "rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()
    borrowed = hashlib.sha256(repr((sys.version, _borrowed_paths())).encode()).hexdigest()
    home = ROOT / ".release_cache" / f"{full_name[:12]}-{borrowed[:8]}"
    if not home.exists():
        _build(full_name, home)
    return Tree(_path_in(home, "scripts") / Path(sys.executable).name, _path_in(home, "purelib"))


def warm_up(*trees: Tree) -> bool:
    """Fill the trees' caches, side by side. False if one of them fails."""
    for tree in trees:  # as an install does, even where Python is told to write no bytecode
        compileall.compile_dir(tree.folder / "fecstream", quiet=2)
    processes = [tree.popen("-c", _WARM_UP) for tree in trees]
    statuses = [process.wait() for process in processes]
    return not any(statuses)


def _build(commit: str, home: Path) -> None:
    """Under another name until it is whole, so that processes may race to build it."""
    archive = _git(commit, "archive", "--format=zip", commit, "fecstream", "docs")
    home.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=home.parent) as scratch:
        draft = Path(scratch, "venv")
        venv.create(draft, symlinks=os.name != "nt")
        packages = _path_in(draft, "purelib")
        zipfile.ZipFile(io.BytesIO(archive)).extractall(packages)
        (packages / "borrowed.pth").write_text("\n".join(_borrowed_paths()))
        try:
            draft.rename(home)
        except OSError:
            if not home.exists():
                raise


def _borrowed_paths() -> list[str]:
    installed = [*site.getsitepackages(), site.getusersitepackages()]
    return [*(path for path in sys.path if path in installed), str(ROOT)]


def _path_in(home: Path, name: str) -> Path:
    return Path(sysconfig.get_path(name, "venv", {"base": home, "platbase": home}))


def _git(commit: str, *arguments: str) -> bytes:
    try:
        return subprocess.check_output(["git", "-C", ROOT, *arguments], stderr=subprocess.PIPE)
    except FileNotFoundError:
        raise NoHistoryError(f"running commit {commit} needs git") from None
    except subprocess.CalledProcessError as error:
        reason = error.stderr.decode().strip()
        raise NoHistoryError(f"commit {commit} is not in this checkout ({reason})") from None
