"""Time to turn a volume's files into voxels, beside reading the bytes and beside the usual library.

The files are synthetic, and cached by the operating system. Real Siemens headers are longer.
"""

import argparse
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom

from protocols.settings.scanner import ScannerSettings
from rtdecode.volumes.assembler import Assembler, warm_up
from rtdecode.volumes.files import read_bytes
from rtdecode.volumes.volume import Volume
from simulator.writers import FORMATS, open_writer
from tests.support.scans import oblique, save

SHAPES = ((64, 64, 34), (104, 104, 72))
# More volumes than the reader keeps, so that each is assembled from nothing.
N_VOLUMES = 6


def with_library(path):
    if path.suffix == ".nii":
        return np.asarray(nib.load(path, mmap=False).dataobj)
    return pydicom.dcmread(path).pixel_array


def median_us(read, volumes, rounds):
    seconds = []
    for paths in volumes * rounds:
        start = time.perf_counter()
        for path in paths:
            read(path)
        seconds.append(time.perf_counter() - start)
    return np.median(seconds) * 1e6


def write_series(folder, format, shape):
    rng, writer = np.random.default_rng(0), open_writer(format)
    times_s = tuple(np.linspace(0, 0.95, shape[2]))
    data = rng.integers(1, 4000, (N_VOLUMES, *shape), np.int16)
    volumes = [Volume(voxels, oblique(), 1.0, times_s) for voxels in data]
    return [save(folder, dict(writer.files(volume, n))) for n, volume in enumerate(volumes)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the small grid, and few rounds")
    quick = parser.parse_args().quick
    warm_up()
    print("| Grid | Format | Bytes alone, µs | rtdecode, µs | nibabel or pydicom, µs | Ratio |")
    print("|---|---|--:|--:|--:|--:|")
    for shape in SHAPES[:1] if quick else SHAPES:
        for format in FORMATS:
            with tempfile.TemporaryDirectory() as folder:
                volumes = write_series(Path(folder), format, shape)
                floor, ours = (
                    median_us(read, volumes, 3 if quick else 30)
                    for read in (read_bytes, Assembler(ScannerSettings()).add)
                )
                library = median_us(with_library, volumes, 1 if quick else 3)
            grid = " x ".join(map(str, shape))
            times = " | ".join(f"{time_us:.0f}" for time_us in (floor, ours, library))
            print(f"| {grid} | {format} | {times} | {library / ours:.1f} |")


if __name__ == "__main__":
    main()
