"""Remembers files, so that one which is moved or comes back is not taken for new."""

import os
import re
import sys

_TEMPORARY = (".tmp", ".part", ".partial", ".filepart")
_DIGITS = re.compile(r"([0-9]+)")
_MAX_FILES = 400_000
# A file that moves sooner than this may have left before it was read.
_SETTLED_S = 5.0


def is_ignored(name: str) -> bool:
    """Whether a name is hidden, or one that copy tools use until a file is whole."""
    return name.startswith(".") or name.lower().endswith(_TEMPORARY)


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts `vol_9` before `vol_10`."""
    return [int(part) if index % 2 else part for index, part in enumerate(_DIGITS.split(name))]


def is_first(name: str) -> bool:
    """Whether a name's last number is 0 or 1."""
    parts = _DIGITS.split(name)
    return len(parts) > 1 and int(parts[-2]) <= 1


def successor(name: str, earlier: str) -> str:
    """The likely next name: the numbers that differ from `earlier` go up, or else the last does."""
    parts, before = _DIGITS.split(name), _DIGITS.split(earlier)
    places = list(range(1, len(parts), 2))
    counters = [i for i in places if parts[i] != before[i]] if parts[::2] == before[::2] else []
    for place in counters or places[-1:]:
        parts[place] = str(int(parts[place]) + 1).zfill(len(parts[place]))
    return "".join(parts)


class SeenFiles:
    """Checksums of where and how files were seen. One thread adds; any may ask."""

    def __init__(self) -> None:
        self._seen_at: dict[int, float] = {}
        self._older: dict[int, float] = {}

    def add(self, path: str, status: os.stat_result, now: float) -> None:
        """Remember a file as it is now."""
        if len(self._seen_at) >= _MAX_FILES:
            self._older, self._seen_at = self._seen_at, {}
        for key in _keys(path, status):
            self._seen_at.setdefault(key, now)

    def is_old(self, path: str, status: os.stat_result, now: float) -> bool:
        """Whether the file was seen unchanged a while ago, here or in another directory."""
        for key in _keys(path, status):
            if key in self._older or self._seen_at.get(key, now) <= now - _SETTLED_S:
                return True
        return False


def _keys(path: str, status: os.stat_result) -> tuple[int, int]:
    # Directory listings on Windows give no file number.
    inode = 0 if sys.platform == "win32" else status.st_ino
    name = path.rpartition(os.sep)[2]
    content = status.st_mtime_ns, status.st_size
    return hash((path, content)), hash((name, inode, content))
