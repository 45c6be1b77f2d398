"""Numba kernels that compile once, for a fixed list of signatures, and never during a run."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
import numpy as np

from rtdecode.arrays import Array

P = ParamSpec("P")
R = TypeVar("R")

# What scanners write. Any other type is converted to float32 first.
VOXEL_TYPES = ("int16", "uint16", "float32")
_VOXEL_DTYPES = frozenset(np.dtype(name) for name in VOXEL_TYPES)
INDEX_TRIPLE: Any = numba.types.UniTuple(numba.types.intp, 3)

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def reads(dtype: str, ndim: int, layout: str = "C") -> Any:
    """The type of an argument that may be read-only. Layout "A" takes any strides."""
    return numba.types.Array(getattr(numba.types, dtype), ndim, layout, readonly=True)


def writes(dtype: str, ndim: int) -> Any:
    """The type of a C-contiguous argument that the kernel changes."""
    return numba.types.Array(getattr(numba.types, dtype), ndim, "C")


def as_voxels(data: Array) -> Array:
    """`data` in one of VOXEL_TYPES, with its memory order kept; not copied if it already is."""
    if data.dtype in _VOXEL_DTYPES and data.flags.aligned:
        return data
    with np.errstate(over="ignore"):
        return data.astype(np.float32)


class Kernel(Generic[P, R]):
    """A function that is compiled, or loaded from numba's cache, when first used."""

    def __init__(self, function: Callable[P, R], signatures: list[tuple[Any, ...]]) -> None:
        self._function = function
        self._signatures = signatures

    @cached_property
    def run(self) -> Callable[P, R]:
        """The machine code. Arguments of another type are a TypeError, not a new compilation."""
        jit: Any = numba.njit
        try:
            compiled = jit(self._signatures, cache=True, nogil=True, **_OPTIONS)(self._function)
        except (RuntimeError, OSError):  # Neither the package nor the user's cache is writable.
            compiled = jit(self._signatures, nogil=True, **_OPTIONS)(self._function)
        return cast(Callable[P, R], compiled)


def kernel(*signatures: tuple[Any, ...]) -> Callable[[Callable[P, R]], Kernel[P, R]]:
    """Declare a kernel by the types of its arguments."""
    return lambda function: Kernel(function, list(signatures))


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Declare a function for kernels to call. Numba's cache sees edits only in their own file."""
    jit: Any = numba.njit
    return cast(Callable[P, R], jit(no_cpython_wrapper=True, **_OPTIONS)(function))
