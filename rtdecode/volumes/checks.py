"""What every format's header must satisfy before its voxels are read."""

import math
from collections.abc import Sequence

import numpy as np

from protocols.limits import MAX_TR_S, MAX_VOXELS, MIN_TR_S
from rtdecode.arrays import Floats
from rtdecode.volumes.errors import Skipped


def check_shape(shape: Sequence[int]) -> None:
    """Refuse a grid that is empty or past the limit."""
    size = " x ".join(map(str, shape))
    if min(shape) < 1:
        raise Skipped(f"its header gives an impossible size, {size}")
    if math.prod(shape) > MAX_VOXELS:
        raise Skipped(f"its volumes are {size}, past the limit of {MAX_VOXELS:,} voxels")


def checked_affine(affine: Floats) -> Floats:
    """A read-only copy, which volumes can share, of an affine that spans three dimensions."""
    affine = np.array(affine, np.float64)
    if not (np.abs(affine) < 1e6).all() or abs(np.linalg.det(affine[:3, :3])) < 1e-9:
        raise Skipped("its header gives no usable voxel size and orientation")
    affine.flags.writeable = False
    return affine


def plausible_tr(tr_s: float | None) -> float | None:
    """The TR without the rounding noise of its header, or None if no fMRI run has such a TR."""
    return round(tr_s, 5) if tr_s is not None and MIN_TR_S <= tr_s <= MAX_TR_S else None


def plausible_slice_times(
    times_s: Sequence[float] | None, n_slices: int, tr_s: float | None
) -> tuple[float, ...] | None:
    """Times from the first slice acquired, or None unless they differ and fit within one TR."""
    if not times_s or len(times_s) != n_slices or not math.isfinite(sum(times_s)):
        return None
    first = min(times_s)
    if not 0 < max(times_s) - first < (tr_s or MAX_TR_S):
        return None
    return tuple([int((time - first) * 1e5 + 0.5) / 1e5 for time in times_s])
