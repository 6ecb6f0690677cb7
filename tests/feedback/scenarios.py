"""Seeded runs that the tests judge and benchmarks/feedback_virtual.py tabulates."""

from typing import NamedTuple

from tests.feedback.simulation import (
    PACKET,
    WIRE_BITS,
    Cubic,
    Flow,
    Host,
    Link,
    Stalls,
    Station,
    Transfer,
    World,
)

NOISE = 0.004
PAYLOAD = PACKET - 32


class Use(NamedTuple):
    used: float
    dropped: float
    wait: float


def bottleneck(kind, rate, round_trip):
    """Deep holds two round trips or 100 ms, shallow a tenth of one or 5 ms, a policer 50 ms."""
    seconds = {
        "deep": max(2 * round_trip, 0.1),
        "shallow": max(round_trip / 10, 0.005),
        "policer": 0.05,
    }[kind]
    return Link(rate, max(seconds, 4 * WIRE_BITS / rate), kind == "policer")


def long_enough(rate, round_trip):
    return max(6, 150 * round_trip, 1.5e8 / rate)


def alone(seed, rate, round_trip, kind="deep", loss=0.0, burst=1, noise=NOISE, **options):
    world = World(seed)
    flow = Flow(world, bottleneck(kind, rate, round_trip), round_trip, noise, **options)
    return world, flow, Station(flow, loss, burst=burst)


def steady(seed, rate, round_trip, kind, loss, burst=1):
    """The last four fifths of a long transfer."""
    world, flow, _ = alone(seed, rate, round_trip, kind, loss, burst)
    world.run(seconds := long_enough(rate, round_trip))
    return Use(*flow.link.summary(seconds / 5, seconds))


def jittery(seed, rate, round_trip, jitter):
    """All of the first 10 s, on a path that holds packets for up to `jitter`, in order."""
    world, flow, station = alone(seed, rate, round_trip)
    station.jitter = jitter
    world.run(10)
    return Use(*flow.link.summary(0, 10))


def early_stall(seed, rate, round_trip, loss):
    """The first 5 s, when the path holds its packets for 60 ms while the rate is being sought."""
    world, flow, _ = alone(seed, rate, round_trip, loss=loss)
    start = world.chance.uniform(1, 3) * (round_trip + 0.03)
    world.at(start, setattr, flow, "round_trip", round_trip + 0.12)
    world.at(start + 0.06, setattr, flow, "round_trip", round_trip)
    world.run(5)
    return Use(*flow.link.summary(0, 5))


def late_stalls(seed, rate, round_trip):
    """From the 3rd second to the 20th, when the path holds its packets for 60 ms every 2 s."""
    world, flow, _ = alone(seed, rate, round_trip)
    for second in range(3, 20, 2):
        start = second + world.chance.random()
        world.at(start, setattr, flow, "round_trip", round_trip + 0.12)
        world.at(start + 0.06, setattr, flow, "round_trip", round_trip)
    world.run(20)
    return Use(*flow.link.summary(3, 20))


def disrupted(seed, rate, round_trip, loss=0.0, burst=1, reordering=0.0, blackout=0.0):
    """From the 3rd second to the 20th. A `blackout` comes each second, and its time is left out."""
    world, flow, station = alone(seed, rate, round_trip, loss=loss, burst=burst)
    station.reordering = reordering
    for second in range(20) if blackout else ():
        start = second + world.chance.uniform(0.4, 0.6)
        world.at(start, setattr, flow, "is_cut", True)
        world.at(start + blackout, setattr, flow, "is_cut", False)
    world.run(20)
    used, dropped, wait = flow.link.summary(3, 20)
    return Use(used / (1 - blackout), dropped, wait)


def long_link(seed, size, loss):
    """The seconds until the sender has its proof, and the bytes sent over size / (1 - loss)."""
    world, packets = World(seed), size // PAYLOAD
    flow = Transfer(world, Link(100e6, 0.1), 0.1, packets, noise=NOISE)
    Station(flow, loss, wanted=packets)
    world.run(200, lambda: flow.is_over)
    return world.now, flow.bytes_sent / (size / (1 - loss))


