"""Kernels that call Linux's C library, so that a batch costs one call from Python and no GIL.

C structures are written as 64-bit words, in the layout of every little-endian 64-bit Linux.
"""

from errno import EAGAIN, EINVAL, EIO, EMSGSIZE, ENOBUFS, EPERM
from typing import Any

from numba import types

from fecstream.jit import kernel, subroutine
from fecstream.net.addresses import PACKED_SIZE
from fecstream.net.ring import (
    CONTACTED,
    LARGEST_RECORD,
    ORIGIN,
    PACKETS,
    PAYLOAD,
    RECORDS,
    STOP,
    commit,
    reserve,
)
from fecstream.net.system.machine import address_of, atomic_load, stack_words
from fecstream.net.system.options import IP_PKTINFO, IPV6_PKTINFO, MOST_ERRORS, MSG_ERRQUEUE
from fecstream.net.system.portable import CONTROL_BYTES, LONGEST_SLEEP_MS
from fecstream.packets import Bytes, Integers

SOL_UDP, UDP_SEGMENT, UDP_GRO = 17, 103, 104
LARGEST_PAYLOAD = 65_507

_MOST_SEGMENTS = 64
_MOST_MESSAGES = 64
_MOST_VECTORS = 1024
_WELL_COALESCED = 4  # packets in a record
_POURING = 32  # packets at one waking
_POLLIN, _POLLERR, _MSG_NOSIGNAL = 0x1, 0x8, 0x4000
_SOL_IP, _SOL_IPV6 = 0, 41
_CONTROL_WORDS = CONTROL_BYTES // 8

# struct mmsghdr (a msghdr and a word more), struct iovec, and a cmsghdr with one integer.
_NAME, _NAME_SIZE, _VECTORS, _VECTOR_COUNT, _CONTROL, _CONTROL_SIZE, _FLAGS = range(7)
_MESSAGE_WORDS = 8
_BASE, _SIZE, _VECTOR_WORDS = range(3)
_OPTION_SIZE, _OPTION_KIND, _OPTION_VALUE, _OPTION_WORDS = range(4)

_int, _long = types.int32, types.int64
_sendmmsg = types.ExternalFunction("sendmmsg", _int(_int, _long, _int, _int))
_recvmsg = types.ExternalFunction("recvmsg", _long(_int, _long, _int))
_send = types.ExternalFunction("send", _long(_int, _long, _long, _int))
_recv = types.ExternalFunction("recv", _long(_int, _long, _long, _int))
_memcpy = types.ExternalFunction("memcpy", _long(_long, _long, _long))
_poll = types.ExternalFunction("poll", _int(_long, _long, _int))
_usleep = types.ExternalFunction("usleep", _int(_int))
_errno = types.ExternalFunction("__errno_location", types.CPointer(_int)())


@kernel
def send_packets(
    fd: int, to: Bytes, data: Bytes, starts: Integers, lengths: Integers, largest_segment: int
) -> tuple[int, int, int, int]:
    """Send packets, as segmented runs where they are no longer than `largest_segment`.

    `to` is a sockaddr, and then any control message that each packet needs.
    A link fault loses a run, and sending goes on. Returns the packets consumed, those of them
    that were lost, the last fault's errno, and the errno that stopped the call, if one did.
    """
    messages = stack_words(_MOST_MESSAGES * _MESSAGE_WORDS)
    options = stack_words(_MOST_MESSAGES * _CONTROL_WORDS)
    vectors = stack_words(_MOST_VECTORS * _VECTOR_WORDS)
    borders = stack_words(_MOST_MESSAGES + 1)  # message i holds packets borders[i]:borders[i + 1]
    first = lost = fault = 0
    shared_bytes = len(to) - PACKED_SIZE
    while first < len(starts):
        count = used = 0
        borders[0] = first
        while first < len(starts) and count < _MOST_MESSAGES:
            end = _end_of_run(lengths, first, largest_segment)
            if used + end - first > _MOST_VECTORS:
                break
            message, control = count * _MESSAGE_WORDS, count * _CONTROL_WORDS
            _memcpy(address_of(options, control), address_of(to, PACKED_SIZE), shared_bytes)
            option = control + shared_bytes // 8
            gathered = _gather(vectors, used * _VECTOR_WORDS, data, starts, lengths, first, end)
            options[option + _OPTION_SIZE] = 16 + 2
            options[option + _OPTION_KIND] = UDP_SEGMENT << 32 | SOL_UDP
            options[option + _OPTION_VALUE] = lengths[first]
            messages[message + _NAME] = address_of(to, 0)
            messages[message + _NAME_SIZE] = PACKED_SIZE
            messages[message + _VECTORS] = address_of(vectors, used * _VECTOR_WORDS)
            messages[message + _VECTOR_COUNT] = gathered
            messages[message + _CONTROL] = address_of(options, control)
            messages[message + _CONTROL_SIZE] = shared_bytes + 8 * _OPTION_WORDS * (end - first > 1)
            messages[message + _FLAGS] = 0
            used += gathered
            count += 1
            first = borders[count] = end

        done = 0
        while done < count:
            sent = _send_messages(fd, address_of(messages, done * _MESSAGE_WORDS), count - done)
            if sent > 0:
                done += sent
                continue
            error, run = _errno()[0], borders[done + 1] - borders[done]
            # A firewall judges a run as one packet, and so would turn scattered loss into bursts.
            cannot_segment = run > 1 and (error == EIO or error == EINVAL or error == EPERM)  # noqa: SIM109
            if error == EAGAIN or error == EMSGSIZE or cannot_segment:  # noqa: SIM109
                return borders[done], lost, fault, error
            lost, fault, done = lost + run, error, done + 1
    return first, lost, fault, 0


