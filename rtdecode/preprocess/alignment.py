"""Where one volume lies against the reference."""

from rtdecode.arrays import Floats
from rtdecode.per_volume import per_volume


@per_volume
class Alignment:
    """The result of registering a volume.

    motion: `(tx, ty, tz, rx, ry, rz)`, as `rigid` defines it.
    fd_mm: framewise displacement from the last trusted volume; 0 for a run's first.
    gain: the volume's intensity over the reference's; always positive.
    fit: correlation with the reference at its edges, once aligned.
    to_volume: 4 x 4, from the reference's voxel indices to the volume's.
    trusted: false if the volume is spoiled, so that its voxels should not be used.
    """

    motion: tuple[float, ...]
    fd_mm: float
    gain: float
    fit: float
    to_volume: Floats
    trusted: bool = True
