"""The kernel of rigid registration: robust, inverse-compositional Gauss-Newton.

It reads a table with a column for each point of the reference and these rows:

    0-2   position, mm
    3-5   half the second difference along each axis
    6-11  change of intensity with each of three shifts and three rotations
    12    intensity
    13-   further images that may be mixed in: blur, and intensity times a polynomial
"""

import math

import numba
import numpy as np

from rtdecode.arrays import Floats
from rtdecode.preprocess.compiled import helper, kernel, reads, writes

CURVATURE, DESIGN, INTENSITY = 3, 6, 12
N_RIGID = 6
LEVER_MM = 64.0  # Rotations are solved for as arcs of this radius, to be on a par with shifts.

# Rows of the scratch array, with a column a point.
N_SCRATCH = 8
_VALUE, _INSIDE, _MODEL, _RESIDUAL, _WEIGHT, _BLUR, _PRODUCT, _ONES = range(N_SCRATCH)

_OUTLIER_SCALES = 5.0  # The weight falls to a quarter at this many mean absolute residuals.
_FRESH_HESSIAN_MM = 0.1
_MAX_STEP_MM = 12.0
_MIN_POINTS = 12


@helper
def _dot(a: Floats, b: Floats) -> float:
    total = np.float32(0)
    for p in range(len(a)):
        total += a[p] * b[p]
    return np.float64(total)


@helper
def _multiply(a: Floats, b: Floats, out: Floats) -> None:
    for p in range(len(out)):
        out[p] = a[p] * b[p]


@helper
def _compose(a: Floats, b: Floats, out: Floats) -> None:
    for i in range(4):
        for j in range(4):
            out[i, j] = (
                a[i, 0] * b[0, j] + a[i, 1] * b[1, j] + a[i, 2] * b[2, j] + a[i, 3] * b[3, j]
            )


@helper
def _locate(
    table: Floats, axis: int, row: Floats, size: int, margin: float, cells: Floats, scratch: Floats
) -> None:
    """Find each point's cell and fraction along one axis, and fade the points near its ends."""
    x, y, z, curvature = table[0], table[1], table[2], table[CURVATURE + axis]
    low, fraction, inside, blur = cells[axis], cells[3 + axis], scratch[_INSIDE], scratch[_BLUR]
    a, b, c, d, last = row[0], row[1], row[2], row[3], size - 1.0
    for p in range(len(x)):
        position = a * x[p] + b * y[p] + c * z[p] + d
        position = position if position > -2.0 else -2.0
        position = position if position < last + 2 else last + 2
        cell = np.floor(min(max(position, 0.0), max(last - 1, 0.0)))
        low[p], fraction[p] = cell, position - cell
    zero, one, end, depth = np.float32(0), np.float32(1), np.float32(last), np.float32(margin)
    for p in range(len(x)):
        place = low[p] + fraction[p]
        inside[p] *= min(max(min(place, end - place) - depth, zero), one)
        fraction[p] = min(max(fraction[p], zero), one)
    for p in range(len(x)):
        # What linear interpolation adds to a parabola. Ignoring it would bias the estimate.
        blur[p] += fraction[p] * (one - fraction[p]) * curvature[p]


@helper
def _gather(image: Floats, cells: Floats, values: Floats) -> None:
    """Trilinear interpolation. Unsigned indices spare numba's test for negative ones."""
    di, dj, dk = (
        np.uint64(image.shape[0] > 1),
        np.uint64(image.shape[1] > 1),
        np.uint64(image.shape[2] > 1),
    )
    for p in range(len(values)):
        i, j, k = np.uint32(cells[0, p]), np.uint32(cells[1, p]), np.uint32(cells[2, p])
        u, v, w = cells[3, p], cells[4, p], cells[5, p]
        a, b, c, d = (
            image[i, j, k],
            image[i, j + dj, k],
            image[i, j, k + dk],
            image[i, j + dj, k + dk],
        )
        a += u * (image[i + di, j, k] - a)
        b += u * (image[i + di, j + dj, k] - b)
        c += u * (image[i + di, j, k + dk] - c)
        d += u * (image[i + di, j + dj, k + dk] - d)
        a += v * (b - a)
        c += v * (d - c)
        values[p] = a + w * (c - a)


