"""Finds the brain in a functional volume."""

import numpy as np
from scipy import ndimage

from rtdecode.arrays import Array, Bools


def is_mean_removed(data: Array) -> bool:
    """Whether the voxels scatter around 0, as in z-scored data, and so show no anatomy."""
    if data.min() >= 0:
        return False
    low, high = np.percentile(data[data != 0], [1, 99])
    return bool(-low > 0.3 * high)


def brain_mask(data: Array) -> Bools:
    """The bright voxels, less what hangs on by a thread, such as the eyes and the scalp."""
    values = np.nan_to_num(data.astype(np.float32), posinf=0, neginf=0)
    if is_mean_removed(values):
        return np.not_equal(values, 0)
    tissue = values[values > values.mean() / 8]
    if not tissue.size:
        return np.zeros(values.shape, bool)
    bright: Bools = values > 0.4 * tissue.mean()
    already_masked = np.count_nonzero(bright) > 0.8 * np.count_nonzero(values)
    if already_masked or min(values.shape) < 8:
        return bright
    parts, n_parts = ndimage.label(ndimage.binary_erosion(bright, border_value=1))
    if not n_parts:
        return bright
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    core = (sizes >= 0.2 * sizes.max())[parts]
    brain: Bools = ndimage.binary_dilation(core, iterations=2) & bright
    return brain
