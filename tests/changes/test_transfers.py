import asyncio
import gc
import itertools
import mmap
import random
import shlex
import socket
import weakref

import pytest

from fecstream import (
    NetworkError,
    TransferError,
    open_file_receiver,
    open_receiver,
    open_sender,
    send_files,
)
from fecstream.emulation import open_proxy
from tests.changes.support import PATIENCE, Application, Service, add_rule, until
from tests.commands import Running

GROUP = "239.1.2.3:9000"
NARROW_QUEUE = shlex.split("tc qdisc add dev e0 root tbf rate 4mbit burst 4kb limit 8kb")


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "file").write_bytes(random.Random(1).randbytes(500_000))
    return path


@pytest.fixture
def serve(keep):
    """Keeps a context open on a host. Gives its value, and what `read` yields from that."""

    def start(host, opening, read=None):
        opened, items = [], []

        async def run():
            async with opening as value:
                opened.append(value)
                if read:
                    async for item in read(value):
                        items.append(item)
                await asyncio.Event().wait()

        service = keep(Service(host, run()))
        until(lambda: opened or service.outcome.done())
        return opened[0], items

    return start


@pytest.fixture
def inbox(serve, tmp_path):
    """A receiver of broadcast after broadcast."""

    def start(host, address, **options):
        opening = open_file_receiver(address, tmp_path / "out", **options)
        return serve(host, opening, lambda receiver: receiver.broadcasts())

    return start


@pytest.fixture
def beyond(network, near, far):
    """A host at 10.78.0.2, which `near` reaches through `far`'s interface e1."""
    beyond = network.add_host("beyond")
    beyond.unplug()
    far.ip(f"link add e1 up type veth peer e1 netns {beyond.namespace}")
    far.ip("address add 10.78.0.1/24 dev e1")
    far.run(["sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward"])  # of that namespace alone
    beyond.ip(
        "link set e1 up", "address add 10.78.0.2/24 dev e1", "route add default via 10.78.0.1"
    )
    near.ip(f"route add 10.78.0.0/24 via {far.ipv4}")
    for host in far, beyond:
        host.wait_for_link("e1")
    return beyond


def run_on(host, coroutine):
    with Service(host, coroutine) as service:
        return service.outcome.result(PATIENCE)


async def send_messages(address, messages, **options):
    async with open_sender(address, **options) as sender:
        await sender.send_many(messages)
    return sender.stats


@pytest.mark.parametrize("options", [{}, {"packet_size": 1400}])
def test_a_transfer_goes_on_when_a_router_s_mtu_dips(
    near, far, beyond, inbox, keep, file, said, options
):
    receiver, reports = inbox(beyond, ":9000")
    keep(Service(near, send_files(file, "10.78.0.2:9000", loop=True, rate="4M", **options)))
    until(lambda: receiver.stats.packets > 120)
    far.ip("link set e1 mtu 1420")
    until(lambda: said("limits packets to 1392"))
    far.ip("link set e1 mtu 1500")
    until(lambda: reports)
    assert reports[0].files[0].path.read_bytes() == file.read_bytes()
    assert said("limits packets") == 1


def test_a_given_size_that_never_fitted_is_an_error(near, far, beyond, file, monkeypatch):
    # Or a pause of the machine would pass for the router's consent.
    monkeypatch.setattr("fecstream.net.paths.mtu._FIRST_ANSWER_SECONDS", PATIENCE)
    far.ip("link set e1 mtu 1420")
    for _ in "told by the router", "known already":
        with pytest.raises(NetworkError, match="lower packet_size"):
            run_on(near, send_files(file, "10.78.0.2:9000", packet_size=1400, rate="10M"))


@pytest.mark.usefixtures("patient_senders")
def test_a_new_transfer_fits_a_narrow_path(near, far, inbox, file):
    near.ip("link set e0 mtu 1300")
    add_rule(far, "prerouting", "ip frag-off & 0x3fff != 0 drop")
    _, reports = inbox(far, ":9000")
    run_on(near, send_files(file, f"{far.ipv4}:9000"))
    until(lambda: reports)
    assert reports[0].complete


def test_a_stream_fits_the_path(near, far, keep):
    near.ip("link set e0 mtu 1300")
    witness = keep(Application(far, (far.ipv4, 9000)))
    stats = run_on(near, send_messages(witness.address, [bytes(1300), bytes(50_000)]))
    until(lambda: len(witness.heard) == stats.packets)
    assert max(map(len, witness.heard)) <= 1272