@helper
def _compare(table: Floats, mixture: Floats, scratch: Floats) -> float:
    """Fill in the model and the residuals. Returns the scale that was divided out, or 0."""
    values, model, residuals = scratch[_VALUE], scratch[_MODEL], scratch[_RESIDUAL]
    blur, product = scratch[_BLUR], scratch[_PRODUCT]
    model[:] = 0
    for term in range(len(mixture)):
        row, amount = table[INTENSITY + term], np.float32(mixture[term])
        for p in range(len(model)):
            model[p] += amount * row[p]
    _multiply(scratch[_INSIDE], model, product)
    scale = _dot(product, values) / _dot(product, model)
    if not 1e-30 < scale < 1e30:
        return 0.0
    factor = np.float32(1 / scale)
    for p in range(len(model)):
        values[p] = values[p] * factor - blur[p]
        residuals[p] = values[p] - model[p]
    return scale


@helper
def _weigh(scratch: Floats, n_inside: float) -> None:
    """Geman-McClure weights, on a clipped mean of the residuals, which needs no sorting."""
    residuals, inside, weights = scratch[_RESIDUAL], scratch[_INSIDE], scratch[_WEIGHT]
    spread = 1e6
    for _ in range(4):
        total, limit = np.float32(0), np.float32(2.5 * spread)
        for p in range(len(weights)):
            total += inside[p] * min(abs(residuals[p]), limit)
        spread = max(total / n_inside, 1e-4)
    factor, one = np.float32(1 / (_OUTLIER_SCALES * spread)), np.float32(1)
    for p in range(len(weights)):
        excess = residuals[p] * factor
        root = one / (one + excess * excess)
        weights[p] = inside[p] * root * root


