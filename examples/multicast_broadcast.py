"""One sender broadcasts a file to three receivers, which each lose different packets.

    python examples/multicast_broadcast.py

The group is on the loopback interface and the TTL is 0, so no packet leaves this machine. On a
real network, name its interface, raise the TTL, and let each receiver listen on the group itself.
"""

import asyncio
import contextlib
import random
import tempfile
from pathlib import Path

import fecstream
from fecstream.emulation import open_proxy

GROUP = "239.255.70.67:9000"
INTERFACE = "127.0.0.1"
TTL = 0
LOSSES = [0.05, 0.15, 0.30]


async def main(folder: Path) -> None:
    file = folder / "release.bin"
    file.write_bytes(random.Random(1).randbytes(5_000_000))

    async with contextlib.AsyncExitStack() as stack:
        receivers = []
        for number, loss in enumerate(LOSSES, 1):
            receiver = await stack.enter_async_context(
                fecstream.open_file_receiver("127.0.0.1:0", folder / f"receiver-{number}")
            )
            # The proxy joins the group for the receiver, and plays its lossy link.
            await stack.enter_async_context(
                open_proxy(GROUP, receiver.address, interface=INTERFACE, loss=loss, seed=number)
            )
            receivers.append(receiver)

        async with asyncio.timeout(60), asyncio.TaskGroup() as tasks:
            reports = [tasks.create_task(receiver.receive()) for receiver in receivers]
            sent = await fecstream.send_files(
                file, GROUP, interface=INTERFACE, ttl=TTL, loss=max(LOSSES)
            )

    print(f"sent {sent.bytes:,} bytes once, in {sent.packets:,} packets")
    for number, report in enumerate((task.result() for task in reports), 1):
        [copy] = report.files
        print(f"receiver {number} lost {report.link_loss:.0%} and verified {copy.name}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        asyncio.run(main(Path(temporary)))
