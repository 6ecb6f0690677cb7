import random

import pytest

from fecstream import Drop, Key, PacketStats
from fecstream.packets import Packets
from fecstream.wire import sealing
from fecstream.wire.admission import Checkpoint, ClosedSessions
from fecstream.wire.header import FILE_KINDS, STREAM_KINDS, Header, Kind
from fecstream.wire.packer import Packer
from fecstream.wire.parser import PacketParser
from tests.forging import checksummed, forge

KEY = Key(bytes(32))


def admit(packets, key=None, kinds=STREAM_KINDS):
    stats = PacketStats()
    runs = PacketParser(kinds, key, stats).parse(Packets.of(packets))
    return [body for run in runs for body in run.bodies.to_list()], stats.drops


def pack(bodies, key=None, packer=None):
    packer = packer or Packer(key, started=1000, session=7)
    return packer.pack(Header(Kind.STREAM, 7, 3, 5), 9, Packets.of(bodies)).to_list()


def test_packets_match_the_specification_at_every_length():
    bodies = [random.Random(size).randbytes(size) for size in range(200)]
    expected = [forge(body, session=7, block=3, seed=5, id=9 + len(body)) for body in bodies]
    assert pack(bodies) == expected
    assert len(expected[0]) == 32
    assert admit(expected) == (bodies, {})


@pytest.mark.parametrize("key", [None, KEY])
def test_a_packet_cut_at_any_length_or_with_any_bit_flipped_is_a_counted_loss(key):
    (packet,) = pack([b"payload"], key)
    number = int.from_bytes(packet)
    bad = [packet[:length] for length in range(len(packet))]
    bad += [(number ^ 1 << bit).to_bytes(len(packet)) for bit in range(8 * len(packet))]
    bodies, drops = admit([*bad, packet], key)
    assert bodies == [b"payload"]
    assert drops.keys() == {Drop.FOREIGN, Drop.DAMAGED}
    assert drops.total() == len(bad)


def test_no_bit_of_a_sealed_packet_can_be_changed_even_with_a_new_checksum():
    (packet,) = pack([b"payload"], KEY)
    number = int.from_bytes(packet)
    bad = [(number ^ 1 << bit).to_bytes(len(packet)) for bit in range(8 * len(packet) - 32)]
    bad += [packet[:length] for length in range(8, len(packet))]
    bodies, drops = admit([packet, *map(checksummed, bad), packet], KEY)
    assert bodies == [b"payload"] * 2
    assert drops.total() == len(bad)


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (b"GET / HTTP/1.1", Drop.FOREIGN),
        (forge(version=0), Drop.MALFORMED),
        (forge(kind=99), Drop.MALFORMED),
        (checksummed(forge()[:20]), Drop.MALFORMED),
        (forge(b"x", kind=Kind.FILE_DATA, k=0), Drop.MALFORMED),
        (forge(b"", kind=Kind.FILE_DATA, k=1), Drop.MALFORMED),
        (forge(b"x", kind=Kind.FILE_DATA, k=65_535), Drop.BLOCK_LIMIT),
        (forge(bytes(65_000), kind=Kind.FILE_DATA, k=32_768), Drop.BLOCK_LIMIT),
        (forge(b"x"), Drop.OTHER_TRAFFIC),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_each_refusal_has_its_reason(packet, reason):
    assert admit([packet], kinds=FILE_KINDS) == ([], {reason: 1})


@pytest.mark.parametrize(
    ("packets", "key", "reason", "words"),
    [
        (
            lambda: [forge(version=2), checksummed(forge(version=9)[:8])],
            None,
            "newer_version",
            "upgrade",
        ),
        (lambda: pack([b"a", b"b"], KEY), None, "key_needed", "this receiver has no key"),
        (lambda: pack([b"a", b"b"]), KEY, "not_encrypted", "sender has no key"),
        (lambda: pack([b"a", b"b"], Key.generate()), KEY, "wrong_key", "different key"),
    ],
)
def test_a_mismatch_between_the_ends_gets_one_log_line(packets, key, reason, words, caplog):
    assert admit(packets() * 50, key) == ([], {reason: 100})
    assert len(caplog.messages) == 1
    assert words in caplog.text


def test_sealed_packets_hide_their_content_and_never_share_a_trailer():
    packer = Packer(KEY, started=1000, session=7)
    packets = pack([b"secret" * 9] * 50, packer=packer) + pack([b"secret" * 9] * 50, packer=packer)
    packets += pack([b"secret" * 9] * 50, KEY)  # a restart, with the same session id and clock
    assert not any(b"secret" in packet for packet in packets)
    assert len({packet[-sealing.TRAILER_SIZE :] for packet in packets}) == 150
    assert len({packet[32:60] for packet in packets}) == 150


def test_the_cipher_key_changes_before_it_wears_out():
    packer = Packer(KEY, started=1000, session=7)
    packer._sealer._counter = 2**24 - 3
    bodies = [bytes([number]) for number in range(6)]
    packets = pack(bodies[:2], packer=packer) + pack(bodies[2:], packer=packer)
    assert admit(packets, KEY) == (bodies, {})
    assert len({packet[-20:-3] for packet in packets}) == 2


def test_a_full_history_still_refuses_the_keyed_sessions_that_it_has_forgotten():
    history = ClosedSessions(capacity=3)
    for session in range(10):
        history.record(session, 1000 + session, Checkpoint(ended=True))
    assert all(history.recall(session, 1000 + session).ended for session in range(10))
    assert not history.recall(99, 1020).ended


@pytest.mark.parametrize("fields", [{"age": 700}, {"k": 4, "repair": 700}])
def test_age_and_repair_share_a_field_on_the_wire_and_not_in_the_header(fields):
    header = Header(Kind.STREAM, 7, 3, 5, **fields)
    packets = Packer(session=7).pack(header, 9, Packets.of([b"x"]))
    assert packets.to_list()[0][30:32] == (700).to_bytes(2, "little")
    assert PacketParser(STREAM_KINDS, None, PacketStats()).parse(packets)[0].header == header
