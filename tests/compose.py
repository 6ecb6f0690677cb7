"""`docker compose up` without an engine: each service is a host on a test network.

Compose itself reads the file. As in a container, a service gets only its own environment, an empty
working folder, no capabilities, and the names of the services that have started; what it leaves
running ends with it. It has this machine's programs and files, and not the image's.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from tests.network import Host, Network

ROOT = Path(__file__).parents[1]
NO_CAPABILITIES = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]

_UNDERSTOOD = {
    *("build", "init", "cap_drop", "profiles"),
    *("command", "environment", "depends_on", "healthcheck"),
}
_WITH_HOSTS_FILE = ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"']
_PROFILES = "multicast", "blackout", "stream"
_PATIENCE = 150

Definition = dict[str, Any]


def read_services(variables: dict[str, str]) -> dict[str, Definition]:
    """The services of docker-compose.yml, validated and with `variables` filled in."""
    text = subprocess.check_output(
        ["docker-compose", *(f"--profile={name}" for name in _PROFILES), "config"],
        cwd=ROOT,
        env={"PATH": os.environ["PATH"]} | variables,
        text=True,
    )
    return yaml.safe_load(text.replace("$$", "$"))["services"]


@dataclass
class Outcome:
    status: int
    logs: dict[str, str]
    """Of the services that started, in the order in which they did."""


class Container:
    def __init__(self, definition: Definition, host: Host, home: Path, hosts_file: Path) -> None:
        assert definition.keys() <= _UNDERSTOOD, "teach this module the new key"
        home.mkdir()
        (home / "examples").symlink_to(ROOT / "examples")
        image = {name: value for name, value in os.environ.items() if name.startswith("NUMBA_")}
        image["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self._options = {"cwd": home, "env": image | definition.get("environment", {})}
        self._prefix = [*_WITH_HOSTS_FILE, hosts_file, *NO_CAPABILITIES]
        self._host, self._definition = host, definition
        self._is_stopping = False
        self.log = home.with_suffix(".log")
        with self.log.open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            argv = [*self._prefix, *definition["command"]]
            self._process = host.popen(argv, **self._options, **streams)

    @property
    def status(self) -> int | None:
        """None while it runs."""
        if self._process.returncode is None and self._has_ended():
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
        return self._process.returncode

    def meets(self, condition: str) -> bool:
        """Can a service that depends on this one start? Raises if it never will."""
        status = self.status
        if condition == "service_completed_successfully":
            if status:
                raise DependencyError
            return status == 0
        assert condition == "service_healthy"
        if status is not None:
            raise DependencyError
        check = [*self._prefix, "sh", "-c", self._definition["healthcheck"]["test"]]
        return self._host.run(check, check=False, **self._options).returncode == 0

    def stop(self) -> None:
        if self.status is None and not self._is_stopping:
            self._is_stopping = True
            os.kill(self._process.pid, signal.SIGTERM)

    def _has_ended(self) -> bool:
        """Leaves the process unreaped, so that its group's number cannot yet be another's."""
        return bool(os.waitid(os.P_PID, self._process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT))


class DependencyError(Exception):
    """A service waits for something that can no longer happen."""


def up(network: Network, folder: Path, arguments: list[str], variables: dict[str, str]) -> Outcome:
    """Run `docker compose up ARGUMENTS` to its end."""
    parser = argparse.ArgumentParser(prog="up")
    parser.add_argument("--build", action="store_true")
    parser.add_argument("--attach-dependencies", action="store_true")
    parser.add_argument("--exit-code-from")
    parser.add_argument("services", nargs="*")
    options = parser.parse_args(arguments)

    waiting = _select(read_services(variables), options.services)
    started: dict[str, Container] = {}
    hosts_file = folder / "hosts"
    hosts_file.touch()
    status = 1

    def start_those_ready() -> None:
        for name, definition in list(waiting.items()):
            needs = definition.get("depends_on", {}).items()
            if all(other in started and started[other].meets(n["condition"]) for other, n in needs):
                host = network.add_host(name)
                with hosts_file.open("a") as file:
                    print(host.ipv4, name, file=file)
                started[name] = Container(waiting.pop(name), host, folder / name, hosts_file)

    deadline = time.monotonic() + _PATIENCE
    with contextlib.suppress(DependencyError):
        while waiting or any(each.status is None for each in started.values()):
            assert time.monotonic() < deadline, f"it does not end: {_logs(started)}"
            start_those_ready()
            if options.exit_code_from and any(each.status is not None for each in started.values()):
                for each in started.values():
                    each.stop()
            time.sleep(0.1)
        status = started[options.exit_code_from].status if options.exit_code_from else 0
    return Outcome(status, _logs(started))


def _select(services: dict[str, Definition], names: list[str]) -> dict[str, Definition]:
    """The named services, or else those without a profile, and all that they depend on."""
    selected = {}
    for name in names or [name for name, each in services.items() if "profiles" not in each]:
        selected[name] = services[name]
        if needs := list(services[name].get("depends_on", ())):
            selected |= _select(services, needs)
    return selected


def _logs(containers: dict[str, Container]) -> dict[str, str]:
    return {name: container.log.read_text() for name, container in containers.items()}