def test_a_carousel_waits_for_its_name_and_interface(near, far, inbox, keep, file, names, said):
    _, reports = inbox(far, ":9000")
    near.unplug()
    options = {"loop": True, "interface": "e0", "wait_for_network": True}
    keep(Service(near, send_files(file, "far.test:9000", **options)))
    until(lambda: said("waiting for it"))
    names["far.test"] = far.ipv4
    near.plug_in()
    until(lambda: reports)
    assert (reports[0].complete, said("waiting for it"), said("is ready")) == (True, 1, 1)


def test_the_commands_that_serve_wait_for_their_interface(near, far, file, tmp_path):
    for host in near, far:
        host.unplug()
    receiving = "receive", "--forever", "--listen", GROUP, "--out", tmp_path / "out"
    receiver = Running(*receiving, "--interface", "e0", host=far)
    sender = Running("send", file, "--loop", "--to", GROUP, "--interface", "e0", host=near)
    for command, host in (receiver, far), (sender, near):
        assert "waiting for it" in command.process.stderr.readline()
        host.plug_in()
    until((tmp_path / "out" / "file").exists)


@pytest.mark.parametrize("interface", ["e0", None])
def test_a_group_is_joined_again_after_a_redial(near, far, inbox, keep, file, said, interface):
    _, reports = inbox(far, GROUP, interface=interface)
    far.unplug()
    until(lambda: said("trying again"))
    far.plug_in()
    keep(Service(near, send_files(file, GROUP, loop=True, rate="20M")))
    until(lambda: reports and said("is back"))
    assert (reports[0].complete, said("trying again")) == (True, 1)


def test_both_ends_name_the_interface_that_the_routes_choose(near, far, serve, said):
    far.ip("link add e1 up type veth peer e2", "address add 10.78.0.2/24 dev e1")
    far.ip("link set e2 up", "route replace 224.0.0.0/4 dev e1")
    serve(far, open_receiver(GROUP))
    run_on(near, send_messages(GROUP, []))
    assert said(f"using interface e0 for {GROUP}") == said(f"using interface e1 for {GROUP}") == 1


def test_an_alias_names_its_interface_and_its_address(near, far, serve):
    near.ip("address add 10.77.0.91/24 dev e0 label e0:1")
    far.ip("address add 10.77.0.92/24 dev e0 label e0:1")
    _, messages = serve(far, open_receiver(GROUP, interface="e0:1", source="10.77.0.91"), aiter)
    run_on(near, send_messages(GROUP, [b"hello"], interface="e0:1"))
    until(lambda: messages == [b"hello"])


@pytest.mark.parametrize("portable", "01")
def test_localhost_is_both_families(near, serve, keep, monkeypatch, portable):
    monkeypatch.setenv("FECSTREAM_PORTABLE", portable)
    service = keep(Application(near, echo=True))
    proxy, _ = serve(near, open_proxy("localhost:0", service.address))
    for host in "127.0.0.1", "::1":
        keep(Application(near, (host, 0))).hears_back(b"hello", (host, proxy.address.port))


@pytest.mark.parametrize("portable", "01")
def test_the_proxy_replies_from_the_address_contacted(
    near, far, serve, keep, monkeypatch, portable
):
    monkeypatch.setenv("FECSTREAM_PORTABLE", portable)
    far.ip("address add 10.77.0.99/24 dev e0", "address add fd77::99/64 dev e0 nodad")
    service = keep(Application(far, echo=True))
    serve(far, open_proxy(":9000", service.address, delay="1ms"))
    for own, contacts in (near.ipv4, [far.ipv4, "10.77.0.99"]), (near.ipv6, [far.ipv6, "fd77::99"]):
        user = keep(Application(near, (own, 0)))
        for contacted in contacts:
            user.hears_back(contacted.encode(), (contacted, 9000))
            assert user.origin[0] == contacted


@pytest.mark.parametrize(
    ("listen", "to"),
    [("", "10.77.0.255"), ("239.1.2.3", "239.1.2.3"), ("ff15::1", "ff15::1"), ("", "ff02::1")],
)
def test_replies_never_leave_from_a_group_or_a_broadcast(near, far, serve, keep, listen, to):
    service = keep(Application(far, echo=True))
    serve(far, open_proxy((listen, 9000), service.address))
    user = keep(Application(near, ("::" if ":" in to else "", 0)))
    user.socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    user.hears_back(b"hello", (to, 9000))
    assert user.origin[0].partition("%")[0] in (far.ipv4, far.ipv6, "fe80::2")


