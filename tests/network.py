"""Test networks made of Linux namespaces, which lose datagrams one by one as real links do.

    with Network() as network:
        sender = network.add_host("sender")
        receiver = network.add_host("receiver", loss=0.2)
        listening = receiver.popen(["fecstream", "receive", ...])
        sender.run(["fecstream", "send", "--to", f"{receiver.ipv4}:9000", ...])

Hosts share one bridge, through an interface named `e0`, and no packet can leave it. Building a
network takes root, iproute2, ethtool and nftables; tests get one from `network_or_skip`.
"""

import contextlib
import ctypes
import functools
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

Argv = Sequence[str | os.PathLike[str]]

NEEDS_ROOT = "a test network needs root on Linux"

_CLONE_NEWNET = 0x40000000
_NAME_FILES = "hosts", "nsswitch.conf"
_LOSS_STEPS = 1_000_000


class Host:
    """A namespace on a `Network`."""

    interface = "e0"

    def __init__(self, namespace: str, number: int, switch: str) -> None:
        self.namespace = namespace
        self.ipv4 = f"10.77.0.{number}"
        self.ipv6 = f"fd77::{number}"
        self._switch = switch
        self._port = f"p{number}"
        self._hardware_address = f"02:77:00:00:00:{number:02x}"
        self._names: Path | None = None
        self._processes: list[subprocess.Popen] = []

    def popen(self, argv: Argv, **options: Any) -> subprocess.Popen:
        """Start a process here. It is killed, with its children, when the network closes."""
        process = subprocess.Popen(self._command(argv), start_new_session=True, **options)
        self._processes.append(process)
        return process

    def run(self, argv: Argv, **options: Any) -> subprocess.CompletedProcess:
        """Run a command here. By default: text output captured, status checked, 60 s at most."""
        defaults = {"text": True, "check": True, "timeout": 60}
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return _run(self._command(argv), **defaults | streams | options)

    def entered(self) -> contextlib.AbstractContextManager[None]:
        """Move this thread here for a while. Sockets and threads that it makes stay here."""
        return _entered(self.namespace)

    def set_loss(self, loss: float) -> None:
        """Lose this share of the UDP datagrams on their way to this host, each on its own."""
        chance = f"numgen random mod {_LOSS_STEPS} < {round(loss * _LOSS_STEPS)}"
        rule = f"meta l4proto udp {chance if loss < 1 else ''} drop" if loss else ""
        script = f"""
            add table netdev {self._port}
            delete table netdev {self._port}
        """
        if rule:
            script += f"""table netdev {self._port} {{
                chain loss {{ type filter hook egress device {self._port} priority 0; {rule}; }}
            }}"""
        _configure(_within(self._switch, ["nft", "-f", "-"]), script)

    def ip(self, *commands: str) -> None:
        """Run commands of iproute2 here."""
        _ip(self.namespace, *commands)

    def unplug(self) -> None:
        """Delete its interface, as hanging up a modem does."""
        self.ip("link delete e0")

    def move_to(self, number: int) -> None:
        """Take another IPv4 address, and give up the present one."""
        old, self.ipv4 = self.ipv4, f"10.77.0.{number}"
        self.ip(
            f"address delete {old}/24 dev e0",
            f"address add {self.ipv4}/24 broadcast + dev e0",
            "route replace 224.0.0.0/4 dev e0",
        )

    @property
    def receive_buffer_errors(self) -> int:
        """RcvbufErrors, of IPv4 and IPv6: loss at full sockets, on top of the link's."""
        with self.entered():
            tables = Path("/proc/thread-self/net")
            ipv4, ipv6 = (tables / "snmp").read_text(), (tables / "snmp6").read_text().split()
        names, counts = (line.split() for line in ipv4.splitlines() if line.startswith("Udp:"))
        errors = counts[names.index("RcvbufErrors")], ipv6[ipv6.index("Udp6RcvbufErrors") + 1]
        return sum(map(int, errors))

    def plug_in(self, mtu: int = 1500) -> None:
        """Make its interface, which has the same hardware address each time."""
        _ip(
            self._switch,
            f"link add {self._port} mtu {mtu} type veth peer e0 mtu {mtu} netns {self.namespace}",
            f"link set {self._port} master bridge0 up",
        )
        # Left whole, a segmented send would cross the bridge, and be lost, as one packet.
        self.run(["ethtool", "-K", "e0", "tx-udp-segmentation", "off", "gro", "on"])
        _configure(_within(self._switch, ["ethtool", "-K", self._port, "tso", "off"]))
        _ip(
            self.namespace,
            "link set lo up",
            "link set e0 addrgenmode none",  # a generated address is unusable for a second
            f"link set e0 address {self._hardware_address} up",
            f"address add {self.ipv4}/24 broadcast + dev e0",
            f"address add {self.ipv6}/64 dev e0 nodad",
            f"address add {self.ipv6.replace('fd77', 'fe80')}/64 dev e0 nodad",
            "route add 224.0.0.0/4 dev e0",
        )
        _wait_for_link(self._switch, self._port, "state forwarding")
        self.wait_for_link("e0")

    def wait_for_link(self, name: str) -> None:
        """A link comes up a moment after it is told to, and drops packets until then."""
        _wait_for_link(self.namespace, name, "state UP")

    def _command(self, argv: Argv) -> Argv:
        if self._names:  # `ip netns exec` gives the command a mount namespace of its own
            mounts = [f'mount --bind "$0/{name}" /etc/{name}' for name in _NAME_FILES]
            argv = ["sh", "-c", " && ".join([*mounts, 'exec "$@"']), self._names, *argv]
        return _within(self.namespace, argv)

    def _kill_processes(self) -> None:
        for process in self._processes:
            if process.returncode is None:  # once it is reaped, its number may be another's
                os.killpg(process.pid, signal.SIGKILL)
            with contextlib.suppress(OSError), process:  # closes its pipes, and reaps it
                pass


