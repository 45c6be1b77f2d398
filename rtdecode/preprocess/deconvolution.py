"""Causal deconvolution of the haemodynamic response: a fixed-lag Wiener filter."""

import math

import numpy as np
from numba import types
from scipy import linalg

from rtdecode.arrays import Floats
from rtdecode.compiled import kernel, reads, writes
from rtdecode.preprocess.response import CANONICAL_PEAK_S, LENGTH_S, sampled_response


def wiener_taps(
    tr_s: float, peak_s: float, delay_s: float, snr: float, persistence_s: float = 0.0
) -> Floats:
    """The best linear estimate of the activity `delay_s` ago, from the newest volume backwards.

    The response h has unit area, and `snr` is the activity's variance over the white noise's.
    The activity's autocorrelation falls by 1/e in `persistence_s`. With no persistence, the
    filter tends to `H* / (|H|^2 + 1/snr)` as the delay grows.
    """
    n_taps = math.ceil((delay_s + LENGTH_S) / tr_s)
    reach = math.ceil((LENGTH_S + abs(peak_s - CANONICAL_PEAK_S)) / tr_s)
    # The activity is sampled once a TR, at these many TRs before the moment to estimate.
    steps = np.arange(-math.ceil(delay_s / tr_s) - reach, n_taps + reach)
    lags_s = delay_s + (steps - np.arange(n_taps)[:, None]) * tr_s
    convolution = sampled_response(lags_s, tr_s, peak_s)
    correlation = math.exp(-tr_s / persistence_s) if persistence_s else 0.0
    with_activity = convolution @ linalg.toeplitz(correlation ** np.arange(len(steps)))
    covariance = with_activity @ convolution.T + np.eye(n_taps) / snr
    taps: Floats = linalg.solve(covariance, with_activity[:, -steps[0]], assume_a="pos")
    return taps


class Deconvolver:
    """Applies `taps` to a stream of vectors, as if the first had always been there."""

    def __init__(self, taps: Floats, n_features: int) -> None:
        self._taps = np.array(taps, np.float32)
        self._ring = np.zeros((len(taps), n_features), np.float32)
        self._zeros = np.zeros(n_features, np.float32)
        self._newest = 0
        self._empty = True

    def reset(self) -> None:
        """Forget the past."""
        self._empty = True

    def shift(self, change: Floats) -> None:
        """Add to every vector so far."""
        self._ring += change

    def step(self, values: Floats | None, baseline: Floats | None = None) -> Floats | None:
        """Filter the next vector, and subtract `baseline`.

        A gap gives None, and is bridged by the vector before it.
        """
        ring = self._ring
        if self._empty:
            if values is None:
                return None
            ring[:], self._newest, self._empty = values, 0, False
        previous, self._newest = self._newest, (self._newest + 1) % len(ring)
        ring[self._newest] = ring[previous] if values is None else values
        if values is None:
            return None
        filtered = np.empty(len(self._zeros), np.float32)
        baseline = self._zeros if baseline is None else baseline
        _filter.run(self._taps, ring, self._newest, baseline, filtered)
        return filtered


@kernel(
    *[
        (reads("float32", 1), reads("float32", 2), types.intp, reads(name, 1), writes("float32", 1))
        for name in ("float32", "float64")
    ],
    allocates=False,
)
def _filter(taps: Floats, ring: Floats, newest: int, baseline: Floats, filtered: Floats) -> None:
    for i in range(len(filtered)):
        filtered[i] = -baseline[i]
    for age in range(len(taps)):
        tap, values = taps[age], ring[newest - age]
        for i in range(len(filtered)):
            filtered[i] += tap * values[i]
