"""Append-only files of one JSON object a line, which outlast a kill or a full disk."""

import json
import os
from array import array
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic_core import PydanticSerializationError, to_json

from protocols.errors import InputError

_PAGE = 500
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def to_line(entry: Mapping[str, object]) -> bytes:
    """Raises ValueError or TypeError for what JSON cannot hold, such as NaN."""
    with suppress(PydanticSerializationError):
        line = to_json(entry)  # Several times quicker, but it lets through what is looked for here.
        if line.isascii() and b"NaN" not in line and b"Infinity" not in line:
            return line + b"\n"
    return _encode(entry).encode() + b"\n"


def whole_lines(path: Path) -> Iterator[bytes]:
    """The file's lines, but for a torn last one; none if there is no file."""
    if path.exists():
        with path.open("rb") as file:
            yield from (line for line in file if line.endswith(b"\n"))


def read_entries(path: Path) -> Iterator[dict[str, Any]]:
    """The objects in the file, which may still be growing."""
    for number, line in enumerate(whole_lines(path), start=1):
        try:
            entry = json.loads(line)
        except (ValueError, RecursionError):
            entry = None
        if not isinstance(entry, dict):
            raise InputError(f"{path} is damaged at line {number}. Restore it from a copy.")
        yield entry


class Journal:
    """Lines that the disk does not take wait in memory for `flush`; `error` then says why.

    Nothing is written before the first `append`, which also cuts off a torn last line.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.error: OSError | None = None
        self._descriptor: int | None = None
        self._unwritten = bytearray()
        self._starts = array("q", [0])
        for line in whole_lines(path):
            self._starts.append(self._starts[-1] + len(line))
        self._n_written = self._starts[-1]

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __iter__(self) -> Iterator[Any]:
        for first in range(0, len(self), _PAGE):
            yield from self.read(first, _PAGE)

    def append(self, line: bytes) -> None:
        self._starts.append(self._starts[-1] + len(line))
        self._unwritten += line
        self.flush()

    def flush(self) -> None:
        """Hand what waits to the operating system, which keeps it if this process is killed."""
        try:
            while self._unwritten:
                n_bytes = os.write(self._descriptor or self._open(), self._unwritten)
                self._n_written += n_bytes
                del self._unwritten[:n_bytes]
            self.error = None
        except OSError as error:
            self.error = error

    def read(self, first: int, count: int) -> list[Any]:
        """Up to `count` entries from line `first` on, whether or not they reached the disk."""
        start, stop = (self._starts[min(index, len(self))] for index in (first, first + count))
        text = b""
        if start < min(stop, self._n_written):
            with self.path.open("rb") as file:
                file.seek(start)
                text = file.read(min(stop, self._n_written) - start)
        text += self._unwritten[max(start - self._n_written, 0) : max(stop - self._n_written, 0)]
        return [json.loads(line) for line in text.splitlines()]

    def close(self) -> None:
        """Release the file. A later `append` or `flush` opens it again."""
        self.flush()
        if self._descriptor is not None:
            descriptor, self._descriptor = self._descriptor, None
            try:
                os.close(descriptor)
            except OSError as error:
                self.error = error

    def _open(self) -> int:
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0)
        if self.path.exists() and self.path.stat().st_size > self._n_written:
            os.truncate(self.path, self._n_written)
        self._descriptor = os.open(self.path, flags, 0o666)
        return self._descriptor
