"""The system's word of what changes in a folder. It is a short cut only: scans find the rest."""

import logging
import os
import threading
from pathlib import Path

import watchfiles

log = logging.getLogger(__name__)

_MOST_PATHS = 20_000
_STEP_MS, _CHECK_MS = 50, 250
_RETRY = 2.0


class Events:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._paths: set[str] = set()
        self._is_watching = self._has_missed_some = self._has_complained = False
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="fecstream-events", daemon=True)
        self._thread.start()

    def take(self) -> tuple[set[str], bool]:
        """The paths that have changed since the last call, and whether those are likely all."""
        with self._lock:
            paths, self._paths = self._paths, set()
            are_all, self._has_missed_some = self._is_watching and not self._has_missed_some, False
        return paths, are_all

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                self._watch()
            except (OSError, RuntimeError, ValueError) as error:
                self._is_watching = False
                if self._identity() and not self._has_complained:
                    self._has_complained = True
                    log.warning("polling %s, as it cannot be watched: %s", self._folder, error)
                self._stop.wait(_RETRY)

    def _watch(self) -> None:
        """Returns when another folder has taken the name."""
        identity, self._is_watching = self._identity(), False
        for changes in watchfiles.watch(
            self._folder,
            watch_filter=None,
            debounce=2 * _STEP_MS,
            step=_STEP_MS,
            stop_event=self._stop,
            rust_timeout=_CHECK_MS,
            yield_on_timeout=True,
            force_polling=False,
            ignore_permission_denied=True,
        ):
            if self._identity() != identity:
                return
            with self._lock:
                has_room = len(self._paths) + len(changes) <= _MOST_PATHS
                self._paths.update(path for _, path in changes if has_room)
                self._has_missed_some |= not (has_room and self._is_watching)
                self._is_watching = True

    def _identity(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._folder)
        except OSError:
            return None
        return status.st_dev, status.st_ino
