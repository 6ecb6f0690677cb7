import asyncio

import pytest

from fecstream.errors import ClosedError
from fecstream.net import WatchedInbox
from tests.net.support import payloads, resources, send_all, until


@pytest.fixture(autouse=True)
def head_start_whatever_buffer_this_machine_grants(monkeypatch):
    monkeypatch.setattr("fecstream.net.watched._ROOMY_BUFFER", 0)


def in_backlog(inbox):
    return [packet for arrival in inbox.take(1 << 20) for packet in arrival.packets.to_list()]


@pytest.mark.parametrize("most", [0, 1, 1000])
def test_every_packet_is_either_taken_when_offered_or_left_as_backlog(run, sender, receiver, most):
    bursts = [payloads([100] * count, seed) for seed, count in enumerate([1, 5, 1, 30] * 10)]

    async def main():
        got = []

        def offer(packets, origin):
            got.extend(packets[:most])
            inbox.nudge()
            return len(packets[:most])

        with WatchedInbox(receiver, 1 << 20) as inbox:
            for burst in bursts:
                asyncio.get_running_loop().call_soon(send_all, sender, burst)
                while len(got) < len(burst):
                    await inbox.watch(offer)
                    got += in_backlog(inbox)
                assert sorted(got) == sorted(burst)
                got.clear()

    run(main())


async def test_a_waiting_reader_is_offered_packets_before_the_thread_has_them(sender, receiver):
    offered = []

    def offer(packets, origin):
        offered.extend(packets)
        inbox.nudge()
        return len(packets)

    with WatchedInbox(receiver, 1 << 20) as inbox:
        for _ in range(2000):  # it is a race, which a busy machine may lose many times
            asyncio.get_running_loop().call_soon(send_all, sender, [b"lone"])
            await inbox.watch(offer)
            in_backlog(inbox)
            if offered:
                break
    assert offered[:1] == [b"lone"]


def test_while_the_loop_is_blocked_the_thread_still_empties_the_socket(run, sender, receiver):
    packets = payloads([1000] * 50)

    async def main():
        with WatchedInbox(receiver, 1 << 20) as inbox:
            waiting = asyncio.create_task(inbox.watch(lambda *_: 0))
            await asyncio.sleep(0)
            send_all(sender, packets)
            until(lambda: inbox.backlog > 50_000)
            await waiting
            assert in_backlog(inbox) == packets

    run(main())


def test_a_nudge_ends_the_wait_and_closing_leaves_nothing(run, sender, receiver):
    async def main():
        before = resources()
        with WatchedInbox(receiver, 1 << 20) as inbox:
            asyncio.get_running_loop().call_later(0.01, inbox.nudge)
            await inbox.watch(lambda *_: 0)
        with pytest.raises(ClosedError):
            await inbox.watch(None)
        send_all(sender, [b"unheard"])
        await asyncio.sleep(0.05)
        assert resources() == before
        assert receiver.receive()[0].packets.to_list() == [b"unheard"]

    run(main())


async def test_what_the_offer_raises_reaches_the_reader(sender, receiver):
    with WatchedInbox(receiver, 1 << 20) as inbox, pytest.raises(ZeroDivisionError):
        for _ in range(2000):
            asyncio.get_running_loop().call_soon(send_all, sender, [b"lone"])
            await inbox.watch(lambda *_: 1 // 0)
            in_backlog(inbox)
