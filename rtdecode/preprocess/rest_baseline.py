"""A baseline that rest pins down, under activity of any size.

The tracker in `baseline.py` pulls a response towards the nearest localizer state, which suits
classification and distorts size. This Kalman filter is linear in the data. Its state holds the
drift, the slow noise and the recent activity, a value per volume. Activity is free in blocks, and
0 once its moment is known to be rest. All dimensions share one covariance.
"""

import math

import numpy as np
from numba import types

from rtdecode.arrays import Floats
from rtdecode.compiled import helper, kernel, reads, writes
from rtdecode.preprocess.baseline import SLOPE_MEMORY, Noise
from rtdecode.preprocess.response import sampled_response

# Rows of the state. `_USUAL` is the mean activity outside rest; `_NEWEST` begins the activity.
_LEVEL, _SLOPE, _AR1, _USUAL, _NEWEST = range(5)
_BEFORE_PEAK_S, _AFTER_PEAK_S = 4.0, 19.0  # The part of the response that is modelled.
_PERSISTENCE_S = 60.0  # Long, so that a held state is not taken for drift.
# Variances of activity, where a localizer block's square is 1: about its mean, of that mean, of a
# step into or out of a block, at rest, and at rest beside a block, whose timing is never exact.
_VARYING, _MEAN, _STEP, _REST, _EDGE = 1.2, 0.3, 4.0, 1e-3, 0.05
_SUPPOSED = 0.02  # Of activity that only looks like rest.
_UNUSUAL = 0.08  # Of a block's activity about the mean, in any one direction.
UNKNOWN_VARIANCE = 1e3
_SETTLING_S, _SETTLING = 8.0, 0.5  # The head and the magnetisation settle: variance per second.


class RestBaseline:
    """One run's baseline of projected volumes, whose noise is `noise` in every dimension.

    `size` is the length of a localizer block's response. A moment's timing is given `delay_s`
    after it, so that markers need not come early.
    """

    def __init__(
        self,
        noise: Noise,
        size: float,
        n_dimensions: int,
        tr_s: float,
        delay_s: float,
        peak_s: float,
    ) -> None:
        n_ahead = max(math.ceil((delay_s + _BEFORE_PEAK_S - peak_s) / tr_s), 0)
        n_behind = max(math.ceil((peak_s + _AFTER_PEAK_S - delay_s) / tr_s), 1)
        response = sampled_response(
            delay_s + np.arange(-n_ahead, n_behind + 1) * tr_s, tr_s, peak_s
        )
        response[-1] += 1 - response.sum()
        n_rows, keep = _NEWEST + len(response), math.exp(-tr_s / _PERSISTENCE_S)
        rows, now = np.eye(n_rows), _NEWEST + n_ahead
        self._dynamics = np.eye(n_rows, k=-1)
        self._dynamics[:_NEWEST] = rows[:_NEWEST]
        self._dynamics[_LEVEL, _SLOPE] = 1
        self._dynamics[_SLOPE, _SLOPE] = SLOPE_MEMORY
        self._dynamics[_AR1, _AR1] = noise.ar1_coefficient
        self._dynamics[_NEWEST, [_USUAL, _NEWEST]] = 1 - keep, keep
        self._square = size**2
        change = self._square * _VARYING * (1 - keep**2)
        self._variances = np.zeros((n_rows, n_rows))
        self._variances[_LEVEL, _LEVEL] = noise.drift
        self._variances[_SLOPE, _SLOPE] = noise.slope * (1 - SLOPE_MEMORY**2)
        self._variances[_AR1, _AR1] = noise.ar1 * (1 - noise.ar1_coefficient**2)
        self._variances[_NEWEST, _NEWEST] = change
        self._volume = np.r_[1, 0, 1, 0, response]
        self._change = rows[now] - keep * rows[now + 1] - (1 - keep) * rows[_USUAL]
        # Observing a change with this negative variance swaps its prior for that of a step.
        self._loosening = 1 / (1 / (self._square * _STEP) - 1 / change)
        self._previous = rows[now + 1]
        self._unusual = rows[now + 1] - rows[_USUAL]
        self._white, self._tr_s, self._n_ahead = noise.white, tr_s, n_ahead
        self._state = np.zeros((n_rows, n_dimensions))
        start = [UNKNOWN_VARIANCE, noise.slope, noise.ar1, _MEAN * self._square]
        self._covariance = np.diag(np.r_[start, np.zeros(len(response))])
        self._zeros = np.zeros(n_dimensions)
        self._n_volumes = 0
        self._onsets_s: tuple[float | None, float | None] = (None, None)

    @property
    def level(self) -> Floats:
        """The baseline under the latest volume."""
        level: Floats = self._state[_LEVEL]
        return level

    @property
    def variance(self) -> float:
        """Of the level's error, in any direction."""
        return float(self._covariance[_LEVEL, _LEVEL])

    def step(self, values: Floats | None, shift_variance: float = 0.0) -> None:
        """Take the next volume, or None. The image may have shifted for good by that much."""
        settling = _SETTLING * self._tr_s * math.exp(-self._n_volumes * self._tr_s / _SETTLING_S)
        self._n_volumes += 1
        shift_variance += settling
        _advance.run(self._state, self._covariance, self._dynamics, self._variances, shift_variance)
        if values is not None:
            self._observe(self._volume, self._white, np.ascontiguousarray(values, float))

    def mark(self, onset_s: float | None) -> None:
        """After `step`: the onset of the block that held the moment `delay_s` ago; None is rest."""
        earlier, previous = self._onsets_s
        self._onsets_s = (previous, onset_s)
        if (onset_s is None or onset_s != previous) and self._n_volumes > self._n_ahead:
            self._observe(self._change, self._loosening)
        if previous is None:
            is_edge = earlier is not None or onset_s is not None
            self._observe(self._previous, self._square * (_EDGE if is_edge else _REST))

    def suppose_rest(self) -> None:
        """After `step`, where no rest is marked: the activity of a moment ago looks like none."""
        self._observe(self._previous, self._square * _SUPPOSED)

    def suppose_usual(self, block_s: float) -> None:
        """After `step`, with no rest: activity returns to its mean within blocks of that length."""
        self._observe(self._unusual, self._square * _UNUSUAL * max(block_s / self._tr_s, 1))

    def _observe(self, weights: Floats, variance: float, values: Floats | None = None) -> None:
        seen = self._zeros if values is None else values
        _correct.run(self._state, self._covariance, weights, variance, seen)


