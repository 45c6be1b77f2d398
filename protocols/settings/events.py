"""The `[events]` table of a protocol file."""

from typing import Literal

from pydantic import Field

from protocols.settings.section import Section

EventUnit = Literal["s", "ms", "scans"]


class EventSettings(Section):
    """How event tables are read."""

    label_column: str = Field(
        default="trial_type", min_length=1, description="The column that holds the classes."
    )
    unit: EventUnit | None = Field(
        default=None,
        description="Unit of onsets and durations; scans count from 0. If unset, it is seconds, "
        "and times that look like another unit are reported.",
    )
    match_case: bool = Field(
        default=False,
        description="Keep labels that differ only by case, such as `A` and `a`, apart.",
    )
