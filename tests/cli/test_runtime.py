import asyncio
import signal
import threading

import pytest

from fecstream.cli.runtime import run


def test_a_signal_that_interrupts_the_handler_of_another_is_ignored(monkeypatch):
    starts, start = [], threading.Timer.start

    def start_interrupted(timer):
        starts.append(timer)
        if len(starts) == 1:
            signal.raise_signal(signal.SIGTERM)
        start(timer)

    async def command():
        signal.raise_signal(signal.SIGTERM)
        await asyncio.sleep(10)

    monkeypatch.setattr(threading.Timer, "start", start_interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(command())
    assert len(starts) == 1
