"""Tells a copy of a volume from another scan."""

import zlib

from rtdecode.volumes.volume import Volume

_SAMPLED_VOXELS = 4096


def fingerprint(volume: Volume) -> int:
    """A checksum of a few thousand voxels: noise makes it differ between any two scans."""
    step = max(1, round((volume.data.size / _SAMPLED_VOXELS) ** (1 / 3)))
    return zlib.crc32(volume.data[::step, ::step, ::step].tobytes())
