"""A long link between two network namespaces, for any IP traffic.

    with LongLink(loss=0.1) as link:
        link.far.popen([...])
        link.near.run([..., link.far.ipv4])
        print(link.forward.offered_bytes)

Each direction is a bottleneck with a drop-tail queue, then memoryless loss, then a delay. A
compiled relay between two tun devices does all three, so the kernel needs no netem. It takes root.
"""

import contextlib
import fcntl
import os
import secrets
import struct
import subprocess
import threading

import numba
import numpy as np
from numba import types

from tests.network import Host

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
_CLOCK_MONOTONIC = 1
_STEP_MICROSECONDS = 400  # packets move in batches, this far apart
_MAX_PACKET = 2**16
_RING_BYTES, _RING_PACKETS = 2**25, 2**17

_SETTINGS = "rate", "queue", "loss", "delay"
_COUNTS = "offered_packets", "offered_bytes", "queue_drops", "losses", "relay_drops"
_STATE = np.dtype(
    [(name, np.float64) for name in (*_SETTINGS, "busy_until")]
    + [(name, np.int64) for name in (*_COUNTS, "inlet", "outlet", "head", "tail", "offset")]
)
_IN_FLIGHT = np.dtype([("due", np.float64), ("offset", np.int64), ("length", np.int64)])

_transfer = types.intp(types.intc, types.uintp, types.intp)
_read, _write = (types.ExternalFunction(name, _transfer) for name in ("read", "write"))
_usleep = types.ExternalFunction("usleep", types.intc(types.intc))
_clock_gettime = types.ExternalFunction("clock_gettime", types.intc(types.intc, types.uintp))


class End(Host):
    """A host at one end. Its interface `e0` leads only to the other end."""

    def __init__(self, namespace, number, incoming):
        super().__init__(namespace, number, switch="")
        self._incoming = incoming

    def set_loss(self, loss):
        """Lose this share of all packets on their way to this host."""
        self._incoming.loss = loss

    @contextlib.contextmanager
    def created(self, mtu):
        """Gives the descriptor of its tun device."""
        with contextlib.ExitStack() as cleanup:
            subprocess.run(["ip", "netns", "add", self.namespace], check=True)
            cleanup.callback(subprocess.run, ["ip", "netns", "delete", self.namespace], check=True)
            with self.entered():
                tun = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            cleanup.callback(os.close, tun)
            cleanup.callback(self._kill_processes)
            fcntl.ioctl(tun, _TUNSETIFF, struct.pack("16sH22x", b"e0", _IFF_TUN | _IFF_NO_PI))
            script = f"""
                link set lo up
                link set e0 addrgenmode none
                link set e0 mtu {mtu} txqueuelen 20000 up
                address add {self.ipv4}/24 dev e0
                address add {self.ipv6}/64 dev e0 nodad
                route add 224.0.0.0/4 dev e0
            """
            self.run(["ip", "-batch", "-"], input=script.strip() + "\n")
            yield tun


class LongLink:
    """Hosts `near` and `far`. Leaving the context ends their processes and removes everything.

    `forward` is the direction from `near` to `far`, and `backward` the other. Each has `rate` in
    bits a second, `queue` and `delay` in seconds, and `loss`, which may be set at any time. Each
    counts `offered_packets`, `offered_bytes` (of IP, before any drop), `queue_drops` and `losses`.
    """

    def __init__(self, loss=0.0, *, rate=100e6, queue=0.1, delay=0.05, mtu=1500, seed=0):
        self._state = np.zeros(2, _STATE).view(np.recarray)
        self._state.rate, self._state.queue = rate, queue
        self._state.loss, self._state.delay = loss, delay
        self.forward, self.backward = self._state
        name = f"fec-{os.getpid()}-{secrets.token_hex(3)}"
        self.near = End(f"{name}-near", 1, self.backward)
        self.far = End(f"{name}-far", 2, self.forward)
        self._mtu, self._seed = mtu, seed

    def __enter__(self):
        with contextlib.ExitStack() as cleanup:
            tuns = [cleanup.enter_context(end.created(self._mtu)) for end in (self.near, self.far)]
            self._state.inlet, self._state.outlet = tuns, tuns[::-1]
            is_stopped = np.ones(1, np.bool_)
            arguments = (
                np.asarray(self._state).view(_STATE),
                np.empty((2, _RING_BYTES + _MAX_PACKET), np.uint8),
                np.zeros((2, _RING_PACKETS), _IN_FLIGHT),
                is_stopped,
                self._seed,
            )
            _relay(*arguments)  # compiles it, and returns at once
            is_stopped[0] = False
            relay = threading.Thread(target=_relay, args=arguments, name="long link")
            relay.start()
            cleanup.callback(relay.join)
            cleanup.callback(is_stopped.fill, True)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, kind, *_):
        self._cleanup.close()
        if not kind and (dropped := self._state.relay_drops.sum()):
            raise RuntimeError(f"the relay itself dropped {dropped} packets: the link is too large")


@numba.njit(nogil=True, cache=True)
def _relay(directions, rings, in_flight, is_stopped, seed):
    np.random.seed(seed)
    clock = np.zeros(2, np.int64)
    while not is_stopped[0]:
        for index in range(2):
            _admit(directions[index], rings[index], in_flight[index], clock)
            _deliver(directions[index], rings[index], in_flight[index], _now(clock))
        _usleep(_STEP_MICROSECONDS)


@numba.njit
def _now(clock):
    _clock_gettime(_CLOCK_MONOTONIC, clock.ctypes.data)
    return clock[0] + clock[1] / 1e9


@numba.njit
def _admit(way, ring, in_flight, clock):
    for _ in range(1024):
        length = _read(way.inlet, ring[way.offset :].ctypes.data, _MAX_PACKET)
        if length <= 0:
            return
        now = _now(clock)  # an earlier reading would, after a stall, shorten the packet's delay
        way.offered_packets += 1
        way.offered_bytes += length
        if way.busy_until - now > way.queue:
            way.queue_drops += 1
            continue
        way.busy_until = max(way.busy_until, now) + 8 * length / way.rate
        if np.random.random() < way.loss:
            way.losses += 1
        elif _is_full(way, in_flight):
            way.relay_drops += 1
        else:
            packet = in_flight[way.tail % _RING_PACKETS]
            packet.due = way.busy_until + way.delay
            packet.offset, packet.length = way.offset, length
            way.tail += 1
            way.offset = way.offset + length if way.offset + length < _RING_BYTES else 0


@numba.njit
def _is_full(way, in_flight):
    if way.tail == way.head:
        return False
    used = (way.offset - in_flight[way.head % _RING_PACKETS].offset) % _RING_BYTES
    return way.tail - way.head == _RING_PACKETS or used > _RING_BYTES - 3 * _MAX_PACKET


@numba.njit
def _deliver(way, ring, in_flight, now):
    while way.head < way.tail and in_flight[way.head % _RING_PACKETS].due <= now:
        packet = in_flight[way.head % _RING_PACKETS]
        if _write(way.outlet, ring[packet.offset :].ctypes.data, packet.length) < 0:
            way.relay_drops += 1
        way.head += 1
