"""Dataclasses of which one is made for every volume."""

from dataclasses import dataclass, field
from typing import TypeVar

from typing_extensions import dataclass_transform

T = TypeVar("T")


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def per_volume(cls: type[T]) -> type[T]:
    """Only the type checker holds it frozen. Doing so at run time makes it slow to build."""
    return dataclass(eq=False, slots=True)(cls)
