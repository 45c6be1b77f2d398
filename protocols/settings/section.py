"""The base of every table in a protocol file."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Immutable settings in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
