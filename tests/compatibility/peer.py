"""One end of many transfers, in one process, by public names alone, so that any tree can run it.

Each line of input asks for one of the functions below. Each value that the function yields comes
back as a line, with the request's number.
"""

import asyncio
import json
import random
import subprocess
import sys
import traceback
from pathlib import Path

import fecstream

HERE = "127.0.0.1:0"
PROTECTION = {"loss": "40%", "rate": "100M"}
_PATIENCE = 60


def messages():
    """Lone, empty and split ones, and enough at once for a block of each code."""
    generator = random.Random(1)
    sizes = [[5], [0, 1, 20_000], [generator.randrange(600, 1300) for _ in range(800)]]
    return [[generator.randbytes(size) for size in block] for block in sizes]


async def send_stream(key, to):
    async with fecstream.open_sender(to, key=key, max_delay="1s", **PROTECTION) as sender:
        for block in messages():
            await sender.send_many(block)
            await sender.flush()
    yield sender.stats.messages_sent


async def receive_stream(key):
    async with fecstream.open_receiver(HERE, key=key, once=True, max_wait="10s") as receiver:
        yield str(receiver.address)
        received = [message.hex() async for message in receiver]
    yield received, receiver.stats.messages_recovered


async def send_files(key, to, path):
    yield (await fecstream.send_files(path, to, key=key, **PROTECTION)).files


async def receive_files(key, out):
    async with fecstream.open_file_receiver(HERE, out, key=key) as receiver:
        yield str(receiver.address)
        report = await receiver.receive()
    yield len(report.files), report.stats.symbols_recovered


class Peer:
    """Runs this module in `tree`."""

    def __init__(self, tree):
        self._process = tree.popen("-m", __name__, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._requests = 0

    def start(self, function, key_file, *arguments):
        """Call `function` there. Returns an iterator of what it yields."""
        self._requests += 1
        request = [self._requests, function.__name__, key_file, *arguments]
        print(json.dumps(request, default=str), file=self._process.stdin, flush=True)
        return self._answers(self._requests)

    def _answers(self, request):
        for number, failure, value in map(json.loads, self._process.stdout):
            if number == request:  # or else it is left from a test that failed
                assert not failure, failure
                yield value
        raise EOFError("the peer has ended")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._process:
            self._process.kill()


async def _answer(number, name, key_file, *arguments):
    try:
        async with asyncio.timeout(_PATIENCE):
            async for value in globals()[name](key_file and Path(key_file), *arguments):
                print(json.dumps([number, None, value]), flush=True)
    except Exception:
        print(json.dumps([number, traceback.format_exc(), None]), flush=True)


async def _serve():
    async with asyncio.TaskGroup() as tasks:
        while line := await asyncio.to_thread(sys.stdin.readline):
            tasks.create_task(_answer(*json.loads(line)))


if __name__ == "__main__":
    asyncio.run(_serve())
