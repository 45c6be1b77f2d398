"""The kernel of rigid registration: robust, inverse-compositional Gauss-Newton.

It reads a table with a column for each point of the reference and these rows:

    0-2   its indices in the reference's image
    3-5   what linear interpolation along each axis adds, per f (1 - f) at a fraction f
    6-8   the same, per f (1 - f) (1 - 2 f)
    9-14  change of intensity with each of three shifts and three rotations
    15    intensity
    16-   further images that may be mixed in: blur, and intensity times a polynomial
"""

import math
from typing import Any

import numba
import numpy as np

from rtdecode.arrays import Floats
from rtdecode.compiled import BATCH, at, batch, clip, helper, kernel, reads, steps, writes

DESIGN, INTENSITY = 9, 15
N_RIGID = 6
LEVER_MM = 64.0  # Rotations are solved for as arcs of this radius, to be on a par with shifts.

# Rows of the scratch array, which has a column a point. A row serves again once it is used up.
_VALUE, _INSIDE, _MODEL, _BLUR = range(4)
_RESIDUAL, _WEIGHT = _MODEL, _BLUR
N_SCRATCH = 4

# Rows of the state array: the pose (4), the mixture, the step, each point's shift in the image (3),
# and the factor of the normal matrix, which serves from volume to volume while the head is quiet.
MIXTURE, _STEP, _SHIFT, _FACTOR = 4, 5, 6, 9

# The weight falls to a quarter at this many mean absolute residuals. A tighter limit also rejects
# the strongest edges, which show a movement first, and the estimate then clings to its start.
_OUTLIER_SCALES = 8.0
_STALE_FACTOR_MM = 0.5
_STALE_FACTOR_STEPS = 4
_MAX_STEP_MM = 12.0
_MIN_IN_VIEW = 0.08  # A share of the points; fewer might fit by chance.

_Axis = tuple[Any, Any, Any, Any, Any, Any]  # A row of the shift, the last index, and the margin.


@helper
def _dot(a: Floats, b: Floats) -> float:
    total = np.float32(0)
    for p in range(len(a)):
        total += a[p] * b[p]
    return np.float64(total)


@helper
def _weighted_dot(weights: Floats, a: Floats, b: Floats) -> float:
    total = np.float32(0)
    for p in range(len(a)):
        total += weights[p] * a[p] * b[p]
    return np.float64(total)


@helper
def _axis(image: Floats, geometry: Floats, state: Floats, axis: int) -> _Axis:
    shift, single = state[_SHIFT + axis], np.float32
    last, margin = single(image.shape[axis] - 1), single(geometry[axis, 4])
    return single(shift[0]), single(shift[1]), single(shift[2]), single(shift[3]), last, margin


@helper
def _locate(index: Any, point: tuple[Any, Any, Any], axis: _Axis) -> tuple[Any, Any, Any]:
    """A point's cell and fraction along one axis, and its weight, which fades near the ends.

    The shift is small, so single precision loses less of it than it would of the position.
    """
    a, b, c, d, last, margin = axis
    zero, one = np.float32(0), np.float32(1)
    shift = a * point[0] + b * point[1] + c * point[2] + d
    position = index + shift
    cell = np.floor(clip(position, zero, max(last - one, zero)))
    # The whole number keeps the compiler from adding in another order.
    fraction = clip(shift + np.float32(np.int32(index - cell)), zero, min(last, one))
    depth = position if position < last - position else last - position
    return np.int32(cell), fraction, clip(depth - margin, zero, one)


@helper
def _blur(fraction: Any, curvature: Any, skew: Any) -> Any:
    """The error of linear interpolation, as the reference predicts it. It would bias the pose."""
    ahead = np.float32(1) - fraction
    return fraction * ahead * (curvature + (ahead - fraction) * skew)


