"""Rigid transforms, and the six numbers that describe one.

Motion is `(tx, ty, tz, rx, ry, rz)` in millimetres and radians on RAS world axes. It takes a point
p to `R (p - c) + c + t`, where `R = Rz Ry Rx` and c is the centre of the reference grid.
"""

import math
from collections.abc import Sequence

import numpy as np

from rtdecode.arrays import Floats

HEAD_RADIUS_MM = 50.0


def grid_centre(shape: Sequence[int], affine: Floats) -> Floats:
    """The world position of the middle of a grid."""
    centre: Floats = affine[:3, :3] @ ((np.array(shape) - 1) / 2) + affine[:3, 3]
    return centre


def to_matrix(motion: Sequence[float], centre: Floats) -> Floats:
    """The 4 x 4 world transform of `motion`."""
    (cx, cy, cz), (sx, sy, sz) = np.cos(motion[3:]), np.sin(motion[3:])
    matrix = np.eye(4)
    matrix[:3, :3] = [
        [cz * cy, cz * sy * sx - sz * cx, cz * sy * cx + sz * sx],
        [sz * cy, sz * sy * sx + cz * cx, sz * sy * cx - cz * sx],
        [-sy, cy * sx, cy * cx],
    ]
    matrix[:3, 3] = centre - matrix[:3, :3] @ centre + motion[:3]
    return matrix


def to_motion(matrix: Floats, centre: Floats) -> tuple[float, ...]:
    """The inverse of `to_matrix`, in plain floats, which are quicker than numpy at this size."""
    rows, point = matrix.tolist()[:3], centre.tolist()
    x, y, z = point
    return (
        *[a * x + b * y + c * z + t - p for (a, b, c, t), p in zip(rows, point, strict=True)],
        math.atan2(rows[2][1], rows[2][2]),
        math.atan2(0.0 - rows[2][0], math.hypot(rows[0][0], rows[1][0])),
        math.atan2(rows[1][0], rows[0][0]),
    )


def framewise_displacement(before: Sequence[float], after: Sequence[float]) -> float:
    """The sum of the six absolute changes, rotations as arcs on a 50 mm sphere (Power, 2012)."""
    changes = [abs(a - b) for a, b in zip(after, before, strict=True)]
    return sum(changes[:3]) + HEAD_RADIUS_MM * sum(changes[3:])
