"""Small products and distances. A kernel does one in a fraction of numpy's time to get started."""

import numpy as np

from rtdecode.arrays import Floats
from rtdecode.compiled import kernel, reads, writes


def squared_distance(one: Floats, other: Floats) -> float:
    """Between two float32 vectors of one length."""
    if len(one) != len(other):
        raise ValueError(f"vectors of {len(one)} and {len(other)} numbers")
    return _squared_distance.run(one, other)


def linear(weights: Floats, bias: Floats, vector: Floats) -> Floats:
    """`weights @ vector + bias`. All are C-contiguous, and only the bias is float64."""
    if weights.shape != (len(bias), len(vector)):
        raise ValueError(f"weights of shape {weights.shape} for {len(vector)} numbers")
    result = np.empty(len(bias))
    _linear.run(weights, bias, vector, result)
    return result


@kernel((reads("float32", 1), reads("float32", 1)), allocates=False)
def _squared_distance(one: Floats, other: Floats) -> float:
    total = 0.0
    for i in range(len(one)):
        total += (one[i] - other[i]) ** 2
    return total


@kernel(
    (reads("float32", 2), reads("float64", 1), reads("float32", 1), writes("float64", 1)),
    allocates=False,
)
def _linear(weights: Floats, bias: Floats, vector: Floats, result: Floats) -> None:
    for row in range(len(result)):
        total = np.float32(0)
        for i in range(len(vector)):
            total += weights[row, i] * vector[i]
        result[row] = total + bias[row]
