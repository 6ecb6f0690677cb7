"""All that the release's reference names is still there, and is called in the same way."""

import asyncio
import copy
import json
import pkgutil
import re

import pytest

from tests.compatibility import interface


@pytest.fixture(scope="module")
def pages(release):
    names = "reference.md", "proxy.md"
    return "".join((release.folder / "docs" / name).read_text() for name in names)


@pytest.fixture(scope="module")
def released(release, pages):
    """Of a class's members, only those that the pages name are public."""
    code = " ".join(re.findall(r"```.*?```|`.*?`", pages, re.DOTALL))
    public = {"", *re.findall(r"\w+", code), *interface.PROTOCOLS}
    listing = json.loads(release.output("-m", interface.__name__))
    return {name: entry for name, entry in listing.items() if name.partition(":")[2] in public}


def test_the_released_names_arguments_fields_and_flags_remain(released):
    assert list(interface.breaches(released, asyncio.run(interface.listing()))) == []


def test_the_import_paths_of_the_released_pages_remain(pages, released):
    imports = re.findall(r"^from (fecstream\S*) import (.*)", pages, re.MULTILINE)
    paths = [f"{module}.{name}" for module, names in imports for name in names.split(", ")]
    paths += re.findall(r"`(fecstream\.[\w.]+)\(", pages)

    assert "fecstream.packets.Packets" in paths
    assert all(pkgutil.resolve_name(path) and path in released for path in paths)


def test_the_listing_has_every_flag_of_the_released_pages(pages, released):
    listed = {flag for entry in released.values() for flag in entry.get("parameters", ())}
    of_docker = {"--exit-code-from", "--attach-dependencies", "--profile"}

    assert set(re.findall(r"--\w[\w-]+", pages)) - listed == of_docker


@pytest.mark.parametrize(
    ("name", "parameter", "change", "is_breach"),
    [
        ("fecstream.SenderConfig", "block_size", {"default": "512"}, True),
        ("fecstream.SendReport", "bytes", {"position": 2}, True),
        ("fecstream.SendReport", "new", {"position": 7, "default": "required"}, True),
        ("fecstream.SendReport", "new", {"position": 7, "default": "0"}, False),
        ("fecstream.Receiver:recv_many", "limit", {"default": "required"}, True),
        ("$ fecstream tunnel client", "--to", {"default": "None"}, False),
    ],
)
def test_a_changed_parameter_is_a_breach_if_callers_would_notice(
    released, name, parameter, change, is_breach
):
    changed = copy.deepcopy(released)
    changed[name]["parameters"].setdefault(parameter, {}).update(change)

    assert len(list(interface.breaches(released, changed))) == is_breach


def test_whatever_is_removed_is_a_breach(released):
    changed = copy.deepcopy(released)
    del changed["fecstream.FileReceiver:address"]
    del changed["$ fecstream send"]["parameters"]["--loop"]
    changed["$ fecstream receive"]["traits"].remove("--key-file reads FECSTREAM_KEY_FILE")
    changed["fecstream.Drop"]["traits"].remove("KERNEL == kernel")
    changed["fecstream.NetworkError"]["traits"].remove("is a OSError")

    assert len(list(interface.breaches(released, changed))) == 5
