"""The asyncio sender and receiver, on real sockets."""

import array
import asyncio
import gc
import socket
import threading
import time
import weakref

import numpy as np
import pytest
import uvloop

import fecstream
from fecstream import (
    ArgumentError,
    ClosedError,
    Datagram,
    Drop,
    End,
    Gap,
    open_receiver,
    open_sender,
)
from fecstream.emulation import open_proxy
from fecstream.net import UdpSocket
from fecstream.streams.sending.core import StreamSender
from tests.net.support import resources, send_all
from tests.streams.simulation import numbered

HERE = "127.0.0.1:0"


@pytest.fixture(params=["", "1"], ids=["native", "portable"])
def each_socket_path(request, monkeypatch):
    monkeypatch.setenv("FECSTREAM_PORTABLE", request.param)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.mark.usefixtures("each_socket_path", "patient_senders")
@pytest.mark.parametrize("loop", [asyncio.new_event_loop, uvloop.new_event_loop])
@pytest.mark.parametrize(("host", "key"), [("127.0.0.1", None), ("::1", bytes(32))])
def test_a_stream_crosses_a_lossy_link_and_leaves_nothing_behind(loop, host, key):
    messages = [*numbered(1500, size=1200), b"", bytes(2**20), b"last"]

    async def main():
        before = asyncio.all_tasks() | resources()
        async with (
            open_receiver((host, 0), once=True, key=key) as receiver,
            open_proxy((host, 0), receiver.address, loss=0.2, seed=1) as proxy,
        ):
            async with open_sender(proxy.address, loss=0.3, rate="100M", key=key) as sender:
                await sender.send_many(messages)
            assert [message async for message in receiver] == messages
        assert receiver.stats.messages_recovered > 200
        assert 0.15 < receiver.stats.link_loss < 0.25
        assert sender.stats.messages_sent == len(messages)
        assert asyncio.all_tasks() | resources() <= before

    with asyncio.Runner(loop_factory=loop) as runner:
        runner.run(asyncio.sleep(0.001))  # uvloop opens descriptors of its own as it starts
        runner.run(main())


@pytest.mark.usefixtures("whole_turns")
async def test_a_message_leaves_before_send_returns():
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        sink.settimeout(5)
        async with open_sender(sink.getsockname(), max_delay=10) as sender:
            for message in b"one", b"two":
                await sender.send(message)
                assert sink.recv(100).endswith(message)
                time.sleep(0.002)


async def test_any_bytes_like_is_copied_and_anything_else_is_refused():
    async with open_receiver(HERE, once=True) as receiver:
        async with open_sender(receiver.address) as sender:
            mutable = bytearray(b"kept")
            await sender.send_many(
                [b"", mutable, memoryview(b"abcd")[::2], array.array("H", [257])]
            )
            mutable[:] = b"lost"
            for wrong, cause in (
                ("text", "bytes-like"),
                (5, "bytes-like"),
                (np.array([b"a", None], object), "array of objects"),
                (bytes(2**20 + 1), "1 MiB"),
            ):
                with pytest.raises(ArgumentError, match=cause):
                    await sender.send(wrong)
        assert [message async for message in receiver] == [b"", b"kept", b"ac", b"\1\1"]
        with pytest.raises(ClosedError):
            await receiver.recv()
    with pytest.raises(ClosedError):
        await sender.send(b"too late")


@pytest.mark.usefixtures("patient_senders")
async def test_batches_are_sent_up_to_a_bad_message_and_read_up_to_a_limit():
    messages = numbered(1300, size=10)
    async with open_receiver(HERE, once=True) as receiver:
        async with open_sender(receiver.address, rate="2M") as sender:
            with pytest.raises(ArgumentError, match="1 MiB"):
                await sender.send_many([*messages, bytes(2**20 + 1), b"after"])
        await until(lambda: receiver.stats.messages_received == len(messages))
        with pytest.raises(ArgumentError, match="whole number"):
            await receiver.recv_many(2.0)
        batches = [await receiver.recv_many(limit) for limit in (1, 2, 700, None)]
    assert batches == [messages[:1], messages[1:3], messages[3:703], messages[703:]]


@pytest.mark.usefixtures("patient_senders")
async def test_send_waits_under_back_pressure_until_the_rate_is_raised():
    async with (
        open_receiver(HERE) as receiver,
        open_sender(receiver.address, rate="10k") as sender,
    ):
        accepted = 0

        async def produce():
            nonlocal accepted
            for message in numbered(1000, size=1000):
                await sender.send(message)
                accepted += 1

        producer = asyncio.create_task(produce())
        await asyncio.sleep(0.2)
        assert 0 < accepted < 100
        sender.configure(rate="100M", repair="10%")
        await producer
        assert [await receiver.recv() for _ in range(1000)] == numbered(1000, size=1000)
        with pytest.raises(ArgumentError, match="not packet_size"):
            sender.configure(packet_size=500)


