"""Turns a scanner's files, in any order, into whole volumes."""

from pathlib import Path

from protocols.settings.scanner import ScannerSettings
from rtdecode.volumes import nifti
from rtdecode.volumes.errors import Skipped
from rtdecode.volumes.series import SeriesVolume


class Assembler:
    """Reads each file that it is given, and gives a volume as soon as all of it is there."""

    def __init__(self, settings: ScannerSettings) -> None:
        self._nifti = nifti.NiftiReader(settings)

    def add(self, path: Path) -> list[SeriesVolume]:
        """The volumes that this file completes. Raises `Incomplete` or `Skipped`."""
        if not path.name.lower().endswith(nifti.SUFFIXES):
            raise Skipped("it is in no known image format")
        return [self._nifti.read(path)]

    def forget(self, series: str) -> None:
        """Drop what is held of a series."""
        self._nifti.forget(series)


def warm_up() -> None:
    """Load all that reading needs, so that a run's first file does not wait for it."""
