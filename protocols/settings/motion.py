"""The `[motion]` table of a protocol file."""

from pydantic import Field

from protocols.settings.section import Section


class MotionSettings(Section):
    """Motion correction, and when motion spoils a volume."""

    correct: bool = True
    max_fd_mm: float = Field(1.5, gt=0)
