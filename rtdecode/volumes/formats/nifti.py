"""NIfTI and Analyze files that hold one volume each, numbered by their names."""

import re
from collections import deque
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from protocols.settings.scanner import ScannerSettings
from rtdecode.volumes import files
from rtdecode.volumes.errors import Incomplete, Skipped, UnreadError
from rtdecode.volumes.formats.names import SUFFIX, Counters, Name
from rtdecode.volumes.formats.nifti_header import HEADER_BYTES, Layout, read_layout
from rtdecode.volumes.selection import require_echo
from rtdecode.volumes.series import Series, SeriesVolume, series_key

SUFFIXES = (".nii", ".nii.gz", ".hdr", ".hdr.gz", ".img", ".img.gz")

_NOT_BOLD = re.compile(r"_(dwi|noRF)(?![0-9a-z])", re.IGNORECASE)
_NOT_MAGNITUDE = re.compile(r"_(sbref|ph|part-(phase|real|imag))(?![0-9a-z])", re.IGNORECASE)
_SMALL_FILE_BYTES = 2**23
_RECENT_FILES = 8


def stem(path: Path) -> str:
    """The file's name without its NIfTI or Analyze suffix."""
    return SUFFIX.sub("", path.name)


class NiftiReader:
    """Reads one-volume files, and remembers how each series' names count."""

    def __init__(self, settings: ScannerSettings) -> None:
        self._settings = settings
        self._counters = Counters()
        self._recent: deque[Path] = deque(maxlen=_RECENT_FILES)
        self._recent_series: deque[str] = deque(maxlen=_RECENT_FILES)

    def read(self, path: Path) -> list[SeriesVolume]:
        """The volume in a `.nii`, or in the pair that a `.hdr` or `.img` belongs to.

        Before it come recent files that its name shows to have been put in the wrong series.
        """
        found, earlier = self._read(path), []
        if found.series not in self._recent_series:
            for other in [other for other in self._recent if other.parent == path.parent]:
                with suppress(UnreadError):
                    if other != path and self._place(other)[0] == found.series:
                        earlier.append(self._read(other))
        self._recent.append(path)
        self._recent_series.append(found.series)
        return [*earlier, found]

    def forget(self, series: str) -> None:
        """Let a later series of the same name start afresh."""
        self._counters.forget()

    def _read(self, path: Path) -> SeriesVolume:
        file_name = path.name
        text = SUFFIX.sub("", file_name)
        paths = (path,) if ".nii" in file_name[len(text) :].lower() else _pair(path)
        if _NOT_MAGNITUDE.search(text):
            raise Skipped("its name marks it as a phase image or a single-band reference")
        if _NOT_BOLD.search(text):
            raise Skipped("its name marks it as a diffusion image or a noise scan")
        name = Name.of(text)
        if name.echo is not None:
            require_echo(name.echo, self._settings)
        layout, content = _load(paths)
        stored = layout.stored(content, layout.offset)
        key, counter, first = self._place(path, name)
        return SeriesVolume(
            _series(key, layout.format, layout.caveat),
            counter - first,
            layout.volume(stored),
            paths,
            # A gzip checksum has already shown that the file is whole.
            blank_tail=0 if _is_packed(paths[-1]) else files.blank_tail(stored),
            counter=counter,
            echo=name.echo or 1,
        )

    def _place(self, path: Path, name: Name | None = None) -> tuple[str, int, int]:
        """A file's series, its counter, and the counter of the series' volume 0."""
        folder = files.folder_of(path)
        chain, counter = self._counters.place(folder, name or Name.of(stem(path)))
        key = series_key(None, folder, *chain.pattern)
        return key, counter, min(chain.lowest, 1)


@lru_cache(maxsize=_RECENT_FILES)
def _series(key: str, format_name: str, caveat: str | None) -> Series:
    return Series(key, format_name, caveat=caveat)


def _is_packed(path: Path) -> bool:
    return path.name.lower().endswith(".gz")


def _pair(path: Path) -> tuple[Path, Path]:
    return files.companion(path, ".hdr"), files.companion(path, ".img")


def _load(paths: tuple[Path, ...]) -> tuple[Layout, bytes]:
    content = files.read_bytes(paths[0], _SMALL_FILE_BYTES)
    packed = content.startswith(files.GZIP_MAGIC)
    layout = _layout(files.gunzip_start(content, HEADER_BYTES) if packed else content, content)
    if layout.n_volumes > 1:
        raise Skipped("it is a whole 4D run, not one volume; name the file itself to use it")
    n_bytes = layout.offset + layout.volume_bytes
    if len(paths) == 2 and _is_packed(paths[1]):
        content = files.gunzip(files.read_bytes(paths[1], n_bytes + _SMALL_FILE_BYTES), n_bytes)
    elif len(paths) == 2:
        content = files.read_bytes(paths[1], n_bytes)
    elif layout.paired:
        raise Incomplete("its header is unfinished")  # The NIfTI magic is its last field.
    elif len(content) == _SMALL_FILE_BYTES:
        content = files.read_bytes(paths[0], n_bytes + _SMALL_FILE_BYTES)
    if packed and len(paths) == 1:
        content = files.gunzip(content, n_bytes)
    if len(content) < n_bytes:
        raise Incomplete(f"it has {len(content):,} of its {n_bytes:,} bytes")
    return layout, content


def _layout(start: bytes, content: bytes) -> Layout:
    try:
        return read_layout(start)
    except Skipped:
        # What looks damaged may be a header that is only partly written.
        if len(start) < 4 or files.is_blank(start[:4]) or files.is_blank(content[344:][-8:]):
            raise Incomplete("its header is unfinished or damaged") from None
        raise