@subroutine
def _send_messages(fd: int, messages: int, count: int) -> int:
    """A first failure may be only the news of an earlier packet's fate."""
    sent: int = _sendmmsg(fd, messages, count, 0)
    error = _errno()[0]
    if sent < 0 and error != EAGAIN and error != ENOBUFS and error != EPERM:
        _discard_errors(fd)
        sent = _sendmmsg(fd, messages, count, 0)
    return sent


@subroutine
def _discard_errors(fd: int) -> None:
    for _ in range(MOST_ERRORS):
        if _recv(fd, 0, 0, MSG_ERRQUEUE) < 0:
            break


@subroutine
def _end_of_run(lengths: Integers, first: int, largest_segment: int) -> int:
    """A run is packets of one length, and perhaps a shorter one to end it. None is empty."""
    size, end = lengths[first], first + 1
    if size > largest_segment:
        return end
    total = size
    while end < len(lengths) and end - first < _MOST_SEGMENTS and lengths[end - 1] == size:
        total += lengths[end]
        if not 0 < lengths[end] <= size or total > LARGEST_PAYLOAD:
            break
        end += 1
    return end


@subroutine
def _gather(
    vectors: Any, at: int, data: Bytes, starts: Integers, lengths: Integers, first: int, end: int
) -> int:
    """Describe packets `first:end` in as few vectors as will do, and count those."""
    count = 0
    for index in range(first, end):
        if index > first and starts[index] == starts[index - 1] + lengths[index - 1]:
            vectors[at + (count - 1) * _VECTOR_WORDS + _SIZE] += lengths[index]
        else:
            vectors[at + count * _VECTOR_WORDS + _BASE] = address_of(data, starts[index])
            vectors[at + count * _VECTOR_WORDS + _SIZE] = lengths[index]
            count += 1
    return count


@kernel
def receive_records(
    fd: int, ring: Integers, tally: Integers, most: int, most_bytes: int, wakeup: int
) -> bool:
    """Move records into the ring, up to a count and a size. True if the socket ran dry.

    If the ring's reader asked to be woken, a byte goes to the socket `wakeup`.
    """
    message = stack_words(_MESSAGE_WORDS)
    vector = stack_words(_VECTOR_WORDS)
    options = stack_words(_CONTROL_WORDS)
    message[_VECTORS], message[_VECTOR_COUNT] = address_of(vector, 0), 1
    message[_CONTROL] = address_of(options, 0)
    vector[_SIZE] = LARGEST_RECORD
    while most > 0 and most_bytes > 0:
        at = reserve(ring)
        for word in range(ORIGIN, PAYLOAD):
            ring[at + word] = 0  # origins are compared whole, and IPv4 fills only half
        message[_NAME], message[_NAME_SIZE] = address_of(ring, at + ORIGIN), PACKED_SIZE
        message[_CONTROL_SIZE] = CONTROL_BYTES
        vector[_BASE] = address_of(ring, at + PAYLOAD)
        length = _recvmsg(fd, address_of(message, 0), 0)
        if length < 0:
            return True
        packet_length = _read_options(options, message[_CONTROL_SIZE] // 8, ring, at)
        if commit(ring, tally, at, length, packet_length or length):
            _send(wakeup, address_of(vector, 0), 1, _MSG_NOSIGNAL)
        most, most_bytes = most - 1, most_bytes - length
    return False


@subroutine
def _read_options(options: Any, words: int, ring: Integers, at: int) -> int:
    """Put the contacted address into the record. Returns its packets' length, if coalesced."""
    option = packet_length = 0
    while option < words:
        kind, value = options[option + _OPTION_KIND], options[option + _OPTION_VALUE]
        if kind == UDP_GRO << 32 | SOL_UDP:
            packet_length = value & 0xFFFF
        elif kind == IPV6_PKTINFO << 32 | _SOL_IPV6:
            ring[at + CONTACTED] = value
            ring[at + CONTACTED + 1] = options[option + _OPTION_VALUE + 1]
        elif kind == IP_PKTINFO << 32 | _SOL_IP:  # it comes last, and never names a broadcast
            ring[at + CONTACTED], ring[at + CONTACTED + 1] = 0, value >> 32 << 32 | 0xFFFF0000
        option += (options[option + _OPTION_SIZE] + 7) // 8
    return packet_length


@kernel
def drain(
    fds: Integers,
    ring: Integers,
    tally: Integers,
    most: int,
    most_bytes: int,
    wakeup: int,
    nap: int,
) -> None:
    """Repeat `receive_records` until the ring says to stop. Input on `wakeup` ends a sleep.

    While packets pour in, it looks every `nap` microseconds, since being woken costs both ends.
    """
    watched = stack_words(len(fds) + 1)  # struct pollfd
    while not atomic_load(ring, STOP):
        records, packets, is_dry = tally[RECORDS], tally[PACKETS], True
        for fd in fds:
            is_dry &= receive_records(fd, ring, tally, most, most_bytes, wakeup)
        if not is_dry:
            continue
        records, packets = tally[RECORDS] - records, tally[PACKETS] - packets
        if packets >= _POURING:
            _usleep(nap)
            continue
        if records > 1 and packets < _WELL_COALESCED * records:
            # Lone packets are coming fast, and waking for each would cost more than reading it.
            _usleep(1)  # which the kernel's timer slack makes some 50 microseconds
            continue
        for index in range(len(fds)):
            watched[index] = _POLLIN << 32 | fds[index]
        watched[len(fds)] = _POLLIN << 32 | wakeup
        _poll(address_of(watched, 0), len(fds) + 1, LONGEST_SLEEP_MS)
        for index in range(len(fds)):
            if watched[index] >> 48 & _POLLERR:
                _discard_errors(fds[index])
