"""The `[scanner]` table of a protocol file."""

from typing import Literal

from pydantic import Field

from protocols.settings.section import Section


class ScannerSettings(Section):
    """Which of the scanner's images make up a run."""

    skip_volumes: int = Field(0, ge=0, le=1000)
    echo: int = Field(1, ge=1)
    stream: Literal["raw", "moco"] = "raw"
    tr_s: float | None = Field(None, gt=0, le=60)
