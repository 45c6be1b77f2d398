"""Heads in known positions, made with scipy alone."""

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from rtdecode.volumes.volume import Volume


def synthetic_head(seed=0, shape=(40, 46, 30), voxel_mm=(4.0, 4.0, 4.0)):
    """An ellipsoid whose outline is the same for every seed, but whose folds are not."""
    rng = np.random.default_rng(seed)
    middle = (np.array(shape) - 1) / 2
    millimetres = (np.moveaxis(np.indices(shape), 0, -1) - middle) * voxel_mm
    radius = np.linalg.norm(millimetres / (58, 72, 50), axis=-1)
    folds = ndimage.gaussian_filter(rng.normal(size=shape), 4.5 / np.array(voxel_mm))
    data = 20 + 900 * (1 + 0.25 * np.tanh(folds / folds.std())) / (1 + np.exp(20 * (radius - 1)))
    affine = nib.affines.from_matvec(np.diag(voxel_mm), (3, -18, 12) - middle * voxel_mm)
    return Volume(data.astype(np.float32), affine)


def transform(motion, reference):
    """The world transform that six motion parameters stand for."""
    centre = nib.affines.apply_affine(reference.affine, (np.array(reference.data.shape) - 1) / 2)
    rotation = Rotation.from_euler("xyz", motion[3:]).as_matrix()
    return nib.affines.from_matvec(rotation, centre - rotation @ centre + motion[:3])


def moved(head, motion, *, affine=None, shape=None, noise=0.0, seed=0, order=3):
    """The head after `motion`, seen on its own grid or another; `noise` is a share of its mean."""
    affine = head.affine if affine is None else affine
    matrix = np.linalg.inv(transform(motion, head) @ head.affine) @ affine
    data = ndimage.affine_transform(
        head.data.astype(float), matrix, output_shape=shape, order=order, mode="nearest"
    )
    data += np.random.default_rng(seed).normal(size=data.shape) * noise * head.data.mean()
    return Volume(np.asfortranarray(data, np.float32), affine)


def slab(volume, first, n_slices):
    affine = volume.affine @ nib.affines.from_matvec(np.eye(3), (0, 0, first))
    return Volume(volume.data[:, :, first : first + n_slices], affine)


def reoriented(volume, axes, flips=()):
    """A view of the same image with the axes `flips` reversed, and then all in the order `axes`."""
    affine = volume.affine.copy()
    for axis in flips:
        affine[:, 3] += affine[:, axis] * (volume.data.shape[axis] - 1)
        affine[:, axis] *= -1
    return Volume(np.flip(volume.data, flips).transpose(axes), affine[:, [*axes, 3]])


def shaded(volume, strength):
    """Under a smooth bias field that is no polynomial."""
    x, y, z = np.meshgrid(*[np.linspace(-1, 1, n) for n in volume.data.shape], indexing="ij")
    field = np.exp(strength * (np.sin(1.5 * x + 0.4) + 0.7 * y * z - np.cos(2 * y) + 0.5 * z))
    return Volume(volume.data * field.astype(np.float32), volume.affine)


def gap_mm(one, other, head):
    """The mean distance, over the head, between where two world transforms take it."""
    points = nib.affines.apply_affine(head.affine, np.argwhere(head.data > head.data.mean())[::7])
    difference = one - other
    return np.linalg.norm(points @ difference[:3, :3].T + difference[:3, 3], axis=1).mean()


def error_mm(found, truth, head):
    """`gap_mm` for two sets of motion parameters."""
    return gap_mm(transform(found, head), transform(truth, head), head)
