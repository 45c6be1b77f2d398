"""A volume, smoothed and thinned out to a few resolutions, in buffers that are reused."""

from dataclasses import dataclass

import numpy as np

from rtdecode.arrays import Array, Floats
from rtdecode.preprocess.compiled import VOXEL_TYPES, as_voxels, helper, kernel, reads, writes
from rtdecode.preprocess.registration.grid import Grid, voxel_sizes_mm

FINEST_SPACING_MM = 2.3  # Smaller voxels are halved: they cost time and add little accuracy.
COARSEST_SPACING_MM = 10.0
MIN_SMOOTHED = 10  # Smoothing along a shorter axis would mostly mix in what lies beyond it.
MIN_HALVED = 16
MIN_HALVED_AT_FINEST = 40

# Five symmetric taps, from the centre outwards.
_KEEP = (1.0, 0.0, 0.0)
_SMOOTH = (0.46, 0.24, 0.03)
_HALVE = (0.32, 0.25, 0.09)


@dataclass(frozen=True)
class Reduction:
    """One filtering pass: for each axis its taps, and the step between the samples kept."""

    taps: tuple[tuple[float, float, float], ...]
    steps: tuple[int, ...]


def plan_reductions(grid: Grid) -> list[Reduction]:
    """The passes that lead from a grid to its finest level, and on to ever coarser ones."""
    shape, spacing_mm = np.array(grid.shape), voxel_sizes_mm(grid.affine)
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


class Pyramid:
    """The levels, finest first, of volumes that share a grid and a memory order.

    Filtering follows the memory order, whichever that is, so no volume is ever transposed.
    """

    def __init__(self, grid: Grid, strides: tuple[int, ...], plan: list[Reduction]) -> None:
        order = sorted(range(3), key=lambda i: -abs(strides[grid.axes[i]]))
        backwards = [grid.flipped[i] != (strides[grid.axes[i]] < 0) for i in range(3)]
        self._forwards = tuple(slice(None, None, -1 if s < 0 else 1) for s in strides)
        self._memory_axes = tuple(grid.axes[i] for i in order)
        self._passes: list[tuple[Array, ...]] = []
        self.levels: list[Level] = []
        shape, affine, margins = np.array(grid.shape), grid.affine, np.full(3, -1.0)
        for reduction in plan:
            steps = np.array(reduction.steps, np.int64)
            # Keep the same samples whichever way an axis runs in memory.
            firsts = np.where(backwards, (shape - 1) % steps, 0)
            rows = np.zeros((2, shape[order[1]] + 4, shape[order[2]]), np.float32)
            shape, affine = -(-shape // steps), affine @ np.diag([*steps, 1])
            block = np.zeros(shape[order], np.float32)
            taps = np.array(reduction.taps, np.float32)[order]
            self._passes.append((taps, steps[order], firsts[order], rows.reshape(2, -1), block))
            image = np.flip(block.transpose(np.argsort(order)), np.flatnonzero(backwards).tolist())
            margins = np.where([t == _KEEP for t in reduction.taps], margins, 0.5)
            self.levels.append(Level(image, np.linalg.inv(affine), margins))

    def load(self, data: Array) -> None:
        """Fill the finest level from a volume. Voxels that are not finite count as 0."""
        block = as_voxels(data[self._forwards].transpose(self._memory_axes))
        _reduce.run(np.ascontiguousarray(block), *self._passes[0])

    def coarsen(self) -> None:
        """Fill the other levels, which few volumes need."""
        for finer, coarser in zip(self._passes, self._passes[1:], strict=False):
            _reduce.run(finer[-1], *coarser)


@helper
def _finite(voxel: float) -> np.float32:
    value = np.float32(voxel)
    return value if abs(value) < np.float32(1e30) else np.float32(0)


@helper
def _filter_rows(rows: Floats, width: int, taps: Floats, out: Floats) -> None:
    """Filter across rows `width` apart; `rows` starts two rows before `out`."""
    a, b, c, d, e = rows, rows[width:], rows[2 * width :], rows[3 * width :], rows[4 * width :]
    centre, near, far = taps[0], taps[1], taps[2]
    for i in range(len(out)):
        out[i] = centre * c[i] + near * (b[i] + d[i]) + far * (a[i] + e[i])


@helper
def _filter_plane(
    rows: Floats, width: int, taps: Floats, steps: Array, firsts: Array, out: Floats
) -> None:
    """Filter the plane in `rows[0]`, which has two spare rows at each end, along both axes."""
    plane, lines = rows[0], rows[1]
    size, (n_rows, n_columns) = len(plane), out.shape
    for i in range(width):
        plane[i] = plane[width + i] = plane[2 * width + i]
        plane[size - 1 - i] = plane[size - 1 - width - i] = plane[size - 1 - 2 * width - i]
    # Long loops over the whole plane vectorise better than a short one for each row.
    if steps[1] == 1:
        _filter_rows(plane, width, taps[1], lines[2 : 2 + n_rows * width])
    else:
        for row in range(n_rows):
            start = (firsts[1] + row * steps[1]) * width
            _filter_rows(
                plane[start:], width, taps[1], lines[2 + row * width : 2 + (row + 1) * width]
            )
    _filter_rows(lines, 1, taps[2], plane[: n_rows * width])
    centre, near, far, last = taps[2, 0], taps[2, 1], taps[2, 2], width - 1
    for row in range(n_rows):
        line, filtered, target = lines[2 + row * width :], plane[row * width :], out[row]
        # The long loop ran across the ends of the rows, so those are done again.
        for i in (0, min(1, last), max(last - 1, 0), last):
            filtered[i] = (
                centre * line[i]
                + near * (line[max(i - 1, 0)] + line[min(i + 1, last)])
                + far * (line[max(i - 2, 0)] + line[min(i + 2, last)])
            )
        kept = filtered[firsts[2] :]
        if steps[2] == 1:
            for i in range(n_columns):
                target[i] = kept[i]
        else:
            for i in range(n_columns):
                target[i] = kept[2 * i]


_PASS = (
    reads("float32", 2),
    reads("int64", 1),
    reads("int64", 1),
    writes("float32", 2),
    writes("float32", 3),
)


@kernel(*[(reads(name, 3), *_PASS) for name in VOXEL_TYPES])
def _reduce(
    data: Array, taps: Floats, steps: Array, firsts: Array, rows: Floats, out: Floats
) -> None:
    """Filter and thin out a plane at a time, so that the work stays in the cache."""
    last, width, area = len(data) - 1, data.shape[2], data.shape[1] * data.shape[2]
    planes, plane = data.reshape((last + 1, area)), rows[0][2 * width :]
    centre, near, far = taps[0, 0], taps[0, 1], taps[0, 2]
    for kept in range(len(out)):
        k = firsts[0] + kept * steps[0]
        a, b, c = planes[max(k - 2, 0)], planes[max(k - 1, 0)], planes[k]
        d, e = planes[min(k + 1, last)], planes[min(k + 2, last)]
        for i in range(area):
            plane[i] = (
                centre * _finite(c[i])
                + near * (_finite(b[i]) + _finite(d[i]))
                + far * (_finite(a[i]) + _finite(e[i]))
            )
        _filter_plane(rows, width, taps, steps, firsts, out[kept])
