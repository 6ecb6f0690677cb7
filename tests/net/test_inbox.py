import asyncio
import threading
import time

import pytest

from fecstream.errors import ClosedError
from fecstream.net import Inbox
from tests.net.support import PATIENCE, collect, payloads, resources, send_all, until

MIB = 1 << 20


@pytest.fixture
def inbox(receiver):
    with Inbox(receiver, MIB) as inbox:
        yield inbox


def test_many_times_its_capacity_passes_through(sender, inbox):
    for seed in range(80):
        packets = payloads([1400] * 50 + [0, 33], seed)
        send_all(sender, packets)
        assert collect(inbox, len(packets)) == packets
    assert (inbox.backlog, inbox.overflows) == (0, 0)


def test_take_stops_at_its_limit_and_the_backlog_tells(sender, inbox):
    for _ in range(10):
        send_all(sender, [bytes(1000)])
    until(lambda: inbox.backlog >= 10_000)
    assert len(inbox.take(3000)[0].packets) == 3
    assert 7000 <= inbox.backlog < 8000
    assert len(inbox.take(MIB)[0].packets) == 7
    assert (inbox.backlog, inbox.take(MIB)) == (0, [])


def test_when_full_it_keeps_the_oldest_and_counts_the_rest(sender, inbox):
    packets = payloads([50_000] * 40)
    for sent, packet in enumerate(packets, 1):
        send_all(sender, [packet])
        until(lambda sent=sent: inbox.backlog // 50_000 + inbox.overflows == sent)
    kept = 40 - inbox.overflows
    assert 0.85 * MIB < kept * 50_000 <= MIB
    assert collect(inbox, kept) == packets[:kept]
    inbox.take(0)
    send_all(sender, [b"room again"])
    assert collect(inbox, 1) == [b"room again"]


def test_wait_gives_up_after_its_timeout(inbox):
    assert not inbox.wait(0)
    assert not inbox.wait(0.01)


def test_an_idle_inbox_sleeps(inbox):
    before = time.process_time()
    inbox.wait(0.2)
    assert time.process_time() - before < 0.05


def test_no_wake_up_is_missed(run, sender, inbox):
    async def exchange():
        for number in range(2000):
            send_all(sender, [b"%d" % number])
            await inbox.ready()
            assert inbox.take(MIB)[0].packets.to_list() == [b"%d" % number]

    run(exchange())


def test_a_cancelled_ready_loses_nothing(run, sender, inbox):
    async def cancel_at_each_step():
        for steps in list(range(4)) * 10:
            waiting = asyncio.create_task(inbox.ready())
            await asyncio.sleep(0)
            send_all(sender, [b"kept"])
            for _ in range(steps):
                await asyncio.sleep(0)
            waiting.cancel()
            await inbox.ready()
            assert inbox.take(MIB)[0].packets.to_list() == [b"kept"]

    run(cancel_at_each_step())


def test_loops_and_threads_can_take_turns_to_wait(run, sender, receiver):
    async def take_turns(inbox):
        for wait in inbox.ready, lambda: asyncio.to_thread(inbox.wait), inbox.ready:
            asyncio.get_running_loop().call_later(0.005, send_all, sender, [b"turn"])
            await wait()
            assert inbox.take(MIB)[0].packets.to_list() == [b"turn"]

    run(asyncio.sleep(0))  # a loop opens some descriptors only when it first runs
    before = resources()
    with Inbox(receiver, MIB) as inbox:
        asyncio.run(take_turns(inbox))
        run(take_turns(inbox))
    assert resources() == before


@pytest.mark.parametrize("from_thread", [False, True])
def test_closing_wakes_a_task_and_leaves_nothing_but_the_socket(run, sender, receiver, from_thread):
    async def close_under_a_waiter():
        before = resources()
        inbox = Inbox(receiver, MIB)
        waiting = asyncio.create_task(inbox.ready())
        await asyncio.sleep(0)
        if from_thread:
            await asyncio.to_thread(inbox.close)
        else:
            inbox.close()
        with pytest.raises(ClosedError):
            await waiting
        assert resources() == before

    run(close_under_a_waiter())
    send_all(sender, [b"still open"])
    assert collect(receiver, 1) == [b"still open"]


def test_closing_the_socket_closes_the_inbox_and_wakes_a_thread(receiver, inbox):
    waiting = threading.Thread(target=inbox.wait, daemon=True)
    waiting.start()
    receiver.close()
    waiting.join(PATIENCE)
    assert not waiting.is_alive()
    assert not inbox._thread.is_alive()
