"""The result of one check."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """A `problem` would spoil a scan. `text` says what was found and, if needed, the fix."""

    check: str
    level: Literal["ok", "warning", "problem"]
    text: str
