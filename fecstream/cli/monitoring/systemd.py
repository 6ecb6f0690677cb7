"""Readiness notification, as sd_notify(3) specifies it."""

import logging
import os
import socket

log = logging.getLogger(__name__)


def notify(state: str) -> None:
    """Tell the service manager, if one has asked to be told."""
    if not (path := os.environ.get("NOTIFY_SOCKET")):
        return
    address = "\0" + path[1:] if path.startswith("@") else path  # @ marks an abstract name
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.settimeout(1)
            sock.sendto(state.encode(), address)
    except OSError as error:
        log.warning("cannot notify the service manager at %s: %s", path, error.strerror or error)
