"""`receive --forever`, `send --loop` and the tunnel run together while all around them changes.

It goes once through every disturbance, in a seeded order. For a longer run:

    pytest tests/changes/test_together.py --disturb-for 600 --disturb-seed 2 -s
"""

import itertools
import json
import random
import threading
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from fecstream import send_files
from tests.changes.support import Application, Service, until
from tests.commands import Running

GROUP = "239.1.2.3:9000"
ENTRANCE = "127.0.0.1", 5000
RECOVERY, NAME_RECOVERY = 5.0, 30.0


class Usage(NamedTuple):
    threads: int
    descriptors: int
    mebibytes: float


GROWTH = Usage(5, 8, 48)  # threads start on first use, and buffers are touched as they fill


class Command:
    """One that must keep running, with its output in files."""

    def __init__(self, host, output, *arguments):
        self._host, self._arguments = host, arguments
        self.events, self.log = output.with_suffix(".json"), output.with_suffix(".log")
        self.start()

    def start(self):
        with self.events.open("a") as stdout, self.log.open("a") as stderr:
            self._lines_before = self._count_starts()
            running = Running(*self._arguments, host=self._host, stdout=stdout, stderr=stderr)
        self.process, self.first_usage = running.process, None

    def wait_until_ready(self):
        until(lambda: self._count_starts() > self._lines_before, self.check_alive, patience=60)

    def check_alive(self):
        assert self.process.poll() is None, self.log.read_text()

    def check_usage(self):
        folder = Path("/proc", str(self.process.pid))
        counts = (len(list((folder / name).iterdir())) for name in ("task", "fd"))
        kibibytes = int((folder / "status").read_text().split("RssAnon:")[1].split()[0])
        self.usage = Usage(*counts, kibibytes / 1024)
        self.first_usage = self.first_usage or self.usage
        for now, first, allowed in zip(self.usage, self.first_usage, GROWTH, strict=True):
            assert now <= first + allowed, (self.log.stem, self.first_usage, self.usage)

    def _count_starts(self):
        log = self.log.read_text()
        return log.count("listening on") + log.count("sending to")


def datagram(number):
    generator = random.Random(number)
    return number.to_bytes(4) + generator.randbytes(generator.choice([20, 1346, 3000]))


