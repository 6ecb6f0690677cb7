"""An outbox under steady work: small files for some minutes, while both ends are killed.

    python -m benchmarks.outbox [FILES] [SECONDS] [--one-way]

The real commands run on loopback. Each end is killed twice, and started again. One way, only the
sender is, since nothing can bring back what a dead receiver missed. It reads memory from /proc.
"""

import json
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.commands import FECSTREAM, Running

PATIENCE = 120


class End:
    """A command whose events and lines go to files."""

    def __init__(self, log, *arguments):
        self._log, self._argv = log, [*FECSTREAM, *map(str, arguments), "--json"]
        self.memory = []
        self._start()

    def restart(self):
        self.stop(signal.SIGKILL)
        self._start()

    def stop(self, number=signal.SIGTERM):
        self._process.send_signal(number)
        self._process.wait()

    def measure(self):
        assert self._process.poll() is None, self._log.with_suffix(".err").read_text()[-2000:]
        pages = int(Path(f"/proc/{self._process.pid}/statm").read_text().split()[1])
        self.memory.append(pages * 4096 / 2**20)

    def events(self, kind):
        lines = [line for line in self._log.read_text().splitlines() if line.endswith("}")]
        return [event for event in map(json.loads, lines) if event["event"] == kind]

    def _start(self):
        with self._log.open("a") as out, self._log.with_suffix(".err").open("a") as err:
            print(file=out, flush=True)  # after a line that a kill cut short
            self._process = subprocess.Popen(self._argv, stdout=out, stderr=err)


def name_of(number):
    return f"{number // 1000}/{number}"


def content_of(number):
    chance = random.Random(number)
    return chance.randbytes(chance.randrange(100, 2000))


def write_files(outbox, count, seconds, ends, restarts):
    began, written = time.monotonic(), 0
    while written < count:
        time.sleep(0.1)
        share = (time.monotonic() - began) / seconds
        for number in range(written, written := min(count, round(share * count))):
            (path := outbox / name_of(number)).parent.mkdir(exist_ok=True)
            path.write_bytes(content_of(number))
        for end in ends:
            end.measure()
        if restarts and share >= restarts[0][0]:
            restarts.pop(0)[1].restart()


def wait_for_files(inbox, count):
    """The numbers of those that never came."""
    absent, began = range(count), time.monotonic()
    while absent and time.monotonic() < began + PATIENCE:
        time.sleep(0.5)
        absent = [number for number in absent if not (inbox / name_of(number)).exists()]
    return absent


def by_fifths(values, digits):
    step = len(values) // 5
    medians = [statistics.median(values[i * step : (i + 1) * step]) for i in range(5)]
    *fifths, most = (f"{value:.{digits}f}" for value in (*medians, max(values)))
    return f"the median of each fifth: {', '.join(fifths)}; at most {most}"


def main(folder, count, seconds, is_one_way):
    (outbox := folder / "outbox").mkdir()
    inbox = folder / "inbox"
    with Running("receive", "--listen", "127.0.0.1:0", "--out", inbox) as scout:
        address = scout.listening().address
    receiver = End(folder / "r.log", "receive", "--listen", address, "--out", inbox, "--forever")
    options = ["--record", folder / "record"] + ["--feedback", "--timeout", 5] * (not is_one_way)
    sender = End(folder / "s.log", "send", "--watch", outbox, "--to", address, *options)
    try:
        for _ in range(10 * PATIENCE):
            if receiver.events("listening") and sender.events("watching"):
                break
            time.sleep(0.1)
        restarts = [(0.25, sender), (0.35, receiver), (0.55, sender), (0.65, receiver)]
        restarts = [each for each in restarts if each[1] is sender or not is_one_way]
        write_files(outbox, count, seconds, [sender, receiver], restarts)
        absent = wait_for_files(inbox, count)
        time.sleep(2)
    finally:
        sender.stop()
        receiver.stop()
    present = set(range(count)).difference(absent)
    wrong = sum((inbox / name_of(n)).read_bytes() != content_of(n) for n in present)
    again = sum(event["status"] != "written" for event in receiver.events("file"))
    print(f"{len(present)} of {count} files arrived, {wrong} wrong")
    print(f"{len(sender.events('sent'))} broadcasts; {again} files were announced again")
    print(f"{len(receiver.events('missed'))} reports of missed broadcasts")
    names = map(name_of, sorted(present))
    delays = [(inbox / name).stat().st_ctime - (outbox / name).stat().st_mtime for name in names]
    print("delay in seconds,", by_fifths(delays, 1))
    for role, end in ("sender", sender), ("receiver", receiver):
        print(f"{role}'s MiB,", by_fifths(end.memory, 0))
    return bool(absent or wrong)


if __name__ == "__main__":
    given = [int(word) for word in sys.argv[1:] if word.isdigit()]
    count, seconds = given + [100_000, 180][len(given) :]
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch), count, seconds, "--one-way" in sys.argv))
