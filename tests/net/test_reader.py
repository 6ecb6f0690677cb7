import asyncio
from pathlib import Path

import pytest

from fecstream.net.reader import SocketReader
from fecstream.net.system import linux
from fecstream.net.waker import Waker
from tests.net.support import collect, payloads, resources, send_all, until

MIB = 1 << 20


@pytest.fixture
async def reader(receiver):
    with SocketReader(receiver, MIB, lambda: None) as reader:
        yield reader


async def test_many_times_its_capacity_passes_in_order_while_the_loop_is_blocked(sender, reader):
    for seed in range(80):
        packets = payloads([1400] * 50 + [0, 33], seed)
        send_all(sender, packets)
        assert collect(reader, len(packets)) == packets
    assert (reader.backlog, reader.overflows) == (0, 0)


async def test_take_stops_at_its_limit_and_the_backlog_tells(sender, reader):
    for _ in range(10):
        send_all(sender, [bytes(1000)])
    until(lambda: reader.backlog >= 10_000)
    assert len(reader.take(3000)[0].packets) == 3
    assert 7000 <= reader.backlog < 8000
    assert len(reader.take(MIB)[0].packets) == 7
    assert (reader.backlog, reader.take(MIB)) == (0, [])


async def test_when_full_it_keeps_the_oldest_and_counts_the_rest(sender, reader):
    packets = payloads([50_000] * 40)
    for sent, packet in enumerate(packets, 1):
        send_all(sender, [packet])
        until(lambda sent=sent: reader.backlog // 50_000 + reader.overflows == sent)
    kept = 40 - reader.overflows
    assert 0.85 * MIB < kept * 50_000 <= MIB
    assert collect(reader, kept) == packets[:kept]
    reader.take(0)
    send_all(sender, [b"room again"])
    assert collect(reader, 1) == [b"room again"]


@pytest.mark.skipif(not linux.SUPPORTED, reason="needs Linux")
async def test_an_idle_reader_sleeps_in_the_kernel(reader):
    thread = Path(f"/proc/self/task/{reader._thread.native_id}")

    def is_asleep():
        return (thread / "stat").read_text().rpartition(")")[2].split()[0] == "S"

    async with asyncio.timeout(10):
        before = None
        # The counts of a thread that spins or polls never stay the same.
        while before != (before := (thread / "schedstat").read_text()) or not is_asleep():
            await asyncio.sleep(0.1)


def test_no_wake_up_is_missed(run, sender, receiver):
    async def exchange():
        waker = Waker()
        with SocketReader(receiver, MIB, waker.wake) as reader:
            for number in range(500):
                send_all(sender, [b"%d" % number])
                while reader.sleep():
                    await waker.wait()
                assert reader.take(MIB)[0].packets.to_list() == [b"%d" % number]

    run(exchange())


def test_closing_leaves_nothing_but_the_socket(run, sender, receiver):
    async def open_and_close():
        before = resources()
        with SocketReader(receiver, MIB, lambda: None):
            await asyncio.sleep(0)
        for _ in range(5):  # turns, for a task that polls to end
            await asyncio.sleep(0)
        assert resources() <= before

    run(open_and_close())
    send_all(sender, [b"still open"])
    assert collect(receiver, 1) == [b"still open"]