class Network:
    """Hosts on one bridge. Leaving the context ends their processes and removes everything."""

    broadcast = "10.77.0.255"

    def __init__(self, mtu: int = 1500) -> None:
        self.hosts: dict[str, Host] = {}
        self._mtu = mtu
        self._names: Path | None = None
        self._switch = f"fec-{os.getpid()}-{secrets.token_hex(3)}"
        self._cleanup = contextlib.ExitStack()

    def add_host(self, name: str, loss: float = 0.0) -> Host:
        """A new host, which loses the share `loss` of the UDP datagrams sent to it."""
        host = Host(f"{self._switch}-{name}", len(self.hosts) + 1, self._switch)
        self._add_namespace(host.namespace)
        self._cleanup.callback(host._kill_processes)
        self.hosts[name] = host
        host.plug_in(self._mtu)
        if loss:
            host.set_loss(loss)
        return host

    def set_names(self, **addresses: str) -> None:
        """Replace the only names, beside localhost, that commands on these hosts can look up.

        It holds for the hosts that exist, in commands that start after the first call.
        """
        if self._names is None:
            self._names = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))
            (self._names / "nsswitch.conf").write_text("hosts: files\n")
            (self._names / "hosts").touch()
        for host in self.hosts.values():
            host._names = self._names
        with (self._names / "hosts").open("r+") as hosts:  # in place, since it is mounted
            names = {"localhost": "127.0.0.1"} | addresses
            hosts.write("".join(f"{ip} {name}\n" for name, ip in names.items()).ljust(1000) + "\n")

    def __enter__(self) -> Self:
        with self._cleanup:
            self._add_namespace(self._switch)
            _ip(self._switch, "link add bridge0 up type bridge mcast_snooping 0")
            with _entered(self._switch):  # spare this namespace's bridge the IP firewall's hooks
                for setting in Path("/proc/sys/net/bridge").glob("bridge-nf-call-*"):
                    setting.write_text("0")
            self._cleanup = self._cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _add_namespace(self, name: str) -> None:
        _configure(["ip", "netns", "add", name])
        self._cleanup.callback(_configure, ["ip", "netns", "delete", name])


@functools.cache
def why_unavailable() -> str | None:
    """Why this machine cannot build a test network, or None if it can."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return NEEDS_ROOT
    if missing := [tool for tool in ("ip", "ethtool", "nft") if not shutil.which(tool)]:
        return f"a test network needs {' and '.join(missing)}"
    try:
        with Network() as network:
            network.add_host("probe", loss=0.5)
    except subprocess.CalledProcessError as error:
        return f"this system cannot build a test network: {error.stderr.strip()}"
    return None


def network_or_skip(mtu: int = 1500) -> Network:
    """A network to enter, or a skip of the calling test with the reason."""
    if reason := why_unavailable():
        import pytest

        pytest.skip(reason)
    return Network(mtu)


def _within(namespace: str, argv: Argv) -> Argv:
    return ["ip", "netns", "exec", namespace, *argv]


def _ip(namespace: str, *commands: str) -> None:
    _configure(["ip", "-netns", namespace, "-batch", "-"], "\n".join(commands))


def _wait_for_link(namespace: str, link: str, state: str) -> None:
    argv = ["ip", "-netns", namespace, "-details", "link", "show", link]
    for _ in range(500):
        if state in _run(argv, text=True, capture_output=True, check=True).stdout:
            return
        time.sleep(0.01)
    raise TimeoutError(f"{link} in {namespace} never reached {state}")


def _configure(argv: Argv, script: str = "") -> None:
    _run(argv, input=script + "\n", text=True, capture_output=True, check=True, timeout=60)


def _run(argv: Argv, **options: Any) -> subprocess.CompletedProcess:
    try:
        return subprocess.run(argv, **options)
    except subprocess.CalledProcessError as error:
        error.add_note(str(error.stderr))
        raise


@contextlib.contextmanager
def _entered(namespace: str) -> Iterator[None]:
    with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{namespace}") as there:
        _set_namespace(there.fileno())
        try:
            yield
        finally:
            _set_namespace(home.fileno())


def _set_namespace(descriptor: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _CLONE_NEWNET):  # os.setns is in 3.12
        raise OSError(ctypes.get_errno(), "cannot enter a network namespace")
