"""One NIfTI file a volume, numbered from 1."""

from dataclasses import dataclass

from nibabel.nifti1 import Nifti1Image

from rtdecode.volumes.volume import Volume


@dataclass(frozen=True)
class NiftiWriter:
    """Keeps the voxels and their type as they are."""

    series_number: int

    def files(self, volume: Volume, number: int) -> list[tuple[str, bytes]]:
        """The one file of a volume."""
        image = Nifti1Image(volume.data, volume.affine, dtype=volume.data.dtype)
        image.set_qform(volume.affine, "scanner")
        image.set_sform(volume.affine, "scanner")
        # In a 3D file, 1 is also what libraries write for no TR.
        unit, step = ("msec", 1000) if volume.tr_s == 1 else ("sec", volume.tr_s or 0)
        image.header.set_xyzt_units("mm", unit)
        image.header["pixdim"][4] = step
        return [(f"series{self.series_number:03}_vol_{number + 1:04}.nii", image.to_bytes())]
