"""An application that shows the readings of stream_sender.py, and ends when the sender does.

python examples/stream_receiver.py [ADDRESS]
"""

import asyncio
import json
import sys

import fecstream


async def main(address: str = "127.0.0.1:9000") -> None:
    async with fecstream.open_receiver(address, once=True) as receiver:
        print(f"listening on {receiver.address}", flush=True)
        async for message in receiver:
            reading = json.loads(message)
            print(f"tick {reading['tick']}: {reading['celsius']:.2f} C")
    stats = receiver.stats
    print(
        f"{stats.messages_received} readings, {stats.messages_recovered} of them recovered; "
        f"{stats.messages_lost} lost"
    )


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
