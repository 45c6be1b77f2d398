"""Rigid transforms, and the six numbers that describe one.

Motion is `(tx, ty, tz, rx, ry, rz)` in millimetres and radians on RAS world axes. It takes a point
p to `R (p - c) + c + t`, where `R = Rz Ry Rx` and c is the centre of the reference grid.
"""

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
