"""How `train` grows with the number of runs: python -m tests.benchmarks.training

Synthetic runs of 64 x 64 x 34. Linux only.
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from simulator.participant import Participant
from tests.support.command import COMMAND
from tests.support.study import CLASSES, write_runs

USUAL_RUNS = 3


def measure(runs, out):
    """Seconds, and the peak of resident memory in MB."""
    started_at = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*COMMAND, "train", *runs, "--out", out], **quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - started_at, usage.ru_maxrss / 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three times the runs, not ten")
    n_runs = USUAL_RUNS * (3 if parser.parse_args().quick else 10)
    with tempfile.TemporaryDirectory() as work:
        runs = write_runs(Participant(CLASSES, shape=(64, 64, 34)), Path(work), n_runs, repeats=5)
        raw_mb = 2 * np.prod(nib.load(runs[0]).shape) / 1e6
        print("| Runs | Raw MB | Seconds | Seconds a run | Peak MB |\n|---|---|---|---|---|")
        for count in (USUAL_RUNS, n_runs // 3 + 1, n_runs):
            seconds, peak_mb = measure(runs[:count], Path(work) / f"{count}.rtd")
            cells = f"{count * raw_mb:.0f} | {seconds:.0f} | {seconds / count:.1f} | {peak_mb:.0f}"
            print(f"| {count} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
