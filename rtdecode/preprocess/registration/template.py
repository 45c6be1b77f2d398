"""What registration needs of one level of the reference, worked out once."""

import itertools

import numpy as np

from rtdecode.arrays import Floats, Ints
from rtdecode.compiled import aligned_zeros
from rtdecode.per_volume import per_volume
from rtdecode.preprocess.registration import solver
from rtdecode.preprocess.registration.pyramid import Level

MIN_THROUGH_PLANE = 5  # Fewer slices cannot show motion across them.
POINTS_PER_SHADING_TERM = 100


@per_volume
class Estimate:
    """The solver's state, and how well it fits.

    `gain` is 0 if there was nothing to register. `step_mm` is how far the last step went.
    """

    state: Floats
    fit: float
    gain: float
    step_mm: float

    @property
    def pose(self) -> Floats:
        """From the reference's frame to the volume's world."""
        return self.state[:4, :4]


class Template:
    """The reference's strongest edges at one level, ready to be matched to a volume's.

    The frame is in millimetres along the grid's axes, from its centre.
    """

    def __init__(self, level: Level, frame_to_world: Floats, n_points: int, degree: int) -> None:
        image = np.array(level.image, np.float64)
        to_image = level.world_to_image @ frame_to_world
        slopes = np.array([_slope(image, axis) for axis in range(3)])
        gradients = np.einsum("ij,i...->j...", to_image[:3, :3], slopes)
        chosen = _strongest((gradients**2).sum(axis=0), level.margins, n_points)
        self._unit = float(np.sqrt(np.mean(image.flat[chosen] ** 2))) or 1.0
        indices = np.array(np.unravel_index(chosen, image.shape))
        points = np.linalg.solve(to_image[:3, :3], indices - to_image[:3, 3:])
        intensity = image.flat[chosen] / self._unit
        curvature = np.array([_curvature(image, a).flat[chosen] for a in range(3)]) / self._unit
        skew = np.array([_skew(image, a).flat[chosen] for a in range(3)]) / self._unit
        rigid = _jacobian(points, gradients.reshape(3, -1)[:, chosen] / self._unit, image.shape)
        if len(chosen) < 10 * POINTS_PER_SHADING_TERM:
            degree = min(degree, int(len(chosen) >= 4 * POINTS_PER_SHADING_TERM))
        shading = intensity * _polynomials(points, degree)
        rows = [indices, curvature, skew, rigid, intensity, curvature.sum(axis=0), shading]
        table = np.vstack(rows if degree else rows[:5])
        self._table = aligned_zeros(table.shape)
        self._table[:] = table
        self._scratch = aligned_zeros((solver.N_SCRATCH, len(chosen)))
        self._to_frame = np.linalg.inv(to_image)

    def register(self, level: Level, pose: Floats, max_steps: int, tolerance_mm: float) -> Estimate:
        """Descend from `pose`; with no steps, only measure the fit and gain there."""
        return self._descend(level, solver.new_state(self._table, pose), max_steps, tolerance_mm)

    def resume(self, level: Level, last: Estimate, max_steps: int, tolerance_mm: float) -> Estimate:
        """Descend from an earlier estimate of this template's, which is left as it is."""
        return self._descend(level, last.state.copy(), max_steps, tolerance_mm)

    def _descend(
        self, level: Level, state: Floats, max_steps: int, tolerance_mm: float
    ) -> Estimate:
        fit, intensity, step_mm = solver.descend.run(
            self._table,
            self._to_frame,
            level.image,
            level.geometry,
            state,
            self._scratch,
            max_steps,
            tolerance_mm,
        )
        return Estimate(state, fit, intensity / self._unit, step_mm)


def _shifted(image: Floats, axis: int, offset: int) -> Floats:
    return image.take(np.arange(image.shape[axis]) + offset, axis, mode="clip")


def _slope(image: Floats, axis: int) -> Floats:
    """Fourth-order differences: plain ones fall short on fine detail, and steps overshoot."""
    near = _shifted(image, axis, 1) - _shifted(image, axis, -1)
    far = _shifted(image, axis, 2) - _shifted(image, axis, -2)
    slope: Floats = (8 * near - far) / 12
    return slope if image.shape[axis] >= MIN_THROUGH_PLANE else np.zeros_like(image)


def _second_difference(image: Floats, axis: int) -> Floats:
    return _shifted(image, axis, 1) + _shifted(image, axis, -1) - 2 * image


def _curvature(image: Floats, axis: int) -> Floats:
    """Half the second derivative, with the mean effect of the fourth on linear interpolation."""
    second = _second_difference(image, axis)
    return second / 2 - _second_difference(second, axis) * (0.55 / 24)


def _skew(image: Floats, axis: int) -> Floats:
    """A sixth of the third derivative, to fourth order."""
    second = _second_difference(image, axis)
    second -= _second_difference(second, axis) / 4
    return (_shifted(second, axis, 1) - _shifted(second, axis, -1)) / 12


def _strongest(strength: Floats, margins: Floats, n_points: int) -> Ints:
    """Flat indices of the points to use, in the memory order of a scanner's volume."""
    indices: tuple[Ints, ...] = np.ix_(*[np.arange(size) for size in strength.shape])
    allowed = np.ones(strength.shape, bool)
    for index, size, margin in zip(indices, strength.shape, margins, strict=True):
        if margin > 0 or size >= MIN_THROUGH_PLANE:
            allowed &= (index > 0) & (index < size - 1)
    if allowed.sum() > 8 * n_points:  # Neighbours say much the same after smoothing.
        allowed &= sum(indices) % 2 == 0
    candidates = np.flatnonzero(allowed)
    ranked = candidates[np.argsort(-strength.flat[candidates], kind="stable")]
    chosen = ranked[: min(n_points, max(len(ranked) // 2, 200))]
    return chosen[np.lexsort(np.unravel_index(chosen, strength.shape))]


def _jacobian(points: Floats, gradients: Floats, shape: tuple[int, ...]) -> Floats:
    """Change of intensity with each shift and rotation; zero for those out of a thin slab."""
    rows = np.vstack([gradients, np.cross(points, gradients, axis=0) / solver.LEVER_MM])
    for axis in range(3):
        if shape[axis] < MIN_THROUGH_PLANE:
            rows[[axis, 3 + (axis + 1) % 3, 3 + (axis + 2) % 3]] = 0
    return rows


def _polynomials(points: Floats, degree: int) -> Floats:
    """Each product of 1 to `degree` coordinates, a row each."""
    scaled = (points - points.mean(axis=1, keepdims=True)) / solver.LEVER_MM
    products = [
        scaled[list(axes)].prod(axis=0)
        for order in range(1, degree + 1)
        for axes in itertools.combinations_with_replacement(range(3), order)
    ]
    return np.reshape(products, (len(products), points.shape[1]))
