"""Fits the calibration to out-of-fold scores, and measures how well it holds."""

import numpy as np
from scipy import optimize, special

from rtdecode.arrays import Bools, Floats, Ints
from rtdecode.decode.calibration import Calibration

_LEAST_SHARPNESS = 1e-3  # Of the best fit's: the classes keep their order, but all near chance.


def fit_calibration(scores: Floats, classes: Ints, blocks: Ints) -> Calibration:
    """The calibration under which the true classes are likeliest, every class counting alike.

    A block's volumes are far from independent, so caution goes by the number of blocks: no
    certainty from a few, and no more confidence than they show the scores to have earned.
    """
    n_classes = scores.shape[1]
    centred = scores - scores.mean(axis=1, keepdims=True)
    scale = float(np.sqrt(np.square(centred).mean())) or 1.0
    _, block_of = np.unique(blocks, return_inverse=True)
    n_blocks = int(block_of.max()) + 1
    weights = 1 / np.bincount(classes)[classes]
    weights *= n_blocks / weights.sum()
    rows = np.arange(len(classes))

    def calibration(values: Floats) -> Calibration:
        return Calibration(float(np.exp(values[0]) / scale), float(special.expit(values[1])))

    def cost(values: Floats) -> float:
        candidate = calibration(values)
        logs = np.log(candidate.probabilities(centred))
        # Half a block's worth of labels is spread over all classes, as in Platt's scaling.
        return float(-weights @ logs[rows, classes] - 0.5 * logs.mean())

    bounds = [(-8, 4), (-7, 0)]
    best = calibration(optimize.minimize(cost, [0, -3], method="L-BFGS-B", bounds=bounds).x)
    leads = np.bincount(block_of, weights * centred[rows, classes])
    evidence = max(leads.sum(), 0) ** 2 / max(float(np.square(leads).sum()), 1e-30)
    # Under chance the evidence is a squared z-score, so from 2 to 4 belief goes from none to all.
    belief = float(np.clip((evidence - 2) / 2, _LEAST_SHARPNESS, 1))
    lapse = min(max(1 - belief * (1 - best.lapse), 1 / (n_blocks * n_classes) ** 2), 1.0)
    return Calibration(best.sharpness, lapse)


def calibration_error(confidence: Floats, correct: Bools) -> float:
    """The mean gap between confidence and accuracy, over ten bins of confidence."""
    bins = np.minimum((confidence * 10).astype(int), 9)
    return float(np.abs(np.bincount(bins, correct - confidence)).sum() / len(correct))
