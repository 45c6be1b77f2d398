"""Temporal signal-to-noise ratio over a run's latest raw volumes."""

from collections import deque

import numpy as np

from rtdecode.arrays import Array
from rtdecode.preprocess.mask import brain_mask

WINDOW_VOLUMES = 40
_MIN_VOLUMES = 8
_MAX_VOXELS = 2000


class TemporalSnr:
    """The median, over evenly spread brain voxels, of the mean over the detrended deviation.

    The volumes are not motion corrected: interpolation would smooth the noise, and flatter it.
    """

    def __init__(self, first: Array) -> None:
        voxels = np.flatnonzero(brain_mask(first))
        self._shape = first.shape
        self._voxels = np.unravel_index(voxels[:: len(voxels) // _MAX_VOXELS + 1], first.shape)
        self._numbers: deque[int] = deque(maxlen=WINDOW_VOLUMES)
        self._samples: deque[Array] = deque(maxlen=WINDOW_VOLUMES)

    def add(self, number: int, data: Array) -> None:
        """Take a volume, unless it is empty or on another grid."""
        if data.shape == self._shape:
            sample = np.nan_to_num(data[self._voxels].astype(float), posinf=0, neginf=0)
            if sample.any():
                self._numbers.append(number)
                self._samples.append(sample)

    def value(self) -> float | None:
        """None with too few volumes, or with no noise to measure."""
        if len(self._samples) < _MIN_VOLUMES:
            return None
        series, times = np.array(self._samples), np.array(self._numbers) - np.mean(self._numbers)
        mean = series.mean(axis=0)
        residual = series - mean - np.outer(times, times @ series / (times @ times))
        deviation = np.sqrt((residual**2).sum(axis=0) / (len(times) - 2))
        noisy = deviation > 1e-9 * np.abs(mean)
        return float(np.median(mean[noisy] / deviation[noisy])) if noisy.any() else None