async def test_cancelled_reads_lose_nothing():
    async with open_receiver(HERE) as receiver, open_sender(receiver.address) as sender:
        events, got = receiver.events(), []
        for number, message in enumerate(numbered(200)):
            read = asyncio.ensure_future(receiver.recv() if number % 2 else anext(events))
            await sender.send(message)
            await asyncio.sleep(0.0005 * (number % 3))
            read.cancel()
            await asyncio.wait([read])
            if not read.cancelled():
                got.append(getattr(read.result(), "data", read.result()))
        while len(got) < 200:
            got += await receiver.recv_many()
        assert got == numbered(200)


@pytest.mark.usefixtures("each_socket_path", "patient_senders")
async def test_a_blocked_loop_loses_nothing():
    async def send_from_another_loop(address):
        async with open_sender(address, loss=0.3, rate="100M") as sender:
            await sender.send_many(numbered(4000, size=1200))

    async with (
        open_receiver(HERE, once=True, max_wait=10) as receiver,
        open_proxy(HERE, receiver.address, loss=0.2, jitter="10ms", seed=2) as proxy,
    ):
        thread = threading.Thread(target=asyncio.run, args=[send_from_another_loop(proxy.address)])
        thread.start()
        got = [await receiver.recv()]
        thread.join()  # which blocks the loop until all has been sent
        got += [message async for message in receiver]
    assert got == numbered(4000, size=1200)
    drops = receiver.stats.drops  # or repair could hide them
    assert drops[Drop.KERNEL] == drops[Drop.RECEIVER_BEHIND] == proxy.stats.own_drops == 0


@pytest.mark.usefixtures("patient_senders")
async def test_a_slow_consumer_meets_a_limit_a_counter_and_a_gap(caplog):
    async with open_receiver(HERE, memory_limit="400kB", once=True) as receiver:
        async with open_sender(receiver.address, rate="100M", block_size=10) as sender:
            await sender.send_many(numbered(1000, size=1000))
        await until(lambda: receiver.stats.messages_received + receiver.stats.messages_lost == 1000)
        await until(lambda: not receiver.stats.senders)
        *kept, gap, end = [event async for event in receiver.events()]
    assert [event.data for event in kept] == numbered(len(kept), size=1000)
    assert 100 < len(kept) <= 200
    assert (gap, end) == (Gap(end.sender, len(kept), 1000 - len(kept)), End(end.sender, clean=True))
    assert receiver.stats.drops[Drop.SLOW_CONSUMER] == gap.count
    assert "raise memory_limit" in caplog.text


@pytest.mark.usefixtures("patient_senders")
async def test_a_receiver_that_falls_behind_says_so_and_counts_apart(caplog):
    async with open_receiver(HERE) as receiver:
        with UdpSocket.towards(receiver.address, fragment=True) as flood:
            for _ in range(1500):  # the loop is blocked meanwhile
                send_all(flood, [bytes(60_000)])
        await until(lambda: receiver.stats.drops.total() == 1500)
    assert receiver.stats.drops[Drop.RECEIVER_BEHIND] > 0
    assert receiver.stats.drops[Drop.FOREIGN] == receiver.stats.packets
    assert "lower the sender's rate" in caplog.text


@pytest.mark.usefixtures("patient_senders")
async def test_the_largest_blocks_are_coded_off_the_loop(monkeypatch):
    threads = set()
    for owner, name in (fecstream.codec.Code, "encode"), (fecstream.codec.Decoder, "add"):

        def spy(*args, original=getattr(owner, name), name=name, **kwargs):  # noqa: B008
            threads.add((name, threading.current_thread() is threading.main_thread()))
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, name, spy)
    messages = numbered(32_768, size=100)
    async with (
        open_receiver(HERE, once=True) as receiver,
        open_proxy(HERE, receiver.address, loss=0.1, seed=3) as proxy,
    ):
        options = {"block_size": 32_768, "max_delay": 60, "packet_size": 200, "rate": "40M"}
        async with open_sender(proxy.address, **options) as sender:
            await sender.send_many(messages)
        assert [message async for message in receiver] == messages
    assert threads == {("encode", False), ("add", False)}


async def test_leaving_by_an_exception_sends_what_was_accepted_but_no_clean_end():
    async with open_receiver(HERE) as receiver:
        with pytest.raises(KeyError):
            async with open_sender(receiver.address) as sender:
                await sender.send_many(numbered(50))
                raise KeyError
        await until(lambda: receiver.stats.packets == sender.stats.packets)
    assert [type(event) async for event in receiver.events()] == [Datagram] * 50


