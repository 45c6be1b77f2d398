"""Joins file events and polling into one stream of changed files."""

import os
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from protocols.errors import InputError
from rtdecode.sources.folder.file_events import FileEvent, FileEvents, open_file_events
from rtdecode.sources.folder.seen_files import is_ignored
from rtdecode.sources.folder.tree import Tree
from rtdecode.sources.source import Notice

_ROUND_S = 0.02
_LONGEST_PAUSE_S = 0.1
_REST_AFTER_ERROR_S = 1.0
# Lets the service take the interpreter before polling goes on.
_HEAD_START_S = 0.002

OpenEvents = Callable[[str, Callable[[], None]], FileEvents | None]


class Change(NamedTuple):
    """A file to read. It is not `timely` if it was written before the service started."""

    path: Path
    renamed: bool = False
    timely: bool = True


class Watcher:
    """Polls in a thread of its own, since shares send no events and may be slow to answer.

    While `busy` is set, that thread stands back for the work on a volume. `needs_thread` says
    that the latest files came through a thread, and not straight from the system.
    """

    def __init__(
        self,
        folder: Path,
        open_events: OpenEvents = open_file_events,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        if not folder.is_dir():
            raise InputError(
                f"{folder} is not a folder. Give --watch the folder that the scanner exports to, "
                "and check that its share is mounted."
            )
        os.scandir(folder).close()
        self.busy, self.needs_thread = False, True
        self._root = str(folder.resolve())
        self._clock = clock
        self._bell, self._ringer = socket.socketpair()
        self._bell.setblocking(False)
        self._ringer.setblocking(False)
        self._events = open_events(self._root, self._ring)
        self._found: deque[Change | Notice] = deque()
        self._reported: deque[tuple[FileEvent, os.stat_result | None]] = deque()
        self._hurry = threading.Event()
        self._closed = self._relist_due = False
        self._thread = threading.Thread(target=self._keep_looking, name="folder", daemon=True)
        self._tree = Tree(self._root, self._report, self._watch, self._pause)
        self.started_at = time.time()
        self.old_files = self._tree.take_stock()

    def start(self) -> None:
        """Begin polling."""
        self._thread.start()

    def descriptors(self) -> list[int]:
        """What turns readable when `take` has something."""
        return [self._bell.fileno(), *(self._events.descriptors() if self._events else [])]

    def take(self) -> list[Change | Notice]:
        """What has happened since the last call."""
        events = self._events.take() if self._events else []
        if not events:
            # With an event in hand this can wait: the wake-up stays set.
            with suppress(BlockingIOError):
                self._bell.recv(4096)
            events = self._events.take() if self._events else []
        happened: list[Change | Notice] = []
        while self._found:
            happened.append(self._found.popleft())
        if happened or events:
            self.needs_thread = not (events and self._events and self._events.descriptors())
        for event in events:
            if change := self._change(event):
                happened.append(change)
        return happened

    def look(self) -> None:
        """One round of polling."""
        now, everywhere = self._clock(), False
        while self._reported:
            event, status = self._reported.popleft()
            if status:
                self._tree.note(event.path, status, now)
            elif event.kind == "directory":
                self._tree.note_directory(event.path)
            else:
                everywhere = True
        was_reachable = self._tree.reachable
        if self._relist_due:
            self._relist_due = False
            self._tree.relist()
        self._tree.look(now, everywhere=everywhere)
        if self._tree.reachable != was_reachable:
            self._found.append(_FOLDER_BACK if self._tree.reachable else _FOLDER_LOST)
            self._ring()

    def relist(self) -> None:
        """Look again, properly, before a volume is given up as lost."""
        self._relist_due = True

    def close(self) -> None:
        """Stop the thread, unless a dead share has it stuck."""
        if self._closed:
            return
        self._closed, self.busy = True, False
        self._hurry.set()
        if self._thread.is_alive():
            self._thread.join(timeout=2)
        if self._events:
            self._events.close()
        self._bell.close()
        self._ringer.close()

    def _change(self, event: FileEvent) -> Change | None:
        if any(map(is_ignored, event.path[len(self._root) :].split(os.sep))):  # noqa: PTH206
            return None
        if event.kind in ("directory", "overflow"):
            self._reported.append((event, None))
            self._hurry.set()
            return None
        try:
            status = os.stat(event.path)  # noqa: PTH116
        except OSError:
            return None
        self._reported.append((event, status))
        if self._tree.seen_files.is_old(event.path, status, self._clock()):
            return None
        return Change(Path(event.path), renamed=event.kind == "renamed")

    def _keep_looking(self) -> None:
        while not self._closed:
            self._pause()
            started_at = time.perf_counter()
            try:
                self.look()
            except Exception as error:  # On a share, nothing else would find the files.
                text = f"Polling the export folder failed with {type(error).__name__}. It goes on."
                self._found.append(Notice("internal_error", text, alarm=True))
                self._ring()
                self._hurry.wait(_REST_AFTER_ERROR_S)
            # A slow share gets as much rest as work.
            self._hurry.wait(min(max(_ROUND_S, time.perf_counter() - started_at), _LONGEST_PAUSE_S))
            self._hurry.clear()

    def _pause(self) -> None:
        until = time.perf_counter() + _LONGEST_PAUSE_S
        while self.busy and time.perf_counter() < until:
            time.sleep(0.005)

    def _report(self, paths: list[str]) -> None:
        self._found.extend([Change(Path(path)) for path in paths])
        self._ring()
        if threading.current_thread() is self._thread:
            time.sleep(_HEAD_START_S)
            self._pause()

    def _watch(self, directory: str) -> None:
        if self._events:
            self._events.watch(directory)

    def _ring(self) -> None:
        with suppress(OSError):
            self._ringer.send(b"\0")


_FOLDER_LOST = Notice(
    "folder_lost",
    "The export folder cannot be read. Check the share; decoding goes on when it is back.",
    alarm=True,
)
_FOLDER_BACK = Notice("folder_back", "The export folder can be read again.")
