"""A volume's place in a scanner series."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from protocols.limits import MAX_VOLUMES
from rtdecode.volumes.errors import Skipped
from rtdecode.volumes.volume import Volume


@dataclass(frozen=True)
class Series:
    """What a series' files say about it, and nothing about the participant.

    `key` is the same after a restart. `number` is the one on the scanner's console. `caveat` is
    something to tell the operator once.
    """

    key: str
    format: str
    number: int | None = None
    planned_volumes: int | None = None
    caveat: str | None = None


@dataclass(frozen=True, eq=False)
class SeriesVolume:
    """A volume with all its slices, and the files it came from.

    `number` counts from 0. `blank_tail` is the most zero voxels that end one of its files, padding
    aside: a file that was allocated before it was written has more of them than its neighbours.
    `counter` is the number in the file's name, for formats that are numbered by name.
    `acquired_s` is the scanner's time of day, if the files give it.
    """

    about: Series
    number: int
    volume: Volume
    paths: tuple[Path, ...]
    blank_tail: int = 0
    counter: int | None = None
    acquired_s: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.number < MAX_VOLUMES:
            raise Skipped(f"its volume number is not between 0 and {MAX_VOLUMES:,}")

    @property
    def series(self) -> str:
        """The series' key."""
        return self.about.key


@dataclass(frozen=True)
class PartialVolume:
    """A volume of `n_slices` slices, of which only those in `paths` have come."""

    series: str
    number: int
    paths: tuple[Path, ...]
    n_slices: int


@lru_cache(maxsize=64)
def series_key(number: int | None, *identity: str) -> str:
    """A short name for a series. It is a digest, since UIDs and paths can hold names and dates."""
    text = "\0".join(identity).encode("utf-8", "surrogatepass")
    digest = hashlib.sha256(text).hexdigest()[:10]
    return f"series-{digest}" if number is None else f"series-{number}-{digest}"