@helper
def _interpolate(
    table: Floats, image: Floats, geometry: Floats, state: Floats, scratch: Floats
) -> float:
    """Fill in the points' values, blur and being inside. Returns how many are inside."""
    first, second = _axis(image, geometry, state, 0), _axis(image, geometry, state, 1)
    third, (di, dj, dk) = _axis(image, geometry, state, 2), steps(image)
    u, v, w, found = batch(np.float32), batch(np.float32), batch(np.float32), batch(np.float32)
    offsets, n_inside = batch(np.int32), np.float32(0)
    for start in range(0, table.shape[1], BATCH):
        x, y, z = table[0][start:], table[1][start:], table[2][start:]
        inside, n_points = scratch[_INSIDE][start:], min(BATCH, len(x))
        for p in range(n_points):
            point = x[p], y[p], z[p]
            i, u[p], weight_i = _locate(x[p], point, first)
            j, v[p], weight_j = _locate(y[p], point, second)
            k, w[p], weight_k = _locate(z[p], point, third)
            offsets[p] = i * np.int32(di) + j * np.int32(dj) + k * np.int32(dk)
            inside[p] = weight_i * weight_j * weight_k
            n_inside += inside[p]
        for p in range(n_points):
            near, far = offsets[p], offsets[p] + dk
            a, b, c, d = at(image, near), at(image, near + dj), at(image, far), at(image, far + dj)
            a += u[p] * (at(image, near + di) - a)
            b += u[p] * (at(image, near + dj + di) - b)
            c += u[p] * (at(image, far + di) - c)
            d += u[p] * (at(image, far + dj + di) - d)
            a += v[p] * (b - a)
            c += v[p] * (d - c)
            found[p] = a + w[p] * (c - a)
        values, blur = scratch[_VALUE][start:], scratch[_BLUR][start:]
        cu, cv, cw = table[3][start:], table[4][start:], table[5][start:]
        su, sv, sw = table[6][start:], table[7][start:], table[8][start:]
        for p in range(n_points):
            values[p] = found[p]
            blur[p] = (
                _blur(u[p], cu[p], su[p]) + _blur(v[p], cv[p], sv[p]) + _blur(w[p], cw[p], sw[p])
            )
    return np.float64(n_inside)


@helper
def _compare(table: Floats, mixture: Floats, scale: float, scratch: Floats) -> float:
    """Fill in the residuals. Returns the scale that was divided out, or 0.

    A scale of 0 is fitted here, but only that once: it is not robust, as the mixture is.
    """
    values, inside, blur = scratch[_VALUE], scratch[_INSIDE], scratch[_BLUR]
    model, residuals = scratch[_MODEL], scratch[_RESIDUAL]
    for p in range(len(model)):
        model[p] = 0
    for term in range(len(mixture)):
        row, amount = table[INTENSITY + term], np.float32(mixture[term])
        for p in range(len(model)):
            model[p] += amount * row[p]
    if scale == 0:
        scale = _weighted_dot(inside, model, values) / _weighted_dot(inside, model, model)
    if not 1e-30 < scale < 1e30:
        return 0.0
    factor = np.float32(1 / scale)
    for p in range(len(model)):
        values[p] = values[p] * factor - blur[p]
        residuals[p] = values[p] - residuals[p]
    return scale


@helper
def _weigh(scratch: Floats, n_inside: float) -> None:
    """Geman-McClure weights, on a clipped mean of the residuals, which needs no sorting."""
    residuals, inside, weights = scratch[_RESIDUAL], scratch[_INSIDE], scratch[_WEIGHT]
    spread = 1e6
    for _ in range(4):
        total, limit = np.float32(0), np.float32(2.5 * spread)
        for p in range(len(weights)):
            size = abs(residuals[p])
            total += inside[p] * (size if size < limit else limit)
        spread = max(float(total) / n_inside, 1e-4)
    factor, one = np.float32(1 / (_OUTLIER_SCALES * spread)), np.float32(1)
    for p in range(len(weights)):
        excess = residuals[p] * factor
        root = one / (one + excess * excess)
        weights[p] = inside[p] * root * root


