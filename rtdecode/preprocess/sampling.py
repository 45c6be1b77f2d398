"""Reads chosen voxels of the reference out of a moved volume."""

import numpy as np

from rtdecode.arrays import Array, Floats, Ints
from rtdecode.preprocess.alignment import Alignment
from rtdecode.preprocess.compiled import (
    INDEX_TRIPLE,
    VOXEL_TYPES,
    as_voxels,
    helper,
    kernel,
    reads,
    writes,
)
from rtdecode.volumes.volume import Volume


class Sampler:
    """Interpolates volumes at `voxels`, which are flat C-order indices in the reference grid."""

    def __init__(self, reference: Volume, voxels: Ints) -> None:
        indices = np.unravel_index(np.asarray(voxels, np.intp), reference.data.shape)
        self._points = np.array(indices, np.float32)

    def sample(self, volume: Volume, alignment: Alignment) -> Floats:
        """Raw intensities, float32. Beyond the volume its edge is repeated; NaN counts as 0."""
        return interpolate(volume.data, alignment.to_volume, self._points)

    def coverage(self, volume: Volume, alignment: Alignment) -> float:
        """The share of the voxels that lie inside the volume."""
        return share_inside(volume.data.shape, alignment.to_volume, self._points)


def interpolate(data: Array, matrix: Floats, points: Floats) -> Floats:
    """Trilinear values of `data` at `matrix` (4 x 4) times `points` (3 x n, float32)."""
    values = np.empty(points.shape[1], np.float32)
    _trilinear.run(as_voxels(data), matrix, points, values)
    return values


def share_inside(shape: tuple[int, ...], matrix: Floats, points: Floats) -> float:
    """The share of `points` (3 x n, float32) that `matrix` takes into a voxel of the grid."""
    n_points = points.shape[1]
    return _count_inside.run(shape, matrix, points) / n_points if n_points else 1.0


@helper
def _coordinate(matrix: Floats, axis: int, points: Floats, p: int) -> float:
    value: float = (
        matrix[axis, 0] * points[0, p]
        + matrix[axis, 1] * points[1, p]
        + matrix[axis, 2] * points[2, p]
        + matrix[axis, 3]
    )
    return value


@helper
def _cell(position: float, size: int) -> tuple[np.uint64, np.uint64, float]:
    position = min(position, size - 1.0) if position > 0 else 0.0
    low = int(position)
    return np.uint64(low), np.uint64(min(low + 1, size - 1)), position - low


@helper
def _blend(low: float, high: float, fraction: float) -> float:
    a, b = np.float64(low), np.float64(high)
    start, end = a if abs(a) < np.inf else 0.0, b if abs(b) < np.inf else 0.0
    return start + fraction * (end - start)


@kernel(
    *[
        (reads(name, 3, "A"), reads("float64", 2, "A"), reads("float32", 2), writes("float32", 1))
        for name in VOXEL_TYPES
    ]
)
def _trilinear(data: Array, matrix: Floats, points: Floats, values: Floats) -> None:
    for p in range(len(values)):
        i0, i1, u = _cell(_coordinate(matrix, 0, points, p), data.shape[0])
        j0, j1, v = _cell(_coordinate(matrix, 1, points, p), data.shape[1])
        k0, k1, w = _cell(_coordinate(matrix, 2, points, p), data.shape[2])
        a = _blend(data[i0, j0, k0], data[i1, j0, k0], u)
        b = _blend(data[i0, j1, k0], data[i1, j1, k0], u)
        c = _blend(data[i0, j0, k1], data[i1, j0, k1], u)
        d = _blend(data[i0, j1, k1], data[i1, j1, k1], u)
        near, far = a + v * (b - a), c + v * (d - c)
        values[p] = near + w * (far - near)


@kernel((INDEX_TRIPLE, reads("float64", 2, "A"), reads("float32", 2)))
def _count_inside(shape: tuple[int, ...], matrix: Floats, points: Floats) -> int:
    count = 0
    for p in range(points.shape[1]):
        inside = True
        for axis in range(3):
            position = _coordinate(matrix, axis, points, p)
            inside &= (position >= -0.5) & (position <= shape[axis] - 0.5)
        count += inside
    return count
