import random

from fecstream import Drop, Key
from fecstream.packets import Packets
from fecstream.wire.counters import PacketStats
from fecstream.wire.header import STREAM_KINDS, Header, Kind
from fecstream.wire.kernels import HEADER_SIZE, write_checksums
from fecstream.wire.packer import Packer
from fecstream.wire.parser import PacketParser


def test_batches_of_changing_lengths_open_as_sealed_but_for_the_packets_that_were_changed():
    chance, key, stats = random.Random(1), Key(bytes(32)), PacketStats()
    packer, parser, changed = Packer(key), PacketParser(STREAM_KINDS, key, stats), 0
    for count in 3, 700, 2, 300, 700:
        for later_sizes in [900], [900, 0, 17], [900] * 20 + [60_000]:
            sizes = [900, *chance.choices(later_sizes, k=count - 1)]
            bodies = [chance.randbytes(size) for size in sizes]
            packets = packer.pack(Header(Kind.STREAM, packer.session, 0), 0, Packets.of(bodies))
            bad = chance.sample(range(count), count // 3)
            packets.data[packets.starts[bad] + HEADER_SIZE] ^= 1
            write_checksums(packets.data, packets.starts, packets.lengths)
            (run,) = parser.parse(packets)
            opened = dict(zip(run.ids.tolist(), run.bodies.to_list(), strict=True))
            assert opened == {n: body for n, body in enumerate(bodies) if n not in bad}
            changed += len(bad)
    assert stats.drops == {Drop.WRONG_KEY: changed}


def test_packets_of_one_header_and_two_salts_each_get_their_own_cipher():
    key, header = Key(bytes(32)), Header(Kind.STREAM, 7, 0)
    packers = [Packer(key, session=7) for _ in range(2)]
    sealed = [packers[n % 2].pack(header, n, Packets.of([b"%d" % n])) for n in range(4)]
    batch = Packets.of([each.to_list()[0] for each in sealed])
    runs = PacketParser(STREAM_KINDS, key, PacketStats()).parse(batch)
    assert [body for run in runs for body in run.bodies.to_list()] == [b"0", b"1", b"2", b"3"]
