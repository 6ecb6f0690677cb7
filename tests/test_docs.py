"""The manual's code runs, and what it names exists."""

import logging
import re
import shlex
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import fecstream
from fecstream.cli.main import fecstream as root_command
from tests.commands import all_commands

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MOST_LINES = 170


def found(pattern):
    """A line that ends in a backslash goes on in the next."""
    return [
        pytest.param(page, match, id=f"{page.stem}-{number}")
        for page in PAGES
        for text in [page.read_text().replace("\\\n", "")]
        for number, match in enumerate(re.findall(pattern, text, re.MULTILINE))
    ]


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::pytest.PytestWarning")
@pytest.mark.parametrize(("page", "code"), found(r"^```python\n((?s:.*?))^```"))
def test_python_blocks_run(page, code, tmp_path, monkeypatch, capfd, caplog):
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page, "exec"), {"__name__": "__main__"})
    assert capfd.readouterr().err == ""
    assert [each.message for each in caplog.records if each.levelno >= logging.WARNING] == []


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
        param.opts[0] for each in all_commands() for param in each.params if "--" in param.opts[0]
    ]
    assert [name for name in names if not re.search(rf"(?<!\w){name}\b", manual)] == []


def test_only_the_reference_and_the_formats_are_long():
    guides = [page for page in PAGES if not re.fullmatch(r"reference|.*-format", page.stem)]
    lengths = {page.name: len(page.read_text().splitlines()) for page in guides}
    assert {name: lines for name, lines in lengths.items() if lines > MOST_LINES} == {}


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\(docs/([\w-]+\.md)", PAGES[0].read_text())
    assert [page.name for page in PAGES[1:] if page.name not in linked] == []


def test_the_plan_on_its_page_is_what_the_command_prints():
    page = (ROOT / "docs/protection.md").read_text()
    line, shown = re.search(r"\$ fecstream (plan .*)\n([^`]*)", page).groups()
    assert CliRunner().invoke(root_command, line).output == shown
