"""The `[events]` table of a protocol file."""

from typing import Literal

from protocols.settings.section import Section


class EventSettings(Section):
    """How event tables are read."""

    label_column: str = "trial_type"
    unit: Literal["s", "ms", "scans"] | None = None