@pytest.mark.parametrize("portable", "01")
def test_what_a_local_queue_drops_is_counted_and_said(near, far, keep, said, monkeypatch, portable):
    monkeypatch.setenv("FECSTREAM_PORTABLE", portable)
    witness = keep(Application(far, (far.ipv4, 9000)))
    keep(Application(near, ("", 0))).send(b"this finds the neighbour", witness.address)
    until(lambda: witness.heard)
    near.run(NARROW_QUEUE)
    stats = run_on(near, send_messages(witness.address, [bytes(1300)] * 300, rate="20M"))
    assert stats.send_errors > stats.packets / 2
    until(lambda: len(witness.heard) - 1 == stats.packets - stats.send_errors)
    assert said("a queue on this machine drops them") == 1


@pytest.mark.parametrize("portable", "01")
def test_a_closed_port_is_no_refusal(near, monkeypatch, portable):
    monkeypatch.setenv("FECSTREAM_PORTABLE", portable)
    assert run_on(near, send_messages("127.0.0.1:9", [bytes(1300)] * 300)).send_errors == 0


@pytest.mark.parametrize(
    ("hook", "rate"), [("output", "400M"), ("input", "400M"), ("output", "max")]
)
def test_a_firewall_drops_packets_one_by_one(near, keep, said, hook, rate):
    """So no run of packets ever reaches it as one."""
    add_rule(near, hook, "udp length > 1500 counter drop; udp dport 9000 numgen inc mod 10 0 drop")
    keep(Application(near, ("127.0.0.1", 9000)))
    run_on(near, send_messages("127.0.0.1:9000", [bytes(1300)] * 1000, rate=rate, loss="20%"))
    runs = int(near.run(["nft", "list", "ruleset"]).stdout.split("packets ")[1].split()[0])
    assert runs <= (2 if rate == "max" else 0)  # at full speed it takes a refusal to learn
    assert said("firewall drops them") == (hook == "output")


@pytest.mark.parametrize("kind", ["stream", "files"])
async def test_closing_a_receiver_frees_its_ring(kind, tmp_path, monkeypatch):
    rings, create = [], mmap.mmap

    def noting(*arguments, **options):
        memory = create(*arguments, **options)
        if len(memory) >= 16 << 20:
            rings.append(weakref.ref(memory))
        return memory

    monkeypatch.setattr(mmap, "mmap", noting)
    gc.disable()
    try:
        for _ in range(3):
            here = "127.0.0.1:0"
            async with (
                open_receiver(here) if kind == "stream" else open_file_receiver(here, tmp_path)
            ):
                await asyncio.sleep(0.01)
        await asyncio.sleep(0)
        assert rings
        assert [ring() for ring in rings] == [None] * len(rings)
    finally:
        gc.enable()


async def test_the_rate_holds_with_timers_as_coarse_as_windows(monkeypatch):
    """In virtual time, where each wait in the loop's selector takes 15.6 ms."""
    loop, batches = asyncio.get_running_loop(), []
    select, now = loop._selector.select, loop.time()

    def coarse(timeout):
        nonlocal now
        if not timeout or timeout > 0.05:
            return select(timeout)
        now += 0.0156
        batches.append(sender.stats.bytes)
        return select(0)

    monkeypatch.setattr(loop, "time", lambda: now)
    for module in "net.driver", "streams.sending.api":
        monkeypatch.setattr(f"fecstream.{module}.clock", loop.time)
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        async with open_sender(sink.getsockname(), rate="10M", repair=0) as sender:
            monkeypatch.setattr(loop._selector, "select", coarse)
            await sender.send_many([bytes(1300)] * 500)
    per_step = sorted(after - before for before, after in itertools.pairwise(batches))
    assert per_step[len(per_step) // 2] > 0.9 * 0.0156 * 10e6 / 8


def test_a_transfer_that_this_machine_mostly_drops_is_no_success(near, far, keep, file):
    witness = keep(Application(far, (far.ipv4, 9000)))
    keep(Application(near, ("", 0))).send(b"this finds the neighbour", witness.address)
    until(lambda: witness.heard)
    near.run(NARROW_QUEUE)
    with pytest.raises(TransferError, match=r"this machine dropped \d\d% of the packets"):
        run_on(near, send_files(file, witness.address))
