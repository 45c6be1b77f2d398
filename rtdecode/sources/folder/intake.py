"""Reads files as they appear, and comes back to those that are not yet whole."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from protocols.settings.scanner import ScannerSettings
from rtdecode.per_volume import per_volume
from rtdecode.sources.folder.blank import BlankTails
from rtdecode.sources.folder.skips import Skips
from rtdecode.sources.source import Notice
from rtdecode.volumes.assembler import Assembler
from rtdecode.volumes.errors import Conflict, Incomplete, NoiseScan, Skipped, UnreadError
from rtdecode.volumes.series import SeriesVolume
from rtdecode.volumes.volume import Volume

_SOONEST_RETRY_S = 0.01
_LATEST_RETRY_S = 1.0
_GIVE_UP_S = 60.0
_MAX_RETRIES = 4096
# This many unfinished volumes, and no whole one, show that a series will give none.
_NEVER_WHOLE = 4


@per_volume
class Read:
    """A volume whose files no longer change. If `spoiled`, they were never written to the end."""

    found: SeriesVolume
    spoiled: bool
    shares_file: bool


@dataclass(frozen=True)
class LastVolume:
    """A series has no volume from `n_volumes` on."""

    series: str
    n_volumes: int


@dataclass(frozen=True)
class _Held:
    """A volume that is held back, since one of its files ends blank."""

    paths: tuple[Path, ...]
    blank_tail: int


@dataclass
class _Retry:
    since: float
    due_at: float
    held: _Held | None


class Intake:
    """Judges by content alone whether a file is whole."""

    def __init__(self, settings: ScannerSettings) -> None:
        self._assembler = Assembler(settings)
        self._reloader = Assembler(settings)  # Apart, so that it leaves open volumes alone.
        self._tails = BlankTails()
        self._retries: dict[Path, _Retry] = {}
        self._skips = Skips()
        self._latest: SeriesVolume | None = None
        self._n_parts = 0

    def read(
        self, path: Path, now: float, tr_s: float | None, *, renamed: bool = False
    ) -> Iterator[Read | LastVolume | Notice]:
        """What the file completes. One that was `renamed` into place is taken to be whole."""
        if (rested_at := self._skips.rested_at(path)) > now:
            self._retries[path] = _Retry(now, rested_at, None)
            return
        retry = self._retries.pop(path, None) if self._retries else None
        held = retry.held if retry else None
        try:
            volumes = self._read_again(held) if held else self._assembler.add(path)
        except Incomplete as error:
            since = retry.since if retry else now
            if now - since < _GIVE_UP_S:
                self._retry(path, since, now, held)
            elif os.path.exists(path):  # noqa: PTH110 (Path.exists may raise)
                yield from self._skips.add(path, error, now)
            return
        except Skipped as error:
            if isinstance(error, NoiseScan):
                yield LastVolume(error.series, error.number)
            yield from self._skips.add(path, error, now)
            return
        yield from self._watch_parts(bool(volumes))
        shares_file = len(volumes) > 1 and volumes[0].paths == volumes[1].paths
        for found in volumes:
            if self._contradicts_latest(found):
                yield from self._skips.add(path, Conflict(), now)
                continue
            # A file that is given again under another series has been judged already.
            trusted = renamed or shares_file or found is not volumes[-1]
            spoiled = False
            if not trusted and self._tails.excess(found):
                state = _Held(found.paths, found.blank_tail)
                since = retry.since if retry and held == state else now
                patience_s = tr_s or found.volume.tr_s or _LATEST_RETRY_S
                if now < since + patience_s:
                    self._retry(path, since, now, state, since + patience_s)
                    continue
                spoiled = self._tails.is_cut_short(found)
            self._tails.learn(found)
            self._skips.note_volume(now)
            self._latest = None if spoiled else found
            yield Read(found, spoiled, shares_file)

    def due(self, now: float) -> list[Path]:
        """The files to read again. Each is named once."""
        paths = [path for path, retry in self._retries.items() if retry.due_at <= now]
        for path in paths:
            self._retries[path].due_at = math.inf
        return paths

    def next_retry_at(self) -> float:
        """When `due` will have something."""
        return min((retry.due_at for retry in self._retries.values()), default=math.inf)

    def reload(self, paths: tuple[Path, ...]) -> Volume | None:
        """A volume that was read before, or None if its files are gone."""
        try:
            volumes = [found.volume for path in paths for found in self._reloader.add(path)]
        except UnreadError:
            return None
        return volumes[-1] if volumes else None

    def forget(self, series: str) -> None:
        """Drop what the reader holds of a series."""
        self._assembler.forget(series)
        self._reloader.forget(series)

    def _contradicts_latest(self, found: SeriesVolume) -> bool:
        latest = self._latest
        if not latest or (latest.series, latest.number) != (found.series, found.number):
            return False
        if found.counter is not None or not set(latest.paths).isdisjoint(found.paths):
            return False
        same = np.array_equal(latest.volume.data, found.volume.data, equal_nan=True)
        return (
            not same and found.blank_tail < found.volume.data.size // 8 and latest.paths[0].exists()
        )

    def _watch_parts(self, completed: bool) -> Iterator[Notice]:
        """Say so once if files keep coming that never add up to a volume."""
        self._n_parts = 0 if completed else self._n_parts + 1
        if self._n_parts < 2 * _NEVER_WHOLE or self._n_parts.bit_count() > 1:
            return
        parts = self._assembler.partial()
        own = [part for part in parts if part.series == parts[-1].series]
        if len(own) >= _NEVER_WHOLE and not (self._latest and self._latest.series == own[0].series):
            self._n_parts = -(2**62)
            text = f"Files are coming, but no volume is whole: {own[0].reason}."
            yield Notice("never_whole", text, alarm=True)

    def _read_again(self, held: _Held) -> list[SeriesVolume]:
        # The writer may be at any of the volume's files, and the reader may have let go of them.
        for path in held.paths:
            self._retries.pop(path, None)
        return [again for path in held.paths for again in self._assembler.add(path)][-1:]

    def _retry(
        self, path: Path, since: float, now: float, held: _Held | None, latest: float = math.inf
    ) -> None:
        wait_s = min(max((now - since) / 8, _SOONEST_RETRY_S), _LATEST_RETRY_S)
        self._retries[path] = _Retry(since, min(now + wait_s, latest), held)
        if len(self._retries) > _MAX_RETRIES:
            del self._retries[min(self._retries, key=lambda key: self._retries[key].since)]