def change(seed, factor, rate, round_trip, kind, loss):
    """From 20 to 80 round trips after the link's rate has changed; 50 ms count as one at least."""
    world, flow, _ = alone(seed, rate, round_trip, kind, loss)
    unit = max(round_trip, 0.05)
    world.run(start := (40 + seed % 10) * unit)
    flow.link.rate *= factor
    world.run(start + 80 * unit)
    return Use(*flow.link.summary(start + 20 * unit, world.now))


def new_route(seed, rate, round_trip, longer):
    """The 100 round trips after the path has become `longer` by so many seconds each way."""
    world, flow, _ = alone(seed, rate, round_trip)
    world.run(start := (100 + seed % 16) * round_trip)
    flow.round_trip += 2 * longer
    world.run(start + 100 * round_trip)
    return Use(*flow.link.summary(start, world.now))


def blackout(seed, rate, round_trip, loss):
    """What 10 s of blackout cost beyond their time, in seconds, and the share of the link's rate
    that was sent in their last 8."""
    world, flow, _ = alone(seed, rate, round_trip, loss=loss)
    world.run(start := max(3, 30 * round_trip))
    flow.is_cut = True
    world.run(start + 2)
    before = flow.bytes_sent
    world.run(start + 10)
    flow.is_cut, sent = False, flow.bytes_sent - before
    world.run(start + 10 + (after := max(1, 10 * round_trip)))
    return (1 - flow.link.summary(start + 10, world.now)[0]) * after, sent / rate


def contest(seed, rate, round_trip, queue, loss=0.0, rival=Flow, is_rival_first=False):
    """The rival's share of the second half of a run, and the use of the link. One starts late."""
    world, link, seconds = World(seed), Link(rate, queue), max(20, 600 * round_trip)
    starts = [0, seconds / 20][:: -1 if is_rival_first else 1]
    ours = Flow(world, link, round_trip, NOISE, start=starts[0])
    Station(ours, loss)
    if rival is Cubic:
        other = Cubic(world, link, round_trip, starts[1])
    else:
        Station(other := Flow(world, link, round_trip, NOISE, start=starts[1]), loss)
    world.run(seconds / 2)
    ours.passed = other.passed = 0
    world.run(seconds)
    return other.passed / (other.passed + ours.passed), Use(*link.summary(seconds / 2, seconds))


def newcomer(seed, rate, round_trip, queue, rival=Flow):
    """A rival's share of its first 150 round trips, on a link that a transfer has to itself."""
    world, link = World(seed), Link(rate, queue)
    Station(ours := Flow(world, link, round_trip, NOISE))
    world.run(start := (20 + seed % 16) * round_trip)
    if rival is Cubic:
        other = Cubic(world, link, round_trip, start)
    else:
        Station(other := Flow(world, link, round_trip, NOISE, start=start))
    ours.passed = 0
    world.run(start + 150 * round_trip)
    return other.passed / (other.passed + ours.passed), Use(*link.summary(start, world.now))


def slow_receiver(seed, rate, buffer, loss=0.0, stall=NOISE):
    """The first 3 s on a 10 Gbit/s link of 0.1 ms, to a `Host`. Both ends stall."""
    world = World(seed)
    flow = Flow(world, Link(10e9, 0.01), 0.0001, stall)
    station = Station(flow, loss, Host(rate, buffer, Stalls(world.chance, stall)))
    world.run(3)
    return Use(*station.link.summary(0, 3))


def live(seed, seconds=60):
    """500 packets a second on the long link, whose loss jumps between 0 and 25% every 3 s.

    Returns the longest wait at the sender, and its least and most `rate` over what it needs.
    """
    world, flow, station = alone(seed, 100e6, 0.1, is_live=True, supply=lambda now: 500 * now)
    waits, rates = [], []
    for tenth in range(1, 10 * seconds):
        station.loss = 0.25 * (tenth // 30 % 2)
        world.run(tenth / 10)
        waits.append(world.now - flow.feedback.packets_sent / 500)
        rates.append(flow.feedback.rate / (500 * 8 * PACKET))
    return max(waits), min(rates), max(rates)
