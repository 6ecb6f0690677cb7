"""The manual's code runs, and what it names exists."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest

import fecstream
from fecstream.cli.main import fecstream as root_command

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def found(pattern):
    return [
        pytest.param(page, match, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, match in enumerate(re.findall(pattern, page.read_text(), re.MULTILINE))
    ]


def commands(group=root_command):
    for command in group.commands.values():
        yield from commands(command) if isinstance(command, click.Group) else [command]


@pytest.mark.parametrize(("page", "code"), found(r"^```python\n((?s:.*?))^```"))
def test_python_blocks_run(page, code, tmp_path):
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")


@pytest.mark.parametrize(("page", "line"), found(r"^\w*\$ .*?\bfecstream ([^|#\n]*)"))
def test_command_lines_parse(page, line):
    command, words = root_command, shlex.split(line)
    while isinstance(command, click.Group):
        command = command.commands[words.pop(0)]
    assert command.make_context(command.name, words).params


@pytest.mark.parametrize(("page", "link"), found(r"\]\((?!http)([^)]+)\)"))
def test_links_lead_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    assert target.exists()
    if anchor:
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
        assert anchor in [
            re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
        ]


def test_the_reference_has_every_public_name_option_and_drop():
    manual = "".join((ROOT / "docs" / name).read_text() for name in ("reference.md", "proxy.md"))
    configs = [getattr(fecstream, name) for name in fecstream.__all__ if name.endswith("Config")]
    names = [*fecstream.__all__, *fecstream.Drop]
    names += [field for config in configs for field in config.model_fields]
    names += [
        param.opts[0] for each in commands() for param in each.params if "--" in param.opts[0]
    ]
    assert [name for name in names if not re.search(rf"(?<!\w){name}\b", manual)] == []
