"""Event tables."""

from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Event:
    """A block or trial; `onset_s` counts from the start of volume 0."""

    onset_s: float
    duration_s: float
    label: str
