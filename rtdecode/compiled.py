"""Numba kernels that compile once, for a fixed list of signatures, and never during a run."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, Literal, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba import extending
from numba.core import cgutils

from rtdecode.arrays import Array
from rtdecode.compiled_cache import use_cache

P = ParamSpec("P")
R = TypeVar("R")

# What scanners write. Any other type is converted to float32 first.
VOXEL_TYPES = ("int16", "uint16", "float32")
_VOXEL_DTYPES = frozenset(np.dtype(name) for name in VOXEL_TYPES)
BATCH = 256  # Points at a time, so that what is known of them stays in the fastest cache.
_CACHE_LINE = 64
INDEX_TRIPLE: Any = numba.types.UniTuple(numba.types.intp, 3)

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# Without reference counts a slice of an array is free, but nothing can be allocated.
_BARE: dict[str, Any] = {**_OPTIONS, "_nrt": False}


def reads(dtype: str, ndim: int, layout: Literal["C", "A"] = "C") -> Any:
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


def cached_jit(*signatures: Any, **options: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`numba.njit` without the GIL, and with numba's cache if there is anywhere to write it."""

    def compile(function: Callable[P, R]) -> Any:
        jit: Any = numba.njit
        dispatcher = jit(nogil=True, **options)(function)
        if dispatcher is function:  # NUMBA_DISABLE_JIT is set.
            return function
        use_cache(dispatcher)
        for signature in signatures:
            dispatcher.compile(signature)
        if signatures:
            dispatcher.disable_compile()
        return dispatcher

    return compile


class Kernel(Generic[P, R]):
    """A function that is compiled, or loaded from numba's cache, when first used."""

    def __init__(
        self, function: Callable[P, R], signatures: list[tuple[Any, ...]], options: dict[str, Any]
    ) -> None:
        self._options = options
        self._function = function
        self._signatures = signatures

    @cached_property
    def run(self) -> Callable[P, R]:
        """The machine code. Arguments of another type are a TypeError, not a new compilation."""
        return cached_jit(*self._signatures, **self._options)(self._function)


def kernel(
    *signatures: tuple[Any, ...], allocates: bool = True, exact: bool = False
) -> Callable[[Callable[P, R]], Kernel[P, R]]:
    """Declare a kernel by the types of its arguments. One that never allocates is quicker.

    An `exact` one does its arithmetic in the order written, and so rounds as numpy would.
    """
    options = (_OPTIONS if allocates else _BARE) | ({"fastmath": False} if exact else {})
    return lambda function: Kernel(function, list(signatures), options)


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Declare a function for kernels to call. Numba's cache sees edits only in their own file.

    It is always inlined, so that loops around it vectorise. A call would also reach other machine
    code, which rounds differently, in the process that compiles it than in those that load it.
    """
    jit: Any = numba.njit
    options = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(Callable[P, R], jit(**options)(function))


@helper
def clip(value: Any, low: Any, high: Any) -> Any:
    """NaN becomes `low`. Unlike `min` and `max`, each line is one instruction."""
    value = value if value > low else low
    return value if value < high else high


def _load(_typing_context: Any, array: Any, offset: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        start = context.make_array(array)(context, builder, arguments[0]).data
        return builder.load(builder.gep(start, [arguments[1]], inbounds=True))

    return array.dtype(array, numba.types.intp), generate


def _allocate(_typing_context: Any, dtype: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, _arguments: Any) -> Any:
        item = context.get_data_type(dtype.dtype)
        memory = cgutils.alloca_once(builder, item, size=BATCH)
        memory.align = _CACHE_LINE
        size = context.get_constant(numba.types.intp, context.get_abi_sizeof(item))
        shape = [context.get_constant(numba.types.intp, BATCH)]
        array = context.make_array(signature.return_type)(context, builder)
        context.populate_array(
            array, data=memory, shape=shape, strides=[size], itemsize=size, meminfo=None
        )
        return array._getvalue()

    return numba.types.Array(dtype.dtype, 1, "C")(dtype), generate


_intrinsic: Any = extending.intrinsic

# `at(array, offset)`, in a kernel, is the element that lies so many elements from the array's first
# in memory. It is not checked. Indexing a strided array would cost three multiplications.
at: Callable[[Array, int], float] = _intrinsic(_load)

# `batch(dtype)`, in a kernel, is room for BATCH numbers until the function returns. The compiler
# knows that it overlaps no other array, so even a loop that fills it through `at` vectorises.
batch: Callable[[Any], Array] = _intrinsic(_allocate)


@helper
def steps(array: Array) -> tuple[int, int, int]:
    """The offset for `at` from one element to the next along each axis; 0 if there is no next."""
    size, (n_i, n_j, n_k), (i, j, k) = array.itemsize, array.shape, array.strides
    return i // size * (n_i > 1), j // size * (n_j > 1), k // size * (n_k > 1)


def aligned_zeros(shape: tuple[int, ...], dtype: str = "float32") -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(n_bytes + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + n_bytes].view(dtype).reshape(shape)