async def test_closing_wakes_a_waiting_reader():
    async with open_receiver(HERE) as receiver:
        read = asyncio.ensure_future(receiver.recv())
        await asyncio.sleep(0)
    with pytest.raises(ClosedError):
        await read


async def test_a_port_in_use_is_refused_by_name():
    async with open_receiver(HERE) as receiver:
        with pytest.raises(fecstream.NetworkError, match=f"{receiver.address}.*in use"):
            async with open_receiver(receiver.address):
                pass


@pytest.mark.usefixtures("each_socket_path", "patient_senders")
@pytest.mark.parametrize("key", [None, bytes(32)])
async def test_messages_sent_one_by_one_are_protected_like_any_others(key):
    messages = numbered(300, size=500)
    async with (
        open_receiver(HERE, once=True, key=key) as receiver,
        open_proxy(HERE, receiver.address, loss=0.1, seed=2) as proxy,
    ):
        async with open_sender(proxy.address, loss=0.4, key=key) as sender:
            for message in messages:
                await sender.send(message)
                await asyncio.sleep(0.001)
                # A lone message's path is not patient.
                await until(lambda: sender.stats.packets - proxy.stats.forward.received < 50)
        assert [message async for message in receiver] == messages
    assert receiver.stats.messages_recovered > 10
    assert sender.stats.source_packets == 300 < sender.stats.packets - sender.stats.repair_packets


async def test_messages_sent_one_by_one_keep_to_the_rate():
    async with open_receiver(HERE) as receiver, open_sender(receiver.address, rate="80k") as sender:
        start = time.monotonic()
        for _ in range(20):
            await sender.send(bytes(100))
        assert sender.stats.bytes <= 10_000 * (time.monotonic() - start) + 200


@pytest.mark.usefixtures("patient_senders")
async def test_a_reader_that_never_has_to_wait_for_events_lets_other_tasks_run():
    async with open_receiver(HERE, once=True) as receiver:
        async with open_sender(receiver.address, rate="50M") as sender:
            await sender.send_many(numbered(5000))
        await until(lambda: receiver.stats.messages_received == 5000)
        other, read = asyncio.create_task(asyncio.sleep(0)), 0
        async for _ in receiver.events():
            read += 1
            if other.done():
                break
    assert read < 4000


@pytest.mark.parametrize("size", [100, 3000])
async def test_a_sender_that_cannot_keep_up_one_by_one_turns_to_batches(size, monkeypatch):
    calls = []

    def slowed(send):
        def slow_send(*arguments):
            calls.append(time.sleep(0.0002))
            return send(*arguments)

        return slow_send

    monkeypatch.setattr(UdpSocket, "send", slowed(UdpSocket.send))
    async with open_receiver(HERE) as receiver, open_sender(receiver.address) as sender:
        await sender.send_many(numbered(3000, size))
    assert len(calls) < 1500


@pytest.mark.usefixtures("whole_turns")
async def test_an_overdue_block_is_closed_even_if_the_loop_never_gets_to_its_timer():
    async with (
        open_receiver(HERE) as receiver,
        open_sender(receiver.address, max_delay=0.2) as sender,
    ):
        await sender.send(b"first")
        await asyncio.sleep(0)
        time.sleep(0.21)
        await sender.send(b"second")
        assert sender.stats.blocks >= 1


async def test_a_closed_receivers_ring_is_freed_with_no_garbage_collection():
    gc.disable()
    try:
        async with open_receiver(HERE) as receiver, open_sender(receiver.address) as sender:
            ring = weakref.ref(receiver._driver._reader._ring.memory)
            await sender.send(b"held in an open block")
            await receiver.recv()
        assert ring() is None
    finally:
        gc.enable()


def use_stock_buffer(receiver):
    """Linux doubles what is asked for, to 208 KiB."""
    receiver._driver._socket._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 106_496)


@pytest.mark.usefixtures("patient_senders")
async def test_large_messages_cross_a_stock_socket_buffer(monkeypatch):
    sends, poll_transmit = [], StreamSender.poll_transmit

    def noted(core, now, budget):
        if transmit := poll_transmit(core, now, budget):
            sends.append((now, transmit.packets.size))
        return transmit

    monkeypatch.setattr(StreamSender, "poll_transmit", noted)
    messages = [bytes([number]) * 2**20 for number in range(8)]
    async with open_receiver(HERE, once=True) as receiver:
        use_stock_buffer(receiver)
        async with open_sender(receiver.address) as sender:
            for message in messages:
                await sender.send(message)
                # Only a sender that lets up is spaced, and slow timers make each message last.
                await sender.flush()
                await asyncio.sleep(0.03)
        assert [message[0] async for message in receiver] == list(range(8))
    # What the buffer must hold if its reader takes a millisecond to wake.
    bursts = (sum(size for at, size in sends if 0 <= at - start < 0.001) for start, _ in sends)
    assert max(bursts) < 129_000
