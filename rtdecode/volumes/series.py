"""A volume's place in a scanner series."""

import hashlib
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import lru_cache
from pathlib import Path

from protocols.limits import MAX_VOLUMES
from rtdecode.per_volume import per_volume
from rtdecode.volumes.errors import Skipped
from rtdecode.volumes.volume import Volume


class Clock(Enum):
    """What is known of how a kind of series' stated TR and its acquisition times can differ."""

    USUAL = auto()
    PAUSES = auto()  # The stated TR leaves out any pause between volumes.
    SHOTS = auto()  # The stated TR may be that of one shot.
    SPARSE = auto()  # Either may be wrong, but the clock only a little.
    UNPROVEN = auto()  # The times may be those of something else, such as averages.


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
    clock: Clock = Clock.USUAL


@per_volume
class SeriesVolume:
    """A volume with all its slices, and the files it came from.

    `number` counts from 0. `blank_tail` is the most zero voxels that end one of its files, padding
    aside: a file that was allocated before it was written has more of them than its neighbours.
    `counter` is the number in the file's name, for formats that are numbered by name.
    `acquired_s` is the time on the scanner's clock, if the files give it. `echo` counts from 1.
    """

    about: Series
    number: int
    volume: Volume
    paths: tuple[Path, ...]
    blank_tail: int = 0
    counter: int | None = None
    acquired_s: float | None = None
    echo: int = 1
    series: str = field(init=False)  # The series' key.

    def __post_init__(self) -> None:
        if not 0 <= self.number < MAX_VOLUMES:
            raise Skipped(f"its volume number is not between 0 and {MAX_VOLUMES:,}")
        object.__setattr__(self, "series", self.about.key)


@dataclass(frozen=True)
class PartialVolume:
    """A volume of `n_parts` slices or echoes, of which only `n_found`, in `paths`, have come."""

    series: str
    number: int
    paths: tuple[Path, ...]
    n_found: int
    n_parts: int
    parts: str = "slices"

    @property
    def reason(self) -> str:
        """Why its files give no volume."""
        return f"volume {self.number} has {self.n_found} of its {self.n_parts} {self.parts}"


@lru_cache(maxsize=64)
def series_key(number: int | None, *identity: str) -> str:
    """A short name for a series. It is a digest, since UIDs and paths can hold names and dates."""
    text = "\0".join(identity).encode("utf-8", "surrogatepass")
    digest = hashlib.sha256(text).hexdigest()[:10]
    return f"series-{digest}" if number is None else f"series-{number}-{digest}"
