"""One live stream, sent both as plain UDP and through fecstream. The `stream` demo runs this.

    python examples/side_by_side.py receive 127.0.0.1:9100 127.0.0.1:9101
    python examples/side_by_side.py send 127.0.0.1:9100 127.0.0.1:9101

The first address is for plain UDP, the second for fecstream. Put a `fecstream proxy` in front of
each to see a difference. Like video, the stream has frames that are useless unless whole. Delays
are true only if both ends share a clock.
"""

import argparse
import asyncio
import collections
import socket
import statistics
import struct
import time

import fecstream
from fecstream.values import parse_address

FRAMES_PER_SECOND, MESSAGES_PER_FRAME, MESSAGE_SIZE = 25, 16, 1200
HEADER = struct.Struct("!Id")  # the frame's number, and when it was sent


async def send(plain: str, fec: str, frames: int, loss: str, latency: str) -> None:
    host, port = parse_address(plain)
    target = socket.gethostbyname(host), port
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        async with fecstream.open_sender(fec, loss=loss, latency=latency) as sender:
            began = time.monotonic()
            for frame in range(frames):
                await asyncio.sleep(began + frame / FRAMES_PER_SECOND - time.monotonic())
                message = HEADER.pack(frame, time.time()).ljust(MESSAGE_SIZE)
                for _ in range(MESSAGES_PER_FRAME):
                    udp.sendto(message, target)
                    await sender.send(message)
    cost = sender.stats.bytes / (frames * MESSAGES_PER_FRAME * MESSAGE_SIZE)
    print(f"sent {frames} frames each way; fecstream took {cost:.2f} times the bytes")


class Viewer(asyncio.DatagramProtocol):
    """Notes which frames become whole, and how late."""

    def __init__(self) -> None:
        self.messages = collections.Counter[int]()
        self.delays: dict[int, float] = {}

    def datagram_received(self, data: bytes, addr: object = None) -> None:
        frame, sent = HEADER.unpack_from(data)
        self.messages[frame] += 1
        if self.messages[frame] == MESSAGES_PER_FRAME:
            self.delays[frame] = time.time() - sent

    def summary(self, frames: int) -> dict[str, str]:
        delays = self.delays.values()
        first_frames = range(min(frames, FRAMES_PER_SECOND))
        return {
            "messages": f"{self.messages.total()} of {frames * MESSAGES_PER_FRAME}",
            "whole frames": f"{len(delays)} of {frames}",
            "median delay": f"{1000 * statistics.median(delays):.1f} ms" if delays else "-",
            "first second": "".join("#" if frame in self.delays else "." for frame in first_frames),
        }


async def receive(plain: str, fec: str, frames: int) -> None:
    without_fec, with_fec = Viewer(), Viewer()
    loop = asyncio.get_running_loop()
    udp, _ = await loop.create_datagram_endpoint(lambda: without_fec, parse_address(plain))
    try:
        async with fecstream.open_receiver(fec, once=True) as receiver:
            print(f"listening on {plain} for plain UDP, and on {fec} for fecstream")
            async with asyncio.timeout(60 + frames / FRAMES_PER_SECOND):
                async for message in receiver:
                    with_fec.datagram_received(message)
    except TimeoutError:
        raise SystemExit("the stream did not come, or did not end") from None
    finally:
        udp.close()

    left, right = without_fec.summary(frames), with_fec.summary(frames)
    print(f"{'':14}{'plain UDP':28}fecstream")
    for row in left:
        print(f"{row:14}{left[row]:28}{right[row]}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="One live stream, with and without FEC.")
    parser.add_argument("role", choices=["send", "receive"])
    parser.add_argument("plain", help="the address for plain UDP")
    parser.add_argument("fec", help="the address for fecstream")
    parser.add_argument("--frames", type=int, default=250, help="the same at both ends")
    parser.add_argument("--loss", default="10%", help="the loss that the sender plans for")
    parser.add_argument("--latency", default="120ms", help="how long recovery may delay a frame")
    options = parser.parse_args()
    if options.role == "send":
        asyncio.run(send(options.plain, options.fec, options.frames, options.loss, options.latency))
    else:
        asyncio.run(receive(options.plain, options.fec, options.frames))
