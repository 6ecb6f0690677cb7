"""Disk images, from and onto loop devices that each test makes."""

import asyncio
import contextlib
import itertools
import os
import subprocess
from pathlib import Path

import pytest

import fecstream
from fecstream.files.receiving.storage.device import Device
from tests.files.field.mounts import loop_device, with_private_mounts
from tests.files.simulation import Station, broadcast, forged_broadcast, lossy
from tests.trees import write

SIZE = 3 * 2**20
OLD = b"\xff" * (SIZE + 4096)
BLOCKS = {"packet_size": 128}  # which makes five of them


@pytest.fixture
def image(tmp_path):
    """With a hole in the middle, and an end within a sector."""
    path = write(tmp_path / "image", SIZE // 2)
    with path.open("r+b") as file:
        file.seek(SIZE - 100)
        file.write(b"the end")
    return path


@pytest.fixture
def disk(tmp_path):
    (tmp_path / "disk").write_bytes(OLD)
    with loop_device(tmp_path / "disk") as device:
        yield Path(device)


@contextlib.contextmanager
def station_on(disk, tmp_path):
    with (
        contextlib.closing(Device(disk, overwrite=True)) as device,
        Station(tmp_path / "books", device=device) as station,
    ):
        yield station


def holds(disk, image):
    data = image.read_bytes()
    return disk.read_bytes() == data + OLD[len(data) :]


def feed(station, packets):
    """Slowly, so that every symbol has to wait on disk."""
    packets = iter(packets)
    while not station.reports and (batch := list(itertools.islice(packets, 3000))):
        station.hear(batch, 3000)
        station.wait(1.1)
        yield


def test_an_image_is_written_in_place_with_no_room_for_a_copy(image, disk, tmp_path):
    packets = lossy(broadcast(image, loss=0.2, packet_size=600), 0.15)
    with station_on(disk, tmp_path) as station:
        station.hear(itertools.islice(packets, 100))
        used = [
            sum(path.stat().st_size for path in (tmp_path / "books").rglob("*.*"))
            for _ in feed(station, packets)
        ]
        (report,) = station.reports
    assert (report.complete, report.files[0].path, holds(disk, image)) == (True, disk, True)
    assert 10_000 < max(used) < SIZE // 10


def test_a_late_receiver_of_a_carousel_resumes_after_a_restart(image, disk, tmp_path):
    carousel = lossy(broadcast(image, loop=True, **BLOCKS), 0.1)
    list(itertools.islice(carousel, 25_000))
    with station_on(disk, tmp_path) as station:
        list(feed(station, itertools.islice(carousel, 24_000)))
        assert not station.reports
    with station_on(disk, tmp_path) as station:
        list(feed(station, itertools.islice(carousel, 15_000)))
        assert station.reports.pop().complete
    assert holds(disk, image)


def test_an_image_that_stops_short_is_called_incomplete(image, disk, tmp_path):
    with station_on(disk, tmp_path) as station:
        list(feed(station, itertools.islice(broadcast(image), 1000)))
        station.wait(31)
        assert station.reports.pop().problem.startswith(f"the image on {disk} is incomplete")


def test_a_device_that_loses_a_write_is_found_out(image, disk, tmp_path, monkeypatch):
    write_truly = Device.write
    monkeypatch.setattr(Device, "write", lambda self, at, data: write_truly(self, at, data[:-1]))
    with station_on(disk, tmp_path) as station:
        station.hear(broadcast(image))
        station.wait(1), station.wait(31)
        assert station.reports.pop().missing[0].reason == "wrong hash"


def test_a_second_broadcast_never_touches_the_image(image, disk, tmp_path):
    other = broadcast(write(tmp_path / "other", SIZE), session=2, loop=True)
    ours = list(broadcast(image))
    with station_on(disk, tmp_path) as station:
        station.hear(ours[:100])
        list(feed(station, itertools.chain(*zip(ours[100:], other, strict=False))))
        assert station.reports.popleft().complete
        list(feed(station, itertools.islice(other, 6000)))
        assert "already" in station.reports.pop().problem
    assert holds(disk, image)


@pytest.mark.parametrize("reason", ["too small", "one file", "pipe"])
def test_what_does_not_fit_is_refused_before_a_byte_is_written(disk, tmp_path, reason):
    packets = {
        "too small": broadcast(write(tmp_path / "large", len(OLD) + 1)),
        "one file": broadcast(write(tmp_path / "folder/a", 5000).parent),
        "pipe": forged_broadcast([{"name": "stdin", "kind": "pipe"}], b"data"),
    }[reason]
    with station_on(disk, tmp_path) as station:
        list(feed(station, packets))
        assert reason in station.reports.pop().problem
    assert disk.read_bytes() == OLD


def receive_onto(disk, **options):
    asyncio.run(fecstream.receive_files("127.0.0.1:0", disk, timeout=0.1, **options))


def test_a_device_needs_overwrite(disk):
    with pytest.raises(fecstream.ArgumentError, match="--overwrite"):
        receive_onto(disk)


@with_private_mounts
def test_a_mounted_device_is_refused(disk, tmp_path):
    (folder := tmp_path / "mounted").mkdir()
    subprocess.run(["mkfs.ext2", "-q", disk], check=True)
    subprocess.run(["mount", disk, folder], check=True)
    try:
        with pytest.raises(fecstream.ArgumentError, match="mounted"):
            receive_onto(disk, overwrite=True)
    finally:
        subprocess.run(["umount", folder], check=True)


async def test_device_to_device_with_feedback_and_then_nothing_to_send(image, disk, tmp_path):
    os.truncate(image, SIZE)
    options, outcomes = {"overwrite": True, "spool_dir": tmp_path / "spool"}, []
    with loop_device(image) as source:
        for _ in range(2):
            async with fecstream.open_file_receiver("127.0.0.1:0", disk, **options) as receiver:
                sent, received = await asyncio.gather(
                    fecstream.send_files(source, receiver.address, feedback=True),
                    receiver.receive(),
                )
            outcomes.append((received.files[0].status, sent.wire_bytes > SIZE // 10))
    assert outcomes == [("written", True), ("unchanged", False)]
    assert holds(disk, image)
    assert os.listdir(tmp_path / "spool") == []


async def test_a_receiver_that_is_stopped_says_what_it_leaves(image, disk, tmp_path, caplog):
    options = {"overwrite": True, "spool_dir": tmp_path / "spool"}
    async with fecstream.open_file_receiver("127.0.0.1:0", disk, **options) as receiver:
        sending = asyncio.create_task(fecstream.send_files(image, receiver.address, rate="2M"))
        async with asyncio.timeout(20):
            while not list((tmp_path / "spool").rglob("manifest")) or receiver.stats.packets < 40:
                await asyncio.sleep(0.02)
    sending.cancel()
    await asyncio.wait([sending])
    assert f"{disk} holds an incomplete image" in caplog.text


def test_a_carousel_of_a_device_has_its_size_from_the_start(disk, tmp_path):
    with Station(tmp_path / "out") as station:
        station.hear(itertools.islice(broadcast(disk, loop=True), 50))
        assert station.core.progress(0).total == len(OLD)
