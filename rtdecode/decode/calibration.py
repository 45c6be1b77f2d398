"""Turns a classifier's scores into probabilities that mean what they say."""

from dataclasses import dataclass

import numpy as np

from rtdecode.arrays import Floats


@dataclass(frozen=True)
class Calibration:
    """A softmax of `sharpness * scores`, with a share `lapse` spread evenly over the classes."""

    sharpness: float = 1.0
    lapse: float = 0.0

    def probabilities(self, scores: Floats) -> Floats:
        """Works along the last axis."""
        scaled = np.multiply(scores, self.sharpness, dtype=float)
        odds = np.exp(scaled - scaled.max(axis=-1, keepdims=True))
        odds *= (1 - self.lapse) / odds.sum(axis=-1, keepdims=True)
        result: Floats = odds + self.lapse / odds.shape[-1]
        return result
