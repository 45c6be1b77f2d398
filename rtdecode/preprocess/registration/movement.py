"""From the solver's pose to the six motion parameters, as `rigid` defines them."""

import math

import numpy as np
from numba import types

from rtdecode.arrays import Floats
from rtdecode.compiled import helper, kernel, reads, writes
from rtdecode.preprocess.rigid import HEAD_RADIUS_MM


@helper
def _product(left: Floats, right: Floats) -> Floats:
    product = np.zeros((4, 4))
    for i in range(4):
        for j in range(4):
            for k in range(4):
                product[i, j] += left[i, k] * right[k, j]
    return product


@helper
def _to_motion(matrix: Floats, centre: Floats) -> tuple[float, ...]:
    """The inverse of `rigid.to_matrix`."""
    x, y, z = centre[0], centre[1], centre[2]
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3] - x,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3] - y,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3] - z,
        math.atan2(matrix[2, 1], matrix[2, 2]),
        math.atan2(0.0 - matrix[2, 0], math.hypot(matrix[0, 0], matrix[1, 0])),
        math.atan2(matrix[1, 0], matrix[0, 0]),
    )


@kernel(
    (
        *[reads("float64", 2, "A")] * 4,
        *(reads("float64", 1), types.UniTuple(types.float64, 6), writes("float64", 2)),
    )
)
def describe(
    pose: Floats,
    world_to_frame: Floats,
    world_to_volume: Floats,
    affine: Floats,
    centre: Floats,
    before: tuple[float, ...],
    to_volume: Floats,
) -> tuple[tuple[float, ...], float]:
    """The motion of `pose @ world_to_frame`, and its framewise displacement from `before`.

    That is the sum of the six absolute changes, with rotations as arcs on a 50 mm sphere (Power,
    2012). `to_volume` is filled in: from the indices of `affine` to the moved volume's.
    """
    movement = _product(pose, world_to_frame)
    moved = _product(_product(world_to_volume, movement), affine)
    for i in range(4):
        for j in range(4):
            to_volume[i, j] = moved[i, j]
    motion, fd_mm = _to_motion(movement, centre), 0.0
    for i in range(6):
        fd_mm += abs(motion[i] - before[i]) * (1.0 if i < 3 else HEAD_RADIUS_MM)
    return motion, fd_mm
