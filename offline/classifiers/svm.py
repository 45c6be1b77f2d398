"""The one-against-one linear support vector machine.

A permutation test fits it tens of thousands of times on one kernel, and libsvm spends most of
that time choosing what to update. Plain coordinate descent reaches the same solution several
times sooner when voxels outnumber frames; where it does not settle, libsvm takes over.
"""

import warnings

import numpy as np
from numba import njit
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC

from offline.classifiers.base import FreezingClassifier
from offline.classifiers.examples import Examples, balancing_weights
from rtdecode.arrays import Floats, Ints
from rtdecode.decode import ecoc
from rtdecode.decode.classifiers import PairwiseLinearClassifier

_TOLERANCE = 1e-3  # On the margin, as libsvm's is.
_MAX_SWEEPS = 1000
_OVER_RELAXATION = 1.3
_MAX_LIBSVM_STEPS = 100_000


class LinearSvm(FreezingClassifier):
    """One linear SVM for each pair of classes, with C scaled to balance the classes."""

    def __init__(self, C: float = 1.0) -> None:
        self.C = C

    def _learn(self, examples: Examples, labels: Ints) -> PairwiseLinearClassifier:
        pairs = ecoc.pairs(int(labels.max()) + 1)
        members = [np.flatnonzero(labels == label) for label in range(pairs.max() + 1)]
        limits = self.C * balancing_weights(labels)
        dual, bias = np.zeros((len(pairs), len(labels))), np.zeros(len(pairs))
        for pair, (first, second) in enumerate(pairs):
            rows = np.concatenate([members[first], members[second]])
            dual[pair, rows], bias[pair] = _solve(
                examples.gram, rows, len(members[first]), limits[rows]
            )
        weights = dual @ examples.centred
        return PairwiseLinearClassifier(weights, bias - weights @ examples.mean)


def _solve(gram: Floats, rows: Ints, n_positive: int, limits: Floats) -> tuple[Floats, float]:
    """Signed dual coefficients and the bias for `rows`, of which the first are positive."""
    dual, bias = _descend(gram, rows, n_positive, limits)
    if np.isfinite(bias):
        return dual, bias
    model = SVC(kernel="precomputed", max_iter=_MAX_LIBSVM_STEPS)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(gram[np.ix_(rows, rows)], np.arange(len(rows)) < n_positive, sample_weight=limits)
    dual[:] = 0
    dual[model.support_] = model.dual_coef_[0]
    return dual, float(model.intercept_[0])


@njit(cache=True, nogil=True, fastmath={"contract"})  # type: ignore[untyped-decorator]
def _descend(gram: Floats, rows: Ints, n_positive: int, limits: Floats) -> tuple[Floats, float]:
    """The bias is the multiplier that holds the coefficients' sum at 0; NaN if unsettled."""
    n = len(rows)
    penalty = 0.0
    for row in rows:
        penalty += 0.05 * gram[row, row] / n
    penalty = max(penalty, 1e-12)
    kernel = np.empty((n, n), np.float32)
    for i in range(n):
        source = gram[rows[i]]
        for j in range(n):
            kernel[i, j] = source[np.uint64(rows[j])] + penalty
    steps = _OVER_RELAXATION / np.diag(kernel)
    dual, outputs = np.zeros(n), np.zeros(n, np.float32)
    bias, order, state = 0.0, np.arange(n), 1
    for _ in range(_MAX_SWEEPS):
        # A fixed order is slow on neighbouring frames, which are nearly alike.
        for i in range(n - 1, 0, -1):
            state = (state * 1103515245 + 12345) & 0x7FFFFFFF
            j = (state * (i + 1)) >> 31
            order[i], order[j] = order[j], order[i]
        worst = 0.0
        for i in order:
            sign = 1.0 if i < n_positive else -1.0
            slack = 1 - sign * (outputs[i] + bias)
            change = sign * min(max(sign * dual[i] + steps[i] * slack, 0.0), limits[i]) - dual[i]
            if change != 0:
                worst = max(worst, abs(slack))
                dual[i] += change
                factor, column = np.float32(change), kernel[i]
                for j in range(n):
                    outputs[j] += factor * column[j]
        imbalance = penalty * dual.sum()
        bias += imbalance
        if max(worst, abs(imbalance)) < _TOLERANCE:
            # With no coefficient strictly inside its bounds, the bias is not determined.
            is_pinned = ((dual != 0) & (np.abs(dual) < limits * (1 - 1e-9))).any()
            return dual, bias if is_pinned else np.nan
    return dual, np.nan
