"""The base of every table in a protocol file."""

import os
from pathlib import Path, PureWindowsPath
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
)


class Section(BaseModel):
    """Immutable settings in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="wrap")
    @classmethod
    def _as_typed(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        """A choice may be typed in any case. `true` is not 1, though pydantic would take it."""
        try:
            value = validate(given)
        except ValidationError as error:
            if not isinstance(given, str) or error.errors()[0]["type"] != "literal_error":
                raise
            word = given.strip().lower()
            value = validate(int(word) if word.isdecimal() else word)
        if isinstance(given, bool) and not isinstance(value, bool):
            raise ValueError("it takes a number, not true or false")
        return value


def _from_protocol_folder(path: Path, info: ValidationInfo) -> Path:
    """The validation context is the protocol file's folder; with none, paths stay as given."""
    if not isinstance(info.context, Path):
        return path
    if os.name != "nt":
        if PureWindowsPath(path).drive:
            return path  # Another computer's path: whoever opens it reports it as written.
        path = Path(str(path).replace("\\", "/"))
    # Unlike Path.expanduser, this does not raise for a name such as "~backup".
    return info.context / os.path.expanduser(path)  # noqa: PTH111


FilePath = Annotated[Path, AfterValidator(_from_protocol_folder)]
"""A path that, in a protocol file, counts from that file's folder."""
