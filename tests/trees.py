"""Folder trees to send, and what makes two of them the same."""

import os
import random


def write(path, size, seed=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(random.Random(f"{size} {seed}").randbytes(size))
    return path


def make_tree(root, large=300_000):
    """Empty and Unicode names, an executable, old times, many small files and a large one."""
    names = [
        "été 日本語/🛰️.txt",
        "a/b/c/[bold]deep",
        "new\nline \x1b[2J",
        "back\\slash",
        "-",
        "a/.hidden",
    ]
    for seed, name in enumerate(names):
        write(root / name, 700 * seed, seed)
    for seed in range(40):
        write(root / "small" / str(seed), 100 + seed, seed)
    write(root / "large.bin", large)
    write(root / "run.sh", 10).chmod(0o755)
    (root / "empty" / "emptier").mkdir(parents=True)
    for number, path in enumerate([root, *root.rglob("*")]):
        os.utime(path, ns=(0, 1_234_567_890_123_456_789 + number * 10**9))
    return root


def contents(root):
    """Each name's bytes (None for a folder), time and executable bit."""
    return {
        path.relative_to(root.parent).as_posix(): (
            path.read_bytes() if path.is_file() else None,
            path.stat().st_mtime_ns,
            bool(path.stat().st_mode & 0o100),
        )
        for path in [root, *root.rglob("*")]
    }