@helper
def _factorise(table: Floats, scratch: Floats, lower: Floats) -> None:
    """The Cholesky factor of the weighted normal matrix, damped where the image says little."""
    product = scratch[_PRODUCT]
    for i in range(len(lower)):
        _multiply(scratch[_WEIGHT], table[DESIGN + i], product)
        for j in range(i + 1):
            lower[i, j] = _dot(product, table[DESIGN + j])
    rigid_damping = 1e-4 * (lower[0, 0] + lower[1, 1] + lower[2, 2]) + 1e-9
    other_damping = 1e-5 * lower[N_RIGID, N_RIGID] + 1e-9
    for i in range(len(lower)):
        lower[i, i] += rigid_damping if i < N_RIGID else other_damping
        for j in range(i + 1):
            rest = lower[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(max(rest, 1e-9)) if i == j else rest / lower[j, j]


@helper
def _solve(table: Floats, scratch: Floats, lower: Floats, step: Floats) -> None:
    product = scratch[_PRODUCT]
    _multiply(scratch[_WEIGHT], scratch[_RESIDUAL], product)
    for i in range(len(step)):
        rest = _dot(product, table[DESIGN + i])
        for j in range(i):
            rest -= lower[i, j] * step[j]
        step[i] = rest / lower[i, i]
    for i in range(len(step) - 1, -1, -1):
        for j in range(i + 1, len(step)):
            step[i] -= lower[j, i] * step[j]
        step[i] /= lower[i, i]


@helper
def _move(pose: Floats, step: Floats, length_mm: float) -> None:
    """Compose the pose with the inverse of the step, whose rotation is taken as a quaternion."""
    back = -min(1.0, _MAX_STEP_MM / length_mm)
    half = back / (2 * LEVER_MM)
    x, y, z = half * step[3], half * step[4], half * step[5]
    s = 2 / (1 + x * x + y * y + z * z)
    for i in range(3):
        a, b, c = pose[i, 0], pose[i, 1], pose[i, 2]
        pose[i, 0] += s * (b * (x * y + z) + c * (x * z - y) - a * (y * y + z * z))
        pose[i, 1] += s * (a * (x * y - z) + c * (y * z + x) - b * (x * x + z * z))
        pose[i, 2] += s * (a * (x * z + y) + b * (y * z - x) - c * (x * x + y * y))
        pose[i, 3] += back * (a * step[0] + b * step[1] + c * step[2])


@helper
def _correlation(table: Floats, scratch: Floats, n_inside: float) -> float:
    """Between the reference and the volume, once the model's shading and blur are taken out."""
    inside, product, reference = scratch[_INSIDE], scratch[_PRODUCT], table[INTENSITY]
    values, model, flat = scratch[_VALUE], scratch[_MODEL], scratch[_RESIDUAL]
    for p in range(len(flat)):
        shading = model[p] / reference[p] if abs(reference[p]) > 0.1 else np.float32(1)
        flat[p] = values[p] / min(max(shading, np.float32(0.5)), np.float32(2))
    sum_a, sum_b = _dot(inside, reference), _dot(inside, flat)
    _multiply(inside, reference, product)
    aa = _dot(product, reference) - sum_a * sum_a / n_inside
    ab = _dot(product, flat) - sum_a * sum_b / n_inside
    _multiply(inside, flat, product)
    bb = _dot(product, flat) - sum_b * sum_b / n_inside
    return min(ab / math.sqrt(aa * bb), 1.0) if min(aa, bb) > 1e-5 * n_inside else 0.0


@kernel(
    (
        *(reads("float32", 2), writes("float32", 2), writes("float32", 2)),
        *(reads("float32", 3, "A"), reads("float64", 2), reads("float64", 1)),
        *(writes("float64", 2), writes("float64", 1), numba.int64, numba.float64),
    )
)
def descend(
    table: Floats,
    scratch: Floats,
    cells: Floats,
    image: Floats,
    world_to_image: Floats,
    margins: Floats,
    pose: Floats,
    mixture: Floats,
    max_steps: int,
    tolerance_mm: float,
) -> tuple[float, float, float]:
    """Improve `pose` (table positions to world) and `mixture` (of the rows from 12) in place.

    Returns the fit, the image's intensity over the table's, and the last step's length in mm.
    The first two are 0 if the image is blank or out of view.
    """
    n_terms = N_RIGID + len(mixture)
    matrix, lower, step = np.empty((4, 4)), np.empty((n_terms, n_terms)), np.empty((1, n_terms))[0]
    length_mm, scale, n_inside = math.inf, 0.0, 0.0
    for done in range(max(max_steps, 1)):
        _compose(world_to_image, pose, matrix)
        scratch[_INSIDE][:] = 1
        scratch[_BLUR][:] = 0
        for axis in range(3):
            _locate(table, axis, matrix[axis], image.shape[axis], margins[axis], cells, scratch)
        _gather(image, cells, scratch[_VALUE])
        n_inside = _dot(scratch[_INSIDE], scratch[_ONES])
        scale = _compare(table, mixture, scratch)
        if scale == 0 or n_inside < min(_MIN_POINTS, table.shape[1] / 4):
            return 0.0, 0.0, math.inf
        if done == max_steps:
            break
        _weigh(scratch, n_inside)
        if length_mm > _FRESH_HESSIAN_MM:
            _factorise(table, scratch, lower)
        _solve(table, scratch, lower, step)
        length_mm = math.sqrt(
            1e-30
            + step[0] ** 2
            + step[1] ** 2
            + step[2] ** 2
            + step[3] ** 2
            + step[4] ** 2
            + step[5] ** 2
        )
        _move(pose, step, length_mm)
        for term in range(len(mixture)):
            mixture[term] += step[N_RIGID + term]
        if length_mm < tolerance_mm:
            break
    product, reference = scratch[_PRODUCT], table[INTENSITY]
    _multiply(scratch[_INSIDE], reference, product)
    level = _dot(product, scratch[_VALUE]) / _dot(product, reference)
    if not level > 0:
        return 0.0, 0.0, math.inf
    for term in range(len(mixture)):
        mixture[term] /= level
    return _correlation(table, scratch, n_inside), scale * level, length_mm
