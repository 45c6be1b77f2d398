"""python-rtspm, the SPM realignment inside pyOpenNFT, with that program's settings."""

import time

import nibabel as nib
import numpy as np
import rtspm

SETTINGS = {"fwhm": 5, "sep": 4, "quality": 0.9, "interp": 4, "wrap": np.zeros((3, 1))}


def _as_spm(volume):
    """SPM counts voxels from 1."""
    affine = volume.affine @ nib.affines.from_matvec(np.eye(3), (-1, -1, -1))
    voxels = np.array(volume.data, np.float64, order="F")
    return {"Vol": voxels, "dim": np.array(voxels.shape), "mat": affine}


def realign(reference, volumes):
    """Each volume's world transform from the reference, and the seconds to realign and reslice."""
    transforms, seconds, memory = [], [], [[] for _ in range(6)]
    for count, volume in enumerate(volumes, 1):
        images = [_as_spm(reference), _as_spm(volume)]
        stated = images[1]["mat"].copy()
        estimating = SETTINGS | {"lkp": np.arange(6), "rtm": 0, "PW": ""}
        began = time.perf_counter()
        images, *memory, _ = rtspm.spm_realign_rt(images, estimating, count, 1, *memory)
        rtspm.spm_reslice_rt(images, SETTINGS | {"which": 2, "mask": 1, "mean": 0})
        seconds.append(time.perf_counter() - began)
        transforms.append(stated @ np.linalg.inv(images[1]["mat"]))
    return transforms, seconds
