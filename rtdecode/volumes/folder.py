"""Finds the series in a folder of scanner files, and reads them back a volume at a time."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median

from protocols.errors import InputError
from protocols.settings.scanner import ScannerSettings
from rtdecode.arrays import Floats
from rtdecode.volumes.assembler import Assembler
from rtdecode.volumes.errors import UnreadError
from rtdecode.volumes.series import Series, SeriesVolume
from rtdecode.volumes.volume import Volume


@dataclass
class StoredSeries:
    """Which files hold each volume of a series. No voxels are kept."""

    about: Series
    settings: ScannerSettings
    shape: tuple[int, ...]
    affine: Floats
    tr_s: float | None
    paths: dict[int, tuple[Path, ...]] = field(default_factory=dict)
    slice_times_s: dict[int, tuple[float, ...]] = field(default_factory=dict)
    acquired_s: dict[int, float] = field(default_factory=dict)

    @property
    def n_volumes(self) -> int:
        """The volumes up to the last one found, missing ones included."""
        return max(self.paths) + 1

    @property
    def missing(self) -> list[int]:
        """The numbers, before the last volume, that have no whole volume."""
        return [number for number in range(self.n_volumes) if number not in self.paths]

    def typical_slice_times_s(self) -> tuple[float, ...] | None:
        """The second volume's slice times, since scanners often misstate the first's."""
        earliest = sorted(self.slice_times_s)[:2]
        return self.slice_times_s[earliest[-1]] if earliest else None

    def cadence_s(self) -> float | None:
        """The time from one volume to the next by the scanner's clock, if the files give it."""
        times = self.acquired_s
        steps = [times[n + 1] - times[n] for n in times if n + 1 in times]
        return median(steps) if steps and median(steps) > 0 else None

    def volumes(self) -> Iterator[Volume | None]:
        """Every volume from number 0, with None for a missing one."""
        assembler, slice_times_s = Assembler(self.settings), self.typical_slice_times_s()
        ready: dict[int, Volume] = {}
        for number in range(self.n_volumes):
            if number not in self.paths:
                yield None
                continue
            if number not in ready:
                ready = self._reread(assembler, number)
            yield replace(ready.pop(number), slice_times_s=slice_times_s)

    def _reread(self, assembler: Assembler, number: int) -> dict[int, Volume]:
        try:
            found = [item for path in self.paths[number] for item in assembler.add(path)]
        except UnreadError:
            found = []
        if found and found[0].counter is not None:
            return {number: found[0].volume}
        ready = {item.number: item.volume for item in found if item.series == self.about.key}
        if number not in ready:
            raise InputError(
                f"The files of volume {number} of {self.about.key} changed while they were being "
                "read. Wait until the export has finished."
            )
        return ready


@dataclass
class Survey:
    """A folder's series, and each file that is in none of them with the reason."""

    series: list[StoredSeries]
    unread: dict[Path, UnreadError]


def survey(folder: Path, settings: ScannerSettings) -> Survey:
    """Read every file under `folder`."""
    assembler = Assembler(settings)
    found: dict[str, StoredSeries] = {}
    unread: dict[Path, UnreadError] = {}
    for path in walk(folder):
        try:
            for item in assembler.add(path):
                _note(found, item, settings)
        except UnreadError as error:
            unread[path] = error.with_traceback(None)
    return Survey(sorted(found.values(), key=lambda s: s.about.number or 0), unread)


def walk(folder: Path) -> Iterator[Path]:
    """The files under a folder in the order of their names, or the one file that is given."""
    if folder.is_file():
        yield folder
    for parent, folders, names in os.walk(folder):
        folders.sort()
        yield from (Path(parent, name) for name in sorted(names))


def _note(found: dict[str, StoredSeries], item: SeriesVolume, settings: ScannerSettings) -> None:
    volume = item.volume
    if item.series not in found:
        found[item.series] = StoredSeries(
            item.about, settings, volume.data.shape, volume.affine, volume.tr_s
        )
    series = found[item.series]
    series.paths[item.number] = item.paths
    if volume.slice_times_s:
        series.slice_times_s[item.number] = volume.slice_times_s
    if item.acquired_s is not None:
        series.acquired_s[item.number] = item.acquired_s