class Site:
    """`near` has the carousel and the tunnel's client, `far` the receiver and the server."""

    def __init__(self, network, keep, folder, seed):
        self.network, self.folder, self.random = network, folder, random.Random(seed)
        self.near, self.far = network.hosts.values()
        self.out, self.numbers = folder / "out", itertools.cycle(range(10, 250))
        network.set_names(far=self.far.ipv4)
        self.service, self.user = (
            keep(Application(self.far, echo=True)),
            keep(Application(self.near)),
        )
        self.witness = keep(Application(self.far, ("", 9001)))
        (looped := folder / "looped").write_bytes(self.random.randbytes(200_000))
        service = "{}:{}".format(*self.service.address)
        lines = {
            "receiver": (self.far, f"receive --forever --json --listen {GROUP} --out {self.out}"),
            "server": (self.far, f"tunnel server --listen :7000 --to {service} --flow-timeout 5"),
            "client": (self.near, "tunnel client --listen 127.0.0.1:5000 --to far:7000"),
            "carousel": (self.near, f"send {looped} --loop --rate 1M --to far:9001"),
        }
        self.commands = {
            name: Command(host, folder / name, *line.split(), "--interface", "e0")
            for name, (host, line) in lines.items()
        }
        for command in self.commands.values():
            command.wait_until_ready()
        self.sent, self._stop = 0, threading.Event()
        self._talking = threading.Thread(target=self._talk, daemon=True)
        self._talking.start()

    def stop_talking(self):
        self._stop.set()
        self._talking.join()

    def cut_link(self, host):
        host.set_loss(1)
        self._pause()
        host.set_loss(0)

    def redial(self, host):
        host.unplug()
        self._pause()
        host.plug_in()
        for each in self.near, self.far:  # two MTUs on one wire would be a hole that none can see
            each.ip("link set e0 mtu 1500")

    def change_mtu(self, _):
        """It stays low until the next redial or change."""
        mtu = self.random.choice([1280, 1420])
        for host in self.near, self.far:
            host.ip(f"link set e0 mtu {mtu}")
        if self.random.random() < 0.5:
            self._pause()
            for host in self.near, self.far:
                host.ip("link set e0 mtu 1500")

    def roam(self, _):
        self.near.move_to(next(self.numbers))

    def move_name(self, _):
        self.far.move_to(next(self.numbers))
        self.network.set_names(far=self.far.ipv4)

    def move_inbox(self, _):
        self.out.rename(self.folder / f"taken-{self.sent}")

    def kill_near(self, _):
        self._restart("client", "carousel")

    def kill_far(self, _):
        self._restart("server", "receiver")

    def disturb(self, disturbance, number):
        """Do it in the middle of a broadcast. Returns how long all took to flow again."""
        (file := self.folder / f"file-{number}").write_bytes(
            content := self.random.randbytes(300_000)
        )
        with Service(self.near, send_files(file, GROUP, loop=True, rate="4M", interface="e0")):
            time.sleep(self.random.uniform(0.1, 0.3))
            disturbance(self.random.choice([self.near, self.far]))
            ended, first = time.monotonic(), self.sent
            self.witness.heard.clear()

            def missing():
                flows = {
                    "tunnel": self.user.heard
                    and int.from_bytes(self.user.heard[-1][:4]) > first + 5,
                    "carousel": len(self.witness.heard) > 5,
                    "broadcast": any(self.folder.glob(f"*/{file.name}")),
                }
                return [name for name, has_resumed in flows.items() if not has_resumed]

            patience = NAME_RECOVERY if disturbance == self.move_name else RECOVERY
            while silent := missing():
                assert time.monotonic() < ended + patience, (disturbance.__name__, silent)
                time.sleep(0.02)
            seconds = time.monotonic() - ended
        assert [path.read_bytes() for path in self.folder.glob(f"*/{file.name}")] == [content]
        for command in self.commands.values():
            command.check_alive()
            command.check_usage()
        return seconds

    def _restart(self, *names):
        for name in names:
            self.commands[name].process.kill()
            self.commands[name].process.wait()
            self.commands[name].start()
        for name in names:
            self.commands[name].wait_until_ready()

    def _pause(self):
        time.sleep(self.random.uniform(0.1, 1.0))

    def _talk(self):
        while not self._stop.wait(0.01):
            self.sent += 1
            self.user.send(datagram(self.sent), ENTRANCE)


def schedule(site, seconds):
    """Shuffled rounds. Late ones kill nothing, so that a leak has time to show."""
    changes = [
        site.cut_link,
        site.redial,
        site.change_mtu,
        site.roam,
        site.move_name,
        site.move_inbox,
    ]
    began, kills = time.monotonic(), [site.kill_near, site.kill_far]
    while True:
        yield from site.random.sample(changes + kills, len(changes + kills))
        if (elapsed := time.monotonic() - began) >= seconds:
            return
        if elapsed > seconds / 2:
            kills = []


@pytest.mark.timeout(0)  # every wait has a limit, and the run is as long as was asked
def test_services_ride_out_every_disturbance(network, near, far, keep, tmp_path, pytestconfig):
    site = Site(network, keep, tmp_path, pytestconfig.getoption("disturb_seed"))
    try:
        site.disturb(lambda _: None, "first")
        for number, disturbance in enumerate(schedule(site, pytestconfig.getoption("disturb_for"))):
            print(
                f"{disturbance.__name__}: flowing after {site.disturb(disturbance, number):.2f} s"
            )
    finally:
        site.stop_talking()

    for application in site.service, site.user:
        heard = application.heard.copy()
        assert len(set(heard)) == len(heard)
        assert all(each == datagram(int.from_bytes(each[:4])) for each in heard)
    events = map(json.loads, site.commands["receiver"].events.read_text().splitlines())
    placed = [
        each["name"] for each in events if each["event"] == "file" and each["status"] != "unchanged"
    ]
    assert len(set(placed)) == len(placed) > 0
    for name, command in site.commands.items():
        print(f"{name}: from {command.first_usage} to {command.usage}")
        assert "Traceback" not in command.log.read_text()
