"""Bytes as they come."""

import asyncio
import contextlib
import os
import random
import subprocess
from itertools import chain

import pytest

from fecstream import Datagram, End, FecError, Gap, ReceiverStats, SenderConfig
from fecstream.emulation import open_proxy
from fecstream.pipes import receiving
from fecstream.pipes.receiving import LineMerger, PipeReceiver, Policy
from fecstream.pipes.sending import send_bytes
from fecstream.streams.receiving.api import open_receiver
from fecstream.streams.sending.api import open_sender
from tests.commands import Running

HERE = "127.0.0.1:0"


class Scripted:
    stats = ReceiverStats()

    def __init__(self, script, at_the_end):
        self._script, self._at_the_end = script, at_the_end

    async def events(self):
        for event in self._script:
            yield event
        self._at_the_end()
        await asyncio.Future()


def said(data, sequence, sender=1):
    return Datagram(data, sender, sequence, False)


async def outcome(tmp_path, script, **policy):
    def stop_if_endless():
        if policy.get("is_forever"):
            limit.reschedule(0)

    pipe = PipeReceiver(Scripted(script, stop_if_endless), Policy(**policy))
    with open(tmp_path / "out", "wb") as file:
        try:
            async with asyncio.timeout(20) as limit:
                problem = await pipe.write_to(file.fileno())
        except (FecError, TimeoutError) as error:
            problem = str(error)
    return (tmp_path / "out").read_bytes(), problem


BROKEN = [said(b"", 0), said(b"one\ntw", 1), Gap(1, 2, 1), said(b"ee\n", 3), End(1, True)]


@pytest.mark.parametrize(
    ("script", "policy", "written", "problem"),
    [
        ([said(b"", 0), End(1, True)], {}, b"", None),
        ([said(b"a", 0), End(1, False), said(b"b", 1), End(1, True)], {}, b"ab", None),
        (BROKEN, {}, b"one\ntw", "data was lost after 6 bytes"),
        (BROKEN, {"keeps_going": True}, b"one\ntw\nee\n", "the output is incomplete"),
        ([said(b"late", 5), End(1, True)], {}, b"", "the beginning was missed"),
        ([End(1, True)], {}, b"", "the stream ended before any"),
        ([said(b"a", 0), End(1, False)], {"timeout": 5}, b"a", "the sender fell silent"),
        ([said(b"a", 0), said(b"b", 0, sender=2)], {}, b"a", "a second sender"),
        ([], {"timeout": 0.01}, b"", "nothing arrived within 0.01 s"),
        ([said(b"a", 9), End(1, True), said(b"b", 0, 2)], {"is_forever": True}, b"a\nb", ""),
    ],
)
async def test_only_a_whole_stream_is_a_success(tmp_path, script, policy, written, problem):
    found_bytes, found_problem = await outcome(tmp_path, script, **policy)
    assert found_bytes == written
    assert found_problem is None if problem is None else found_problem.startswith(problem)


def test_senders_at_once_keep_their_lines_whole():
    rng, merger, written = random.Random(1), LineMerger(), b""
    lines = [[b"%d says %d" % (sender, n) for n in range(200)] for sender in range(3)]
    unsent = {sender: b"\n".join(each) + b"\n" for sender, each in enumerate(lines)}
    while unsent:
        sender, size = rng.choice(list(unsent)), rng.randrange(40)
        written += merger.add(sender, unsent[sender][:size], 0)
        unsent[sender] = unsent[sender][size:]
        if not unsent[sender]:
            del unsent[sender]
            written += merger.remove(sender, 0)
    assert sorted(written.splitlines(), key=lambda line: line[0]) == [*chain(*lines)]


def test_a_partial_line_is_held_only_while_another_sender_is_active():
    merger = LineMerger()
    assert merger.add(1, b"a", 0) == b"a"
    assert merger.add(2, b"one\ntw", 0) == b""
    assert merger.add(1, b"b\nc", 0) == b"b\none\n"
    assert merger.remove(1, 0) == b"c\ntw"
    assert merger.add(2, b"o", 0) == b"o"


