"""What a stimulus program tells the service, once it is placed on the run's clock."""

from dataclasses import dataclass
from typing import Literal

MarkerKind = Literal["block", "block_end", "trial", "pause", "resume"]


@dataclass(frozen=True)
class Marker:
    """One marker; `time_s` counts from the start of volume 0.

    A `block` with no duration lasts until the next `block` or `block_end`. A `trial` with no
    label is of unknown class, and trials that share a `group` are pooled. `pause` and `resume`
    switch feedback off and on.
    """

    kind: MarkerKind
    time_s: float
    duration_s: float | None = None
    label: str | None = None
    group: str | None = None