@helper
def _factorise(table: Floats, scratch: Floats, lower: Floats) -> None:
    """The Cholesky factor of the weighted normal matrix, damped where the image says little."""
    for i in range(len(lower)):
        for j in range(i + 1):
            lower[i, j] = _weighted_dot(scratch[_WEIGHT], table[DESIGN + i], table[DESIGN + j])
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
    residuals, weights = scratch[_RESIDUAL], scratch[_WEIGHT]
    for p in range(len(residuals)):
        residuals[p] *= weights[p]
    for i in range(len(step)):
        rest = _dot(residuals, table[DESIGN + i])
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
    inside, reference, values = scratch[_INSIDE], table[INTENSITY], scratch[_VALUE]
    sum_a, sum_b = _dot(inside, reference), _dot(inside, values)
    aa = _weighted_dot(inside, reference, reference) - sum_a * sum_a / n_inside
    ab = _weighted_dot(inside, reference, values) - sum_a * sum_b / n_inside
    bb = _weighted_dot(inside, values, values) - sum_b * sum_b / n_inside
    return min(ab / math.sqrt(aa * bb), 1.0) if min(aa, bb) > 1e-5 * n_inside else 0.0


@helper
def _place(to_frame: Floats, geometry: Floats, state: Floats) -> None:
    """From a point's indices to how far the pose moves it, in samples of the image."""
    for axis in range(3):
        for j in range(4):
            total = -1.0 if j == axis else 0.0
            for k in range(4):
                for m in range(4):
                    total += geometry[axis, k] * state[k, m] * to_frame[m, j]
            state[_SHIFT + axis, j] = total


@helper
def _improve(table: Floats, scratch: Floats, state: Floats, refactorise: bool) -> float:
    """Take one step, and return its length in mm."""
    step, lower = state[_STEP], state[_FACTOR:]
    if refactorise or lower[0, 0] == 0:
        _factorise(table, scratch, lower)
    _solve(table, scratch, lower, step)
    squares = 1e-30
    for term in range(N_RIGID):
        squares += step[term] * step[term]
    for term in range(len(step) - N_RIGID):
        state[MIXTURE, term] += step[N_RIGID + term]
    _move(state, step, math.sqrt(squares))
    return math.sqrt(squares)


def new_state(table: Floats, pose: Floats) -> Floats:
    """The state from which `descend` starts at `pose`, with no shading."""
    n_terms = len(table) - DESIGN
    state = np.zeros((_FACTOR + n_terms, n_terms))
    state[:4, :4], state[MIXTURE, 0] = pose, 1
    return state


@kernel(
    (
        *(reads("float32", 2), reads("float64", 2), reads("float32", 3, "A"), reads("float64", 2)),
        *(writes("float64", 2), writes("float32", 2), numba.int64, numba.float64),
    ),
    allocates=False,
)
def descend(
    table: Floats,
    to_frame: Floats,
    image: Floats,
    geometry: Floats,
    state: Floats,
    scratch: Floats,
    max_steps: int,
    tolerance_mm: float,
) -> tuple[float, float, float]:
    """Improve `state` in place. `geometry` has a row an axis: world to index, then the margin.

    `to_frame` takes the table's indices to the millimetres that the pose starts from.

    Returns the fit, the image's intensity over the table's, and the last step's length in mm.
    The first two are 0 if the image is blank or out of view.
    """
    mixture = state[MIXTURE][: len(table) - INTENSITY]
    length_mm = scale = n_inside = 0.0
    for done in range(max(max_steps, 1)):
        _place(to_frame, geometry, state)
        n_inside = _interpolate(table, image, geometry, state, scratch)
        scale = _compare(table, mixture, scale, scratch)
        if scale == 0 or n_inside < _MIN_IN_VIEW * table.shape[1]:
            return 0.0, 0.0, math.inf
        _weigh(scratch, n_inside)
        if done == max_steps:
            break
        stale = (
            length_mm > _STALE_FACTOR_MM or done % _STALE_FACTOR_STEPS == _STALE_FACTOR_STEPS - 1
        )
        length_mm = _improve(table, scratch, state, stale)
        if length_mm < tolerance_mm:
            break
    weights, reference = scratch[_WEIGHT], table[INTENSITY]
    level = _weighted_dot(weights, reference, scratch[_VALUE])
    level /= _weighted_dot(weights, reference, reference)
    if not level > 0:
        return 0.0, 0.0, math.inf
    for term in range(len(mixture)):
        mixture[term] /= level
    return _correlation(table, scratch, n_inside), scale * level, length_mm
