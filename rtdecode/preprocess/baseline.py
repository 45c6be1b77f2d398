"""Follows each voxel's drifting baseline without swallowing the response.

A running mean takes part of every block for drift and subtracts it from the next. Here a
switching Kalman filter keeps one hypothesis for each state that the participant may be in (a
condition, or rest). Each explains the data by its own response and its own baseline, so a
mistake about the state is undone, baseline included, once the evidence turns.

The hypotheses live in the few dimensions that the conditions' patterns span. In all other
directions there is no response to protect, and a plain Kalman filter with the same gains serves.
"""

from dataclasses import dataclass

import numpy as np
from numba import types

from rtdecode.arrays import Floats
from rtdecode.compiled import helper, kernel, reads, writes

# Rows of a filter's state. A hypothesis has more: the response still to come, a row a volume.
_LEVEL, _SLOPE, _AR1, _RESPONSE = range(4)
SLOPE_MEMORY = 0.99
_LEAST_START_VARIANCE = 4.0
_JUMP_VARIANCE = 1e3

_VECTOR, _MATRIX, _HYPOTHESES = (writes("float64", ndim) for ndim in (1, 2, 3))
_BY_VOXEL = writes("float32", 2)


@dataclass(frozen=True)
class Noise:
    """Variances a volume, in the projected space: drift, its slope, AR(1) noise, white noise."""

    drift: float
    slope: float
    ar1: float
    ar1_coefficient: float
    white: float


@dataclass(frozen=True, eq=False)
class BaselineModel:
    """What the tracker learned from the localizer.

    `unmixing` (dimensions x features) projects a volume so that its noise is white, and
    `patterns` leads back: `unmixing @ patterns.T` is the identity. `state_means` (states x
    dimensions) is each state's full response, with rest last. `response` is the rise towards it
    in successive volumes, and `transitions` the probability of going from one state to another.
    """

    unmixing: Floats
    patterns: Floats
    state_means: Floats
    response: Floats
    transitions: Floats
    noise: Noise


class BaselineTracker:
    """Estimates the baseline of features that are centred on the localizer's mean.

    `projected` is the latest volume in the hypotheses' space, with its drift; None in a gap.
    """

    def __init__(self, model: BaselineModel) -> None:
        noise = model.noise
        self._unmixing = np.array(model.unmixing, np.float32, order="C")
        self._patterns = np.array(model.patterns, np.float32, order="C")
        self._transitions = np.array(model.transitions, float, order="C")
        self._responses = np.ascontiguousarray(
            model.response[:, None] * model.state_means[:, None, :], float
        )
        self._dynamics = np.array([[1, 1, 0], [0, SLOPE_MEMORY, 0], [0, 0, noise.ar1_coefficient]])
        self._variances = np.array(
            [
                noise.drift,
                noise.slope * (1 - SLOPE_MEMORY**2),
                noise.ar1 * (1 - noise.ar1_coefficient**2),
                noise.white,
            ]
        )
        self._noise = noise
        self.reset()

    def reset(self) -> None:
        """Start a new run: at rest, at the localizer's mean."""
        n_states, n_lags, n_dimensions = self._responses.shape
        self._hypotheses = np.zeros((n_states, _RESPONSE + n_lags, n_dimensions))
        self._weights = np.eye(n_states)[-1].copy()
        self._voxels = np.zeros((3, self._unmixing.shape[1]), np.float32)
        self._covariance = np.diag([0.0, self._noise.slope, self._noise.ar1])
        self._gains = np.zeros(3)
        self._started = False
        self.projected: Floats | None = None

    def step(
        self, features: Floats | None, *, jumped: bool = False, shift: float = 0.0
    ) -> Floats | None:
        """The baseline under this volume, or None for a gap.

        `jumped` says that the whole image has shifted since the last volume, as after a jerk.
        `shift` is the variance of a smaller shift, whose size is known.
        """
        if not self._started:
            if features is None:
                return None
            # The further the run starts from the localizer's mean, the less that mean counts.
            distance = np.square(self._unmixing @ features, dtype=float).mean()
            self._covariance[_LEVEL, _LEVEL] = max(_LEAST_START_VARIANCE, 4 * distance)
            self._voxels[_LEVEL] = features
            self._started = True
        if jumped or shift:
            self._covariance[_LEVEL, _LEVEL] += _JUMP_VARIANCE if jumped else shift
        variance = _forecast.run(
            self._hypotheses, self._weights, self._transitions, self._responses, self._voxels,
            self._covariance, self._dynamics, self._variances, features is not None, self._gains,
        )  # fmt: skip
        if features is None:
            self.projected = None
            return None
        baseline = np.empty(len(features), np.float32)
        self.projected = np.empty(len(self._unmixing))
        _observe.run(
            features, self._unmixing, self._patterns, self._hypotheses, self._weights,
            self._voxels, self._gains, variance, self.projected, baseline,
        )  # fmt: skip
        return baseline


