"""From what a caller names to a core that is ready to send it."""

import contextlib
import os
import random
import stat
import sys
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from fecstream.errors import ArgumentError
from fecstream.files.config import SendFilesConfig
from fecstream.files.layout import Layout
from fecstream.files.manifest import OPENING, Entry, Manifest
from fecstream.files.names import as_unicode, check_name
from fecstream.files.sending.core import BroadcastSender
from fecstream.files.sending.feedback.core import FeedbackSender
from fecstream.files.sending.input.content import Content, TreeContent
from fecstream.files.sending.input.listing import Listing, name_roots
from fecstream.files.sending.input.pipe import PipeContent, Readable
from fecstream.files.sending.input.sources import device_size
from fecstream.files.sending.input.tree import Tree
from fecstream.files.sending.manifest import ManifestFountain
from fecstream.files.sending.schedule import Schedule
from fecstream.files.sending.scratch import fit_to_disk
from fecstream.net.addresses import is_group
from fecstream.values import Address
from fecstream.wire.packer import Packer

Roots = list[tuple[str, Path]]
Input = Roots | Listing | Readable | Path
"""A lone `Path` is a named pipe or a device."""

SenderCore = BroadcastSender | FeedbackSender


class Broadcast(NamedTuple):
    source: Content
    manifest: ManifestFountain
    packer: Packer
    layout: Layout
    skipped: list[Path]
    missing: dict[str, str]
    """The reason for each path. It grows while the broadcast runs."""


def input_of(paths: Any) -> Input:
    if hasattr(paths, "read"):
        pipe: Readable = paths
        return pipe
    is_several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    paths = list(paths) if is_several else [paths]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ArgumentError("send_files takes a path, several paths, or a binary file object")
    if paths == ["-"]:
        if sys.__stdin__ is None:
            raise ArgumentError("standard input is closed")
        # Unbuffered: a thread blocked inside the buffered object would abort Python's exit.
        return open(sys.stdin.fileno(), "rb", buffering=0, closefd=False)
    if "-" in paths:
        raise ArgumentError("standard input cannot be sent together with files")
    roots = name_roots(paths)
    return roots[0][1] if len(roots) == 1 and _is_pipe_or_device(roots[0][1]) else roots


def _is_pipe_or_device(path: Path) -> bool:
    try:
        return stat.S_IFMT(path.stat().st_mode) in (stat.S_IFIFO, stat.S_IFCHR, stat.S_IFBLK)
    except OSError:
        return False


def _has_known_size(device: Path) -> bool:
    try:
        return device_size(device) > 0
    except OSError as error:
        raise ArgumentError(f"cannot read {device}: {error.strerror}") from None


def _pipe_name(pipe: Readable | Path, config: SendFilesConfig) -> str:
    has_own_name = isinstance(pipe, Path) and "name" not in config.model_fields_set
    return check_name(as_unicode(Path(str(pipe)).name if has_own_name else config.name))


def open_broadcast(
    content: Input,
    config: SendFilesConfig,
    packer: Packer,
    stop: threading.Event,
    scratch: contextlib.ExitStack,
) -> Broadcast:
    """List and hash the files, which blocks."""
    source: Content
    if isinstance(content, Path) and _has_known_size(content):
        content = [(_pipe_name(content, config), content)]
    if isinstance(content, list):
        roots, content = content, Listing(stop)
        content.walk(roots)
    if isinstance(content, Listing):
        tree = Tree(content, config, stop)
        scratch.callback(tree.close)
        manifest, layout, skipped, missing = (
            tree.manifest,
            tree.layout,
            content.skipped,
            tree.missing,
        )
        if not config.has_feedback:
            layout = fit_to_disk(layout, manifest.size, copies_source=len(manifest.entries) > 1)
        source = TreeContent(tree, layout)
    else:
        name, skipped, missing = _pipe_name(content, config), [], {}
        layout = fit_to_disk(Layout.of(None, config), None, copies_source=True)
        manifest = Manifest([Entry(name, "pipe")], layout.symbol_size, config.outage)
        is_kept_whole = config.loop or config.passes > 1 or config.has_feedback
        source = PipeContent(content, name, layout, is_kept_whole)
        scratch.callback(source.close)
        if config.has_feedback:  # any receiver may ask for any part, at any time
            manifest = source.read_to_end(stop)
    manifest.asks_for_feedback = config.has_feedback
    fountain = ManifestFountain(manifest, OPENING, packer.session, layout)
    return Broadcast(source, fountain, packer, layout, skipped, missing)


def make_core(
    broadcast: Broadcast,
    to: Address,
    stop: threading.Event,
    scratch: contextlib.ExitStack,
    now: float,
    chance: random.Random | None = None,
) -> SenderCore:
    source, manifest, packer, layout, *_ = broadcast
    if layout.config.has_feedback:
        return FeedbackSender(source, manifest, packer, layout, is_group(to), now, chance)
    items = Schedule(source, manifest, layout, stop).items()
    scratch.callback(items.close)
    return BroadcastSender(items, manifest, packer, layout.config)
