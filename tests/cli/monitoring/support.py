import re
import shutil
import subprocess
import time
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

METRICS = "--metrics", "127.0.0.1:0"


def tool(name):
    return shutil.which(name) or pytest.skip(f"needs {name}")


def get(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=10) as response:
        return response.read().decode()


def said(command, pattern):
    """Wait for a line of a running command."""
    while not (match := re.search(pattern, command.stderr)):
        line = command.process.stderr.buffer.raw.readline()
        assert line, command.stderr
        command.stderr += line.decode()
    return match


def url_of(command):
    return said(command, r"serving metrics at (\S+)")[1]


def eventually(get_value, is_right=bool):
    deadline = time.monotonic() + 30
    while not is_right(value := get_value()):
        assert time.monotonic() < deadline, value
        time.sleep(0.05)
    return value


def scrape(command, until=bool):
    """Its metrics by short name and label, once they are as wanted. promtool must pass them."""

    def values(text):
        return {
            ":".join(
                [sample.name.removeprefix("fecstream_"), *sample.labels.values()]
            ): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }

    text = eventually(lambda: get(url_of(command)), lambda text: until(values(text)))
    assert all(line.startswith(("#", "fecstream_")) for line in text.splitlines())
    check(text)
    return values(text)


def check(text):
    argv = [tool("promtool"), "check", "metrics"]
    result = subprocess.run(argv, input=text, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
