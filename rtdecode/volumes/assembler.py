"""Turns a scanner's files, in any order, into whole volumes."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from nibabel.nifti1 import Nifti1Image

from protocols.settings.scanner import ScannerSettings
from rtdecode.volumes import files
from rtdecode.volumes.echoes import EchoCollector
from rtdecode.volumes.errors import Incomplete, Skipped, UnreadError
from rtdecode.volumes.formats import nifti, parrec
from rtdecode.volumes.formats.nifti_header import read_layout
from rtdecode.volumes.series import PartialVolume, SeriesVolume

if TYPE_CHECKING:
    from rtdecode.volumes.formats.dicom.reader import DicomReader

_PREAMBLE_BYTES = 132
_TEXT_SUFFIXES = (".json", ".txt", ".tsv", ".csv", ".log", ".ini", ".toml")
# A larger file is read whole only once its start shows it to be DICOM.
_SMALL_FILE_BYTES = 2**22


class Assembler:
    """Reads each file that it is given, and gives a volume as soon as all of it is there.

    DICOM is known by content and numbered by header. NIfTI, Analyze and PAR/REC need their
    suffixes, since their names pair them up or number them.
    """

    def __init__(self, settings: ScannerSettings) -> None:
        self._settings = settings
        self._nifti = nifti.NiftiReader(settings)
        self._dicom: DicomReader | None = None
        times_ms = settings.echo_times_ms
        self._echoes = EchoCollector(times_ms) if times_ms else None

    def add(self, path: Path) -> list[SeriesVolume]:
        """The volumes that this file completes. Raises only `Incomplete` or `Skipped`.

        A file that is added again is read again, and gives its volume again.
        """
        try:
            volumes = self._read(path)
            if self._echoes is None:
                return volumes
            whole = [found for echo in volumes for found in self._echoes.add(echo)]
            # A file of several echoes renews its volume with each of them.
            return list({(found.series, found.number): found for found in whole}.values())
        except UnreadError:
            raise
        except OSError as error:
            raise Incomplete(f"it cannot be opened ({error.strerror})") from None
        except Exception as error:  # No file, however odd, may end a scan.
            raise Skipped(f"it made the reader fail with {type(error).__name__}") from None

    def partial(self) -> list[PartialVolume]:
        """The volumes of which some slices or echoes have come, but not all."""
        parts = self._dicom.slices.partial() if self._dicom else []
        return parts + (self._echoes.partial() if self._echoes else [])

    def is_diffusion(self, series: str) -> bool:
        """Whether a later file has shown that a series' volumes are no fMRI after all."""
        return self._dicom is not None and series in self._dicom.diffusion

    def forget(self, series: str) -> None:
        """Drop what is held of a series."""
        self._nifti.forget(series)
        if self._echoes:
            self._echoes.forget(series)
        if self._dicom:
            self._dicom.forget(series)

    def _read(self, path: Path) -> list[SeriesVolume]:
        name = path.name.lower()
        if name.startswith("."):
            raise Skipped("it is a hidden or temporary file")
        if name.endswith(nifti.SUFFIXES) and not (name.endswith(".img") and _has_preamble(path)):
            return self._nifti.read(path)
        if name.endswith(parrec.SUFFIXES):
            return parrec.read_parrec(path, self._settings)
        content = files.read_bytes(path, _SMALL_FILE_BYTES)
        if not _is_dicom(content):
            unwritten = len(content) < _PREAMBLE_BYTES or content[131] == 0
            if (
                unwritten
                and files.is_blank(content[131:4096])
                and not name.endswith(_TEXT_SUFFIXES)
            ):
                raise Incomplete("it is empty, blank or too short to tell what it is")
            raise Skipped("it is not DICOM, NIfTI, Analyze or PAR/REC")
        if len(content) == _SMALL_FILE_BYTES:
            content = files.read_bytes(path)
        if self._dicom is None:
            # NIfTI alone should not pay for importing the compiled DICOM walker.
            from rtdecode.volumes.formats.dicom.reader import DicomReader

            self._dicom = DicomReader(self._settings)
        return self._dicom.read(path, content)


def _has_preamble(path: Path) -> bool:
    return files.read_bytes(path, _PREAMBLE_BYTES).endswith(b"DICM")


def _is_dicom(start: bytes) -> bool:
    """With the usual preamble, or starting right away with group 2 or 8."""
    return start[128:132] == b"DICM" or (start[:2] in (b"\2\0", b"\b\0") and start[3:4] == b"\0")


def warm_up() -> None:
    """Load and compile all that reading needs, so that a run's first file does not wait."""
    from rtdecode.volumes.formats.dicom import pixels, reader

    pixels.load_decoders()
    with suppress(UnreadError):
        reader.DicomReader(ScannerSettings()).read(Path(), bytes(128) + b"DICM")
    read_layout(Nifti1Image(np.zeros((2, 2, 2), np.int16), np.eye(4)).to_bytes())
