"""What is shipped, and the places where it must run. .ci/try-install does the real installs."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from tests.compose import NO_CAPABILITIES, ROOT

VERSION = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
DOCKERFILE = [line.split() for line in (ROOT / "Dockerfile").read_text().splitlines() if line]

WITHOUT_UVLOOP = """
import sys
sys.modules["uvloop"] = None
from fecstream.cli.main import main
main()
"""
CALL_A_KERNEL = """
from fecstream.codec import sizing
assert sizing.failure_chance(1, 0, 0.5) == 0.5
print("cached" if sizing._chance_of_too_few.stats.cache_hits else "compiled", sizing.__file__)
"""


def output(*argv, **options):
    return subprocess.check_output(argv, text=True, timeout=150, **options)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by way of the sdist, from only what the Dockerfile copies for its own build."""
    folder = tmp_path_factory.mktemp("src")
    for instruction, *paths in DOCKERFILE:
        if instruction == "COPY" and paths[-1].startswith("/src"):
            for name in paths[:-1]:
                copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
                copy(ROOT / name, folder / name)
    for cache in list(folder.rglob("__pycache__")):
        shutil.rmtree(cache)
    output(sys.executable, "-m", "build", "--no-isolation", folder)
    [path] = folder.glob("dist/*.whl")
    with zipfile.ZipFile(path) as archive:
        yield archive


def test_the_wheel_holds_every_module_and_the_typing_marker_and_nothing_else(wheel):
    shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    modules = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("fecstream/**/*.py")}

    assert shipped == modules | {"fecstream/py.typed"}


def test_the_installed_command_knows_its_version():
    command = Path(sys.executable).with_name("fecstream")

    assert output(command, "--version") == f"fecstream {VERSION}\n"


def test_the_demo_runs_without_uvloop():
    table = output(sys.executable, "-c", WITHOUT_UVLOOP, "demo", "--size=1MB", "--only=one-way")

    assert table.split()[-2:] == ["hashes", "match"]


@pytest.fixture
def run_read_only(wheel, tmp_path):
    """Call a kernel of an install that is read-only, as is the home."""
    is_root = os.geteuid() == 0
    if is_root and not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to give up writing to read-only folders")
    install = tmp_path / "install"
    wheel.extractall(install)
    folders = [install, *filter(Path.is_dir, install.rglob("*"))]
    for folder in folders:
        folder.chmod(0o555)

    def run():
        argv = [*NO_CAPABILITIES * is_root, sys.executable, "-c", CALL_A_KERNEL]
        how, path = output(*argv, cwd=install, env={"HOME": install, "TMPDIR": tmp_path}).split()
        assert Path(path).is_relative_to(install)
        return how

    yield run
    for folder in folders:
        folder.chmod(0o755)


def test_a_read_only_install_with_no_writable_home_compiles_once(run_read_only, tmp_path):
    assert [run_read_only(), run_read_only()] == ["compiled", "cached"]
    assert {path.parts[len(tmp_path.parts)] for path in tmp_path.rglob("*.nbc")} == {
        f"fecstream-kernels-{os.getuid()}"
    }


def test_no_machine_code_is_kept_in_a_folder_that_others_can_write(run_read_only, tmp_path):
    shared = tmp_path / f"fecstream-kernels-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)

    assert run_read_only() == "compiled"
    assert not list(shared.iterdir())


def test_the_image_compiles_its_kernels_and_runs_as_one_user_who_is_not_root():
    [(position, user)] = [(n, line[1]) for n, line in enumerate(DOCKERFILE) if line[0] == "USER"]

    assert user not in ("root", "0")
    assert any(line[0] == "RUN" and "warm_up()" in line[-1] for line in DOCKERFILE[position:])


def test_the_build_context_has_all_that_the_dockerfile_copies():
    copied = {name for line in DOCKERFILE if line[0] == "COPY" for name in line[1:-1]}
    patterns = (ROOT / ".dockerignore").read_text().split()

    assert copied == {pattern[1:] for pattern in patterns if pattern.startswith("!")}
    assert all((ROOT / name).exists() for name in copied)
