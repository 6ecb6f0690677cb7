"""Each end loads at the start every kernel that it will use. A command uses every core."""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import fecstream
from fecstream import jit, warming
from fecstream.cli import compiling
from fecstream.emulation import open_proxy

KEY = bytes(32)
MESSAGES = [bytes([number % 251]) * (1 + number % 300) for number in range(600)]
FILES = [{"repair": 1.0}, {"repair": 3.0, "key": KEY}, {"feedback": True, "key": KEY}]
STREAMS = [
    {"reliable": True, "key": KEY},
    {"feedback": True, "latency": 0.2},
    {"loss": 0.4, "latency": 0.2, "rate": "50M"},
    {"loss": 0.4, "block_size": 20, "key": KEY},
    {"loss": 0.4, "max_delay": 1},
]


async def send(folder):
    for options in FILES:
        await fecstream.send_files(folder / "file", input(), packet_size=200, **options)
    for options in STREAMS:
        async with fecstream.open_sender(input(), **options) as sender:
            await sender.send(b"alone")
            await sender.send_many(MESSAGES)


async def receive(folder):
    """Returns how many symbols each receiver recovered."""
    async with contextlib.AsyncExitStack() as stack:
        ends = []

        async def behind_loss(opening):
            ends.append(end := await stack.enter_async_context(opening))
            proxy = open_proxy("127.0.0.1:0", end.address, loss=0.1, seed=1)
            print((await stack.enter_async_context(proxy)).address, flush=True)
            return end

        for number, options in enumerate(FILES):
            out, key = folder / str(number), options.get("key")
            end = await behind_loss(fecstream.open_file_receiver("127.0.0.1:0", out, key=key))
            await end.receive()
        for options in STREAMS:
            opening = fecstream.open_receiver("127.0.0.1:0", once=True, key=options.get("key"))
            async for _ in await behind_loss(opening):
                pass
        return [end.stats.symbols_recovered for end in ends]


def run_end(name, folder):
    """In a new process, where no other end has loaded anything."""
    loaded, late, load = [], [], jit._KernelCache._load_overload

    def note_load(cache, *arguments):
        late.append(cache._py_func.__name__)
        return load(cache, *arguments)

    def run_steps(steps):
        before = len(late)
        warming.run_in_turn(steps)
        loaded.extend(late[before:])
        del late[before:]

    jit._KernelCache._load_overload, warming.run_steps = note_load, run_steps
    recovered = asyncio.run(globals()[name](Path(folder)))
    Path(folder, name).write_text(json.dumps([loaded, late, recovered]))


def test_no_end_loads_a_kernel_after_its_start_or_one_of_the_other_end(tmp_path):
    (tmp_path / "file").write_bytes(b"".join(MESSAGES))
    argv = sys.executable, "-m", __name__
    with subprocess.Popen([*argv, "receive", tmp_path], stdout=subprocess.PIPE) as receiver:
        try:
            subprocess.run([*argv, "send", tmp_path], stdin=receiver.stdout, check=True, timeout=99)
            assert receiver.wait(60) == 0
        finally:
            receiver.kill()

    for name, needless in ("send", "_peel"), ("receive", "_encode_parity"):
        loaded, late, recovered = json.loads((tmp_path / name).read_text())
        assert late == []
        assert "_tie" in loaded and needless not in loaded
    for options, symbols in zip(FILES + STREAMS, recovered, strict=True):
        assert symbols or options.keys() & {"feedback", "reliable"}  # which may send them again


def note_process():
    Path(os.environ["STEPS_FOLDER"], str(os.getpid())).touch()


def compile_until_helped():
    """Meets a kernel that is in no cache, and leaves the next step to a helper if there is one."""
    compiling.event.start_event("numba:compile")
    for _ in range(6000 * int(os.environ["HELPERS"])):
        if os.listdir(os.environ["STEPS_FOLDER"]):
            break
        time.sleep(0.01)


@pytest.fixture
def processes(tmp_path, monkeypatch):
    """Runs steps as a command on two cores would, and gives the processes that noted themselves."""
    monkeypatch.setenv("STEPS_FOLDER", str(tmp_path))
    monkeypatch.setattr(compiling, "_count_cores", lambda: 2)

    def run(*steps, helpers):
        monkeypatch.setenv("HELPERS", str(helpers))
        with compiling.on_every_core():
            warming.run_steps(steps)
        return set(map(int, os.listdir(tmp_path)))

    return run


def test_a_command_shares_out_what_it_must_compile_and_then_takes_every_step_itself(processes):
    [helper] = processes(compile_until_helped, note_process, helpers=1) - {os.getpid()}

    assert os.path.exists(Path(os.environ["STEPS_FOLDER"], str(os.getpid())))
    with pytest.raises(ProcessLookupError):
        os.kill(helper, 0)


def test_a_command_that_finds_its_kernels_starts_no_process(processes, monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("started a process"))
    assert processes(note_process, note_process, helpers=0) == {os.getpid()}


@pytest.mark.parametrize("python", ["/no/such/python", "false"])
def test_a_command_does_without_a_helper_that_fails(processes, monkeypatch, python):
    monkeypatch.setattr(sys, "executable", python)
    assert processes(compile_until_helped, note_process, helpers=0) == {os.getpid()}


if __name__ == "__main__":
    run_end(*sys.argv[1:])