@helper
def _switch(hypotheses: Floats, weights: Floats, transitions: Floats, responses: Floats) -> None:
    """Let a volume pass: each state's hypothesis becomes the mean of the ways of reaching it."""
    n_states, n_rows, n_dimensions = hypotheses.shape
    reached, mixed = np.zeros(n_states), np.zeros(hypotheses.shape)
    for new in range(n_states):
        for old in range(n_states):
            share = weights[old] * transitions[old, new]
            reached[new] += share
            for row in range(n_rows):
                for d in range(n_dimensions):
                    mixed[new, row, d] += share * hypotheses[old, row, d]
    for state in range(n_states):
        weights[state] = reached[state]
        for d in range(n_dimensions):
            for row in range(_RESPONSE):
                hypotheses[state, row, d] = mixed[state, row, d] / reached[state]
            for row in range(_RESPONSE, n_rows):
                earlier = mixed[state, row + 1, d] / reached[state] if row + 1 < n_rows else 0.0
                hypotheses[state, row, d] = earlier + responses[state, row - _RESPONSE, d]


@helper
def _advance(
    covariance: Floats, dynamics: Floats, variances: Floats, observed: bool, gains: Floats
) -> float:
    """One Kalman step of the covariance that all share. Returns the innovation's variance."""
    predicted = np.zeros((3, 3))
    for i in range(3):
        predicted[i, i] = variances[i]
        for j in range(3):
            for k in range(3):
                for m in range(3):
                    predicted[i, j] += dynamics[i, k] * covariance[k, m] * dynamics[j, m]
    variance: float = predicted[0, 0] + 2 * predicted[0, 2] + predicted[2, 2] + variances[3]
    for i in range(3):
        gains[i] = (predicted[i, _LEVEL] + predicted[i, _AR1]) / variance if observed else 0.0
    for i in range(3):
        for j in range(3):
            covariance[i, j] = predicted[i, j] - gains[i] * gains[j] * variance
    return variance


@helper
def _predict(state: Floats, dynamics: Floats) -> None:
    level, slope, ar1 = state[_LEVEL], state[_SLOPE], state[_AR1]
    slope_kept, ar1_kept = dynamics[_SLOPE, _SLOPE], dynamics[_AR1, _AR1]
    for i in range(len(level)):
        level[i] += slope[i]
        slope[i] *= slope_kept
        ar1[i] *= ar1_kept


@kernel(
    (
        *(_HYPOTHESES, _VECTOR, _MATRIX, _HYPOTHESES, _BY_VOXEL),
        *(_MATRIX, _MATRIX, _VECTOR, types.boolean, _VECTOR),
    )
)
def _forecast(
    hypotheses: Floats,
    weights: Floats,
    transitions: Floats,
    responses: Floats,
    voxels: Floats,
    covariance: Floats,
    dynamics: Floats,
    variances: Floats,
    observed: bool,
    gains: Floats,
) -> float:
    """Move every filter on by a volume. Returns the innovation's variance."""
    _switch(hypotheses, weights, transitions, responses)
    _predict(voxels, dynamics)
    for state in range(len(hypotheses)):
        _predict(hypotheses[state], dynamics)
    return _advance(covariance, dynamics, variances, observed, gains)


@helper
def _correct(state: Floats, observed: Floats, gains: Floats) -> float:
    """Move a filter's state towards what was observed. Returns the squared innovation."""
    squares = 0.0
    for i in range(len(observed)):
        innovation = observed[i] - state[_LEVEL, i] - state[_AR1, i]
        state[_LEVEL, i] += gains[_LEVEL] * innovation
        state[_SLOPE, i] += gains[_SLOPE] * innovation
        state[_AR1, i] += gains[_AR1] * innovation
        squares += innovation * innovation
    return squares


@helper
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel(
    (
        reads("float32", 1),
        _BY_VOXEL,
        _BY_VOXEL,
        _HYPOTHESES,
        _VECTOR,
        _BY_VOXEL,
        _VECTOR,
        types.float64,
        _VECTOR,
        writes("float32", 1),
    )
)
def _observe(
    features: Floats,
    unmixing: Floats,
    patterns: Floats,
    hypotheses: Floats,
    weights: Floats,
    voxels: Floats,
    gains: Floats,
    variance: float,
    projected: Floats,
    baseline: Floats,
) -> None:
    """Weigh the hypotheses against a volume, and write the baseline that they agree on."""
    n_states, _, n_dimensions = hypotheses.shape
    _correct(voxels, features, gains)
    unexplained = np.empty(n_dimensions)
    for d in range(n_dimensions):
        projected[d] = _dot(unmixing[d], features)
    best = -np.inf
    for state in range(n_states):
        for d in range(n_dimensions):
            unexplained[d] = projected[d] - hypotheses[state, _RESPONSE, d]
        misfit = _correct(hypotheses[state], unexplained, gains) / variance
        weights[state] = np.log(weights[state]) - 0.5 * misfit
        best = max(best, weights[state])
    total = 0.0
    for state in range(n_states):
        weights[state] = np.exp(weights[state] - best)
        total += weights[state]
    for state in range(n_states):
        weights[state] /= total
    for i in range(len(baseline)):
        baseline[i] = voxels[_LEVEL, i]
    for d in range(n_dimensions):
        swallowed = _dot(unmixing[d], voxels[_LEVEL])
        for state in range(n_states):
            swallowed -= weights[state] * hypotheses[state, _LEVEL, d]
        for i in range(len(baseline)):
            baseline[i] -= swallowed * patterns[d, i]
