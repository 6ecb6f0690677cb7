"""An application that streams its readings. Start stream_receiver.py first.

python examples/stream_sender.py [ADDRESS]
"""

import asyncio
import json
import math
import sys

import fecstream


async def main(address: str = "127.0.0.1:9000") -> None:
    async with fecstream.open_sender(address, loss="20%") as sender:
        for tick in range(100):
            reading = {"tick": tick, "celsius": 20 + math.sin(tick / 10)}
            await sender.send(json.dumps(reading).encode())
            await asyncio.sleep(0.01)
    print(f"sent {sender.stats.messages_sent} readings")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
