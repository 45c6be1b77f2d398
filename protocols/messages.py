"""The messages that the service publishes."""

from typing import Any, Literal

Message = dict[str, Any]
Status = Literal["ok", "uncertain", "warmup", "motion", "missing"]
