"""A volume, smoothed and thinned out to a few resolutions, in buffers that are reused."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from rtdecode.arrays import Array, Floats
from rtdecode.compiled import (
    VOXEL_TYPES,
    aligned_zeros,
    as_voxels,
    at,
    helper,
    kernel,
    reads,
    writes,
)
from rtdecode.preprocess.registration.grid import Grid

FINEST_SPACING_MM = 2.3  # Smaller voxels are halved: they cost time and add little accuracy.
COARSEST_SPACING_MM = 10.0
MIN_SMOOTHED = 10  # Smoothing along a shorter axis would mostly mix in what lies beyond it.
MIN_HALVED = 16
MIN_HALVED_AT_FINEST = 40

# Five symmetric taps, from the centre outwards.
_KEEP = (1.0, 0.0, 0.0)
_SMOOTH = (0.375, 0.25, 0.0625)
_HALVE = (0.28, 0.25, 0.11)

_Taps = tuple[Any, Any, Any]


@dataclass(frozen=True)
class Reduction:
    """One filtering pass: for each axis its taps, and the step between the samples kept."""

    taps: tuple[tuple[float, float, float], ...]
    steps: tuple[int, ...]


def plan_reductions(grid: Grid) -> list[Reduction]:
    """The passes that lead from a grid to its finest level, and on to ever coarser ones."""
    shape, spacing_mm = np.array(grid.shape), voxel_sizes(grid.affine)
    halved = (spacing_mm < FINEST_SPACING_MM) & (shape >= MIN_HALVED_AT_FINEST)
    plan: list[Reduction] = []
    while not plan or halved.any():
        taps = [
            _HALVE if halve else _SMOOTH if size >= MIN_SMOOTHED else _KEEP
            for halve, size in zip(halved, shape, strict=True)
        ]
        steps = 1 + halved
        plan.append(Reduction(tuple(taps), tuple(steps.tolist())))
        shape, spacing_mm = -(-shape // steps), spacing_mm * steps
        halved = (spacing_mm < COARSEST_SPACING_MM) & (shape >= MIN_HALVED)
    return plan


@dataclass(frozen=True, eq=False)
class Level:
    """One resolution. `image` has the reference's axis order.

    `margins` gives, for each axis, the depth in samples to which smoothing has spoiled the edge.
    """

    image: Floats
    world_to_image: Floats
    margins: Floats

    @cached_property
    def geometry(self) -> Floats:
        """The two together, as the solver takes them."""
        return np.column_stack([self.world_to_image[:3], self.margins])


class Pyramid:
    """The levels, finest first, of volumes that share a grid.

    Filtering follows a NIfTI file's memory order, and any other is copied to that first. Another
    order would round differently, and a replay from the record must give the same numbers.
    """

    def __init__(self, grid: Grid, plan: list[Reduction]) -> None:
        order, backwards = sorted(range(3), key=lambda i: -grid.axes[i]), grid.flipped
        reversed_axes = tuple(i for i in range(3) if backwards[i])
        self._passes: list[tuple[Array, ...]] = []
        self.levels: list[Level] = []
        shape, affine, margins = np.array(grid.shape), grid.affine, np.full(3, -1.0)
        for reduction in plan:
            steps = np.array(reduction.steps, np.int64)
            # Keep the same samples whichever way an axis runs in memory.
            firsts = np.where(backwards, (shape - 1) % steps, 0)
            rows = aligned_zeros((2, shape[order[1]] + 4, shape[order[2]]))
            shape, affine = -(-shape // steps), affine @ np.diag([*steps, 1])
            block = aligned_zeros(tuple(shape[order]))
            taps = np.array(reduction.taps, np.float32)[order]
            self._passes.append((taps, steps[order], firsts[order], rows.reshape(2, -1), block))
            image = np.flip(block.transpose(np.argsort(order)), reversed_axes)
            margins = np.where([t == _KEEP for t in reduction.taps], margins, 0.5)
            self.levels.append(Level(image, np.linalg.inv(affine), margins))

    def load(self, data: Array) -> None:
        """Fill the finest level from a volume. Voxels that are not finite count as 0."""
        _reduce.run(np.ascontiguousarray(as_voxels(data).T), *self._passes[0])

    def coarsen(self) -> None:
        """Fill the other levels, which few volumes need."""
        for finer, coarser in zip(self._passes, self._passes[1:], strict=False):
            _reduce.run(finer[-1], *coarser)


@helper
def _finite(voxel: float) -> np.float32:
    value = np.float32(voxel)
    return value if abs(value) < np.float32(1e30) else np.float32(0)


@helper
def _sum(one: float, other: float) -> np.float32:
    """Whole numbers need no check, and one conversion serves both."""
    if isinstance(one, np.float32):
        return _finite(one) + _finite(other)
    return np.float32(np.int32(np.int32(one) + np.int32(other)))


@helper
def _taps(row: Floats) -> _Taps:
    return row[0], row[1], row[2]


@helper
def _copy(row: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = row[i]


@helper
def _filter(samples: Floats, first: int, step: int, apart: int, taps: _Taps, out: Floats) -> None:
    """Filter every `step`th sample from `first` on, with the neighbours that lie so far `apart`."""
    for i in range(len(out)):
        middle = first + step * i
        near = at(samples, middle - apart) + at(samples, middle + apart)
        far = at(samples, middle - 2 * apart) + at(samples, middle + 2 * apart)
        out[i] = taps[0] * at(samples, middle) + taps[1] * near + taps[2] * far


@helper
def _filter_down(
    plane: Floats, width: int, taps: _Taps, step: int, first: int, out: Floats
) -> None:
    """Filter across the rows of a plane that has two spare ones at each end."""
    top, bottom = plane[2 * width :], plane[len(plane) - 3 * width :]
    for spare in range(2):
        _copy(top, plane[spare * width :][:width])
        _copy(bottom, bottom[(1 + spare) * width :][:width])
    run = len(out) if step == 1 else width
    for row in range(len(out) // run):
        _filter(top, (first + 2 * row) * width, 1, width, taps, out[row * run : (row + 1) * run])


@helper
def _filter_along(
    lines: Floats, width: int, taps: _Taps, step: int, first: int, out: Floats
) -> None:
    """Filter along the rows that start at `lines[2]`.

    One loop over all of them vectorises far better than one for each. It runs across their ends,
    which are therefore done again.
    """
    n_columns, last = (width + step - 1) // step, width - 1
    if step == 1:
        _filter(lines, 2, 1, 1, taps, out)
    else:
        run = n_columns if width % 2 else len(out)
        for row in range(len(out) // run):
            _filter(lines, 2 + first + row * width, 2, 1, taps, out[row * run : (row + 1) * run])
    centre, near, far = taps
    for column in range(n_columns):
        c = first + step * column
        if 2 <= c <= last - 2:
            continue
        a, b, d, e = max(c - 2, 0), max(c - 1, 0), min(c + 1, last), min(c + 2, last)
        for row in range(len(out) // n_columns):
            start = 2 + row * width
            out[np.uint64(row * n_columns + column)] = (
                centre * at(lines, start + c)
                + near * (at(lines, start + b) + at(lines, start + d))
                + far * (at(lines, start + a) + at(lines, start + e))
            )


_PASS = (
    reads("float32", 2),
    reads("int64", 1),
    reads("int64", 1),
    writes("float32", 2),
    writes("float32", 3),
)


@kernel(*[(reads(name, 3), *_PASS) for name in VOXEL_TYPES], allocates=False)
def _reduce(
    data: Array, taps: Floats, steps: Array, firsts: Array, rows: Floats, out: Floats
) -> None:
    """Filter and thin out a plane at a time, so that the work stays in the cache."""
    last, width, area = len(data) - 1, data.shape[2], data.shape[1] * data.shape[2]
    planes, results = data.reshape((len(data), area)), out.reshape((len(out), out.size // len(out)))
    plane, lines = rows[0][2 * width :], rows[1][2 : 2 + out.shape[1] * width]
    centre, near, far = taps[0, 0], taps[0, 1], taps[0, 2]
    for kept in range(len(out)):
        k = firsts[0] + kept * steps[0]
        a, b, c = planes[max(k - 2, 0)], planes[max(k - 1, 0)], planes[k]
        d, e = planes[min(k + 1, last)], planes[min(k + 2, last)]
        for i in range(area):
            plane[i] = centre * _sum(c[i], 0) + near * _sum(b[i], d[i]) + far * _sum(a[i], e[i])
        _filter_down(rows[0], width, _taps(taps[1]), steps[1], firsts[1], lines)
        _filter_along(rows[1], width, _taps(taps[2]), steps[2], firsts[2], results[kept])
