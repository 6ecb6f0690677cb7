import contextlib
import logging
import socket

import pytest

from tests.network import network_or_skip


@pytest.fixture
def network():
    with network_or_skip() as network:
        yield network


@pytest.fixture
def near(network):
    return network.add_host("near")


@pytest.fixture
def far(network, near):
    return network.add_host("far")


@pytest.fixture
def keep(network):
    """Enters a context until the test ends."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def said(caplog):
    """Counts the log's lines that hold some words."""
    caplog.set_level(logging.INFO, "fecstream")
    return lambda words: sum(words in line for line in caplog.messages)


@pytest.fixture
def names(monkeypatch):
    """The only names that this process can look up. They are looked up often."""
    table, look_up = {}, socket.getaddrinfo

    def private(host, port, family=0, type=0, proto=0, flags=0):
        return look_up(table.get(host, host), port, family, type, proto, socket.AI_NUMERICHOST)

    monkeypatch.setattr(socket, "getaddrinfo", private)
    with contextlib.suppress(ImportError):  # the release looks a name up only once
        monkeypatch.setattr("fecstream.net.paths.binding.NAME_INTERVAL", 0.1)
    return table
