"""From preprocessed voxels to decisions."""