_MATRIX = writes("float64", 2)


@helper
def _times(dynamics: Floats, matrix: Floats) -> Floats:
    """`dynamics @ matrix`. Most of `dynamics` is 0, and is skipped."""
    product = np.zeros(matrix.shape)
    for i in range(len(dynamics)):
        for k in range(len(dynamics)):
            if dynamics[i, k]:
                for j in range(matrix.shape[1]):
                    product[i, j] += dynamics[i, k] * matrix[k, j]
    return product


@kernel((_MATRIX, _MATRIX, reads("float64", 2), reads("float64", 2), types.float64))
def _advance(
    state: Floats, covariance: Floats, dynamics: Floats, variances: Floats, shift_variance: float
) -> None:
    """A Kalman filter's prediction, in place."""
    moved, spread = _times(dynamics, state), _times(dynamics, _times(dynamics, covariance).T)
    for i in range(len(state)):
        for d in range(state.shape[1]):
            state[i, d] = moved[i, d]
        for j in range(len(state)):
            covariance[i, j] = (spread[i, j] + spread[j, i]) / 2 + variances[i, j]
    covariance[_LEVEL, _LEVEL] += shift_variance


@kernel((_MATRIX, _MATRIX, reads("float64", 1), types.float64, reads("float64", 1)))
def _correct(
    state: Floats, covariance: Floats, weights: Floats, variance: float, values: Floats
) -> None:
    """A Kalman filter's correction, in place, for `values` seen as `weights @ state`."""
    n_rows, n_dimensions = state.shape
    shared = np.zeros(n_rows)
    for i in range(n_rows):
        for j in range(n_rows):
            shared[i] += covariance[i, j] * weights[j]
        variance += weights[i] * shared[i]
    for d in range(n_dimensions):
        innovation = values[d]
        for i in range(n_rows):
            innovation -= weights[i] * state[i, d]
        for i in range(n_rows):
            state[i, d] += shared[i] / variance * innovation
    for i in range(n_rows):
        for j in range(n_rows):
            covariance[i, j] -= shared[i] / variance * shared[j]
