"""The `[scanner]` table of a protocol file."""

from typing import Literal

from pydantic import Field

from protocols.settings.section import Section


class ScannerSettings(Section):
    """Which of the scanner's images make up a run."""

    skip_volumes: int = Field(
        0, ge=0, le=1000, description="Dummy scans exported before the events' time 0."
    )
    echo: int = Field(1, ge=1, description="The echo to use from a multi-echo series, from 1.")
    stream: Literal["raw", "moco"] = Field(
        "raw", description="The copy to use if the scanner also exports motion-corrected volumes."
    )
    tr_s: float | None = Field(
        None, gt=0, le=60, description="The repetition time, if the files give a wrong one."
    )