def test_what_is_held_is_bounded(monkeypatch):
    for limit in "_LONGEST_LINE", "_MOST_SENDERS", "_MOST_WAITING":
        monkeypatch.setattr(receiving, limit, 3)
    merger = LineMerger()
    assert merger.add(1, b"alone", 0) == b"alone"
    assert merger.add(2, b"many\n", 0) == b"\nmany\n"
    assert merger.add(2, b"long", 0) == b"long\n"
    assert [merger.add(n, b"%d" % n, 0) for n in (1, 2, 3, 4)] == [b"", b"", b"", b"1\n"]


async def test_a_stalled_line_holds_up_others_briefly_and_stopping_loses_nothing(monkeypatch):
    monkeypatch.setattr(receiving, "_LONGEST_WAIT", 0.05)
    ours, theirs = os.pipe()
    with open(ours, "rb", 0) as reader, open(theirs, "wb"):
        async with (
            asyncio.timeout(20),
            open_receiver(HERE) as receiver,
            open_sender(receiver.address) as first,
            open_sender(receiver.address) as second,
        ):
            pipe = PipeReceiver(receiver, Policy(is_forever=True))
            writing = asyncio.create_task(pipe.write_to(theirs))
            steps = (first, b"a", b"a"), (second, b"b\n", b"\nb\n"), (second, b"c\nd", b"c\n")
            for sender, data, written in steps:
                await sender.send(data)
                assert await asyncio.to_thread(reader.read, 99) == written
            writing.cancel()
            await asyncio.wait([writing])
            assert await asyncio.to_thread(reader.read, 99) == b"d"


async def test_bulk_input_fills_its_packets(tmp_path):
    (tmp_path / "in").write_bytes(bytes(1_000_000))
    config = SenderConfig(rate="100M")
    async with (
        open_receiver(HERE) as receiver,
        open_sender(receiver.address, config=config) as sender,
    ):
        with subprocess.Popen(["cat", tmp_path / "in"], stdout=subprocess.PIPE) as cat:
            await send_bytes(cat.stdout.fileno(), sender, config)
    assert sender.stats.source_packets < 1.02 * 1_000_000 / 1358


async def test_with_feedback_a_stalled_reader_stalls_the_sender_and_loses_nothing(tmp_path):
    (tmp_path / "in").write_bytes(data := random.Random(1).randbytes(3_000_000))
    config, (ours, theirs) = SenderConfig(reliable=True), os.pipe()

    async def send(address):
        async with open_sender(address, config=config) as sender:
            with open(tmp_path / "in") as file:
                await send_bytes(file.fileno(), sender, config)

    async with (
        open_receiver(HERE, memory_limit="2MB") as receiver,
        open_proxy(HERE, receiver.address, loss=0.1, seed=1) as proxy,
    ):
        writing = asyncio.create_task(PipeReceiver(receiver, Policy()).write_to(theirs))
        sending = asyncio.create_task(send(proxy.address))
        await asyncio.sleep(1.5)
        assert not sending.done()
        with open(ours, "rb") as reader, contextlib.closing(open(theirs, "wb")):
            assert await asyncio.to_thread(reader.read, len(data)) == data
            await asyncio.gather(writing, sending)


@pytest.mark.parametrize("options", [["--latency", "100ms"], ["--feedback"]])
def test_a_line_arrives_while_the_input_is_still_open(options):
    with Running("pipe", "receive", "--listen", HERE).listening() as receiver:
        arguments = "--to", receiver.address, *options
        with Running("pipe", "send", *arguments, stdin=subprocess.PIPE) as sender:
            for line in "first\n", "second\n":
                print(line, end="", file=sender.process.stdin, flush=True)
                assert receiver.process.stdout.readline() == line
            assert (sender.finish(), receiver.finish()) == (0, 0)
