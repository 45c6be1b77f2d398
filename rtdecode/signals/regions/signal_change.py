"""Percent signal change of regions against the latest rest."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from rtdecode.arrays import Floats
from rtdecode.signals.blocks import TOLERANCE_S

# The response to a block has mostly decayed this long after its end.
SETTLE_S = 8.0
MIN_REST_VOLUMES = 3
STALE_S = 120.0  # A block that begins this long after the last rest is measured against drift.
# Ridge on the drift's slope: (noise of a region's mean / typical drift a second) squared, for
# 0.3 % of noise and 0.3 % a minute. One short rest then gives a level, and several give a line.
SLOPE_RIDGE_S2 = 3600.0

Clean = Callable[[Floats], Floats]


class SignalChange:
    """A baseline that blocks never enter, so a state that is held does not wash out.

    The baseline is a line through the latest `baseline_s` of rest, carried forward by no more
    than the time that those volumes span. Whether a volume was rest is known only once the
    decisions' delayed clock reaches it, so it waits until then.

    With `clean`, the means are followed by regressors, which it takes out of the volume and its
    baseline alike. So a change in the regression's coefficients is no step in the signal.
    """

    def __init__(self, baseline_s: float, tr_s: float, clean: Clean | None = None) -> None:
        self._clean = clean or (lambda means: means)
        n_volumes = max(MIN_REST_VOLUMES, round(baseline_s / tr_s))
        self._rest: deque[tuple[float, Floats]] = deque(maxlen=n_volumes)
        self._waiting: deque[tuple[float, Floats]] = deque()
        self._tr_s = tr_s
        self._settled_at_s = -math.inf

    def is_stale(self, onset_s: float) -> bool:
        """Whether the baseline is too old for a block with this onset."""
        return bool(self._rest) and onset_s > self._rest[-1][0] + STALE_S

    def forget(self) -> None:
        """Take no baseline from the volumes so far."""
        self._rest.clear()
        self._waiting.clear()

    def step(
        self, means: Floats | None, acquired_s: float, time_s: float, in_block: bool
    ) -> Floats | None:
        """Each region's percent change; None without `means` or enough rest.

        `in_block` is about `time_s`, the decision's time, which trails `acquired_s`.
        """
        change = None
        if means is not None:
            if len(self._rest) >= MIN_REST_VOLUMES:
                change = 100 * (self._clean(means) / self._clean(self._baseline(acquired_s)) - 1)
            self._waiting.append((acquired_s, means))
        if in_block:
            self._settled_at_s = time_s + self._tr_s + SETTLE_S
        while self._waiting and self._waiting[0][0] <= time_s + TOLERANCE_S:
            sample = self._waiting.popleft()
            if sample[0] >= self._settled_at_s - TOLERANCE_S:
                self._rest.append(sample)
        return change

    def _baseline(self, at_s: float) -> Floats:
        times_s = np.array([time_s for time_s, _ in self._rest])
        means = np.array([sample for _, sample in self._rest])
        known = np.isfinite(means)  # A region may have been out of the slices.
        counts = known.sum(axis=0)
        counts = np.where(counts >= MIN_REST_VOLUMES, counts, np.nan)
        means = np.where(known, means, 0)
        middle_s = times_s @ known / counts
        centred_s = (times_s[:, None] - middle_s) * known
        slope = (centred_s * means).sum(axis=0) / ((centred_s**2).sum(axis=0) + SLOPE_RIDGE_S2)
        at_s = min(at_s, 2 * times_s[-1] - times_s[0])
        baseline: Floats = means.sum(axis=0) / counts + slope * (at_s - middle_s)
        return baseline
