"""Reads chosen voxels of the reference out of a moved volume."""

from typing import Any

import numba
import numpy as np

from rtdecode.arrays import Array, Floats, Ints
from rtdecode.compiled import (
    BATCH,
    INDEX_TRIPLE,
    VOXEL_TYPES,
    as_voxels,
    at,
    batch,
    clip,
    helper,
    kernel,
    reads,
    steps,
    writes,
)
from rtdecode.preprocess.alignment import Alignment
from rtdecode.volumes.volume import Volume

_Axis = tuple[float, float, float, float, float]  # A row of the matrix, and the last index.


class Sampler:
    """Interpolates volumes at `voxels`, which are flat C-order indices in the reference grid."""

    def __init__(self, reference: Volume, voxels: Ints) -> None:
        indices = np.array(np.unravel_index(np.asarray(voxels, np.intp), reference.data.shape))
        # Visit the voxels in the order in which scanners store them, for the cache's sake.
        self._places = np.lexsort(indices)
        self._points = np.ascontiguousarray(indices[:, self._places], np.float32)

    def sample(self, volume: Volume, alignment: Alignment, factor: float = 1.0) -> Floats:
        """Intensities times `factor`, float32. Beyond the volume its edge repeats; NaN is 0."""
        return interpolate(volume.data, alignment.to_volume, self._points, self._places, factor)

    def coverage(self, volume: Volume, alignment: Alignment) -> float:
        """The share of the voxels that lie inside the volume."""
        return share_inside(volume.data.shape, alignment.to_volume, self._points)


def interpolate(
    data: Array, matrix: Floats, points: Floats, places: Ints | None = None, factor: float = 1.0
) -> Floats:
    """Trilinear values of `data` at `matrix` (4 x 4) times `points` (3 x n, float32).

    `places` says where in the result each point's value goes.
    """
    if data.size == 0:
        raise ValueError("an empty volume cannot be sampled")
    values = np.empty(points.shape[1], np.float32)
    places = np.arange(len(values)) if places is None else places
    _trilinear.run(as_voxels(data), matrix, points, places, factor, values)
    return values


def share_inside(shape: tuple[int, ...], matrix: Floats, points: Floats) -> float:
    """The share of `points` (3 x n, float32) that `matrix` takes into a voxel of the grid."""
    n_points = points.shape[1]
    return _count_inside.run(shape, matrix, points) / n_points if n_points else 1.0


@helper
def _axis(data: Array, matrix: Floats, axis: int) -> _Axis:
    row = matrix[axis]
    return row[0], row[1], row[2], row[3], data.shape[axis] - 1.0


@helper
def _locate(x: float, y: float, z: float, axis: _Axis) -> tuple[float, float]:
    """A point's cell and fraction along one axis."""
    a, b, c, d, last = axis
    position = clip(a * x + b * y + c * z + d, 0.0, last)
    last_cell = max(last - 1, 0.0)
    cell = np.floor(position if position < last_cell else last_cell)
    return cell, position - cell


@helper
def _edge(data: Array, offset: int, step: int, fraction: float) -> Any:
    low, high = np.float64(at(data, offset)), np.float64(at(data, offset + step))
    start, end = low if abs(low) < np.inf else 0.0, high if abs(high) < np.inf else 0.0
    return start + fraction * (end - start)


@kernel(
    *[
        (
            *(reads(name, 3, "A"), reads("float64", 2, "A"), reads("float32", 2), reads("intp", 1)),
            *(numba.float32, writes("float32", 1)),
        )
        for name in VOXEL_TYPES
    ],
    allocates=False,
)
def _trilinear(
    data: Array, matrix: Floats, points: Floats, places: Ints, factor: float, values: Floats
) -> None:
    """In double precision, so that the result does not depend on the order of the axes."""
    first, second, third = _axis(data, matrix, 0), _axis(data, matrix, 1), _axis(data, matrix, 2)
    di, dj, dk = steps(data)
    u, v, w = batch(np.float64), batch(np.float64), batch(np.float64)
    offsets, found = batch(np.float64), batch(np.float32)
    for start in range(0, len(values), BATCH):
        x, y, z, targets = points[0][start:], points[1][start:], points[2][start:], places[start:]
        n_points = min(BATCH, len(x))
        for p in range(n_points):
            i, u[p] = _locate(x[p], y[p], z[p], first)
            j, v[p] = _locate(x[p], y[p], z[p], second)
            k, w[p] = _locate(x[p], y[p], z[p], third)
            offsets[p] = i * di + j * dj + k * dk
        for p in range(n_points):
            offset = int(offsets[p])
            a, b = _edge(data, offset, di, u[p]), _edge(data, offset + dj, di, u[p])
            c, d = _edge(data, offset + dk, di, u[p]), _edge(data, offset + dk + dj, di, u[p])
            near, far = a + v[p] * (b - a), c + v[p] * (d - c)
            found[p] = near + w[p] * (far - near)
        for p in range(n_points):
            values[np.uint64(targets[p])] = found[p] * factor


@kernel((INDEX_TRIPLE, reads("float64", 2, "A"), reads("float32", 2)), allocates=False)
def _count_inside(shape: tuple[int, ...], matrix: Floats, points: Floats) -> int:
    count = 0
    for p in range(points.shape[1]):
        x, y, z, inside = points[0, p], points[1, p], points[2, p], True
        for axis in range(3):
            position = (
                matrix[axis, 0] * x + matrix[axis, 1] * y + matrix[axis, 2] * z + matrix[axis, 3]
            )
            inside &= (position >= -0.5) & (position <= shape[axis] - 0.5)
        count += inside
    return count
