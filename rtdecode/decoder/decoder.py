"""From a run's aligned voxels to class probabilities, volume by volume."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtdecode.arrays import Array, Floats, Ints
from rtdecode.compiled import BATCH, at, batch, kernel, reads, writes
from rtdecode.decoder.calibration import Calibration
from rtdecode.decoder.classifiers import FrozenClassifier
from rtdecode.decoder.recovery import Recovery
from rtdecode.preprocess.baseline import BaselineModel, BaselineTracker
from rtdecode.preprocess.deconvolution import Deconvolver
from rtdecode.preprocess.screen import N_FIRST_VOLUMES

WARMUP_VOLUMES = 2
_SHIFT_SEEN = 0.2  # Of a shift's variance per voxel, about this much passes the filters.


@dataclass(frozen=True, eq=False)
class Decoder:
    """All that training learned, frozen.

    `smoothing` takes the values at `voxels` to the features, which are centred on the voxels in
    `feature_voxels`; both are flat C-order indices in the reference grid. `centre` is the
    localizer's mean and `spread` its noise. `taps` sum to 1 and start with the newest volume.
    `recovery_s` is how long doubt lasts after movement; the first release's models have none.
    """

    tr_s: float
    delay_s: float
    voxels: Ints
    feature_voxels: Ints
    smoothing: sparse.csr_array
    centre: Floats
    spread: Floats
    baseline: BaselineModel
    taps: Floats
    classifier: FrozenClassifier
    calibration: Calibration
    class_aware: BaselineModel | None = None  # What `baseline` was, if it was made class-blind.
    recovery_s: float = 0.0

    def probabilities(self, features: Floats) -> Floats:
        """Calibrated probabilities for one frame of the classifier's input, or many."""
        return self.calibration.probabilities(self.classifier.scores(features))


class FeatureStream:
    """One run's way to the classifier's input: smooth, standardise, deconvolve, remove drift.

    `projected` is the latest volume in the baseline tracker's space, with its drift; None in a gap.
    """

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder
        self._smoothing = (
            *_by_batch(decoder.smoothing),
            decoder.centre.astype(np.float32),
            decoder.spread.astype(np.float32),
        )
        self._tracker = BaselineTracker(decoder.baseline)
        self._deconvolver = Deconvolver(decoder.taps, len(decoder.centre))
        means = (decoder.class_aware or decoder.baseline).state_means
        self.recovery = Recovery(means, decoder.tr_s, decoder.recovery_s)
        self.reset()

    def reset(self) -> None:
        """Start a new run."""
        self._tracker.reset()
        self._deconvolver.reset()
        self.recovery.reset()
        self._n_volumes = self._n_usable = 0
        self.projected: Floats | None = None

    def step(self, samples: Floats | None, *, jumped: bool = False) -> Floats | None:
        """Features for the moment `delay_s` before this volume; None in a gap or the warm-up.

        `samples` are the values at the decoder's `voxels`.
        """
        decoder, values = self._decoder, None
        time_s = self._n_volumes * decoder.tr_s - decoder.delay_s
        self._n_volumes += 1
        if jumped:
            self._deconvolver.reset()
            if self._n_usable < N_FIRST_VOLUMES:
                # All that the tracker knows comes from volumes that are now in doubt.
                self._tracker.reset()
                self.recovery.reset()
                self._n_usable, jumped = 0, False
        if samples is not None:
            if len(samples) != len(decoder.voxels):
                raise ValueError(f"{len(samples)} samples for {len(decoder.voxels)} voxels")
            values = np.empty(len(decoder.centre), np.float32)
            _standardise.run(*self._smoothing, np.ascontiguousarray(samples, np.float32), values)
            self._n_usable += 1
        shift = self.recovery.step(values)
        if self.recovery.settling:
            values = None
            self._deconvolver.reset()
        baseline = self._tracker.step(values, jumped=jumped, shift=_SHIFT_SEEN * shift)
        self.projected = self._tracker.projected
        # The newest baseline is the best informed, so it serves for all the filter's volumes.
        activity = self._deconvolver.step(values, baseline)
        return None if self._n_usable <= WARMUP_VOLUMES or time_s < -1e-6 else activity


def _by_batch(matrix: sparse.csr_array) -> tuple[Ints, Floats]:
    """Columns and weights as (batch of rows, entry, row). Weights of 0 pad the short rows."""
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    places = rows // BATCH, np.arange(len(rows)) - matrix.indptr[rows], rows % BATCH
    shape = math.ceil(len(lengths) / BATCH), lengths.max(), BATCH
    columns: Array = np.zeros(shape, np.uint16 if matrix.shape[1] <= 2**16 else np.uint32)
    weights = np.zeros(shape, np.float32)
    columns[places], weights[places] = matrix.indices, matrix.data
    return columns, weights


@kernel(
    *[
        (reads(name, 3), reads("float32", 3), *[reads("float32", 1)] * 3, writes("float32", 1))
        for name in ("uint16", "uint32")
    ],
    allocates=False,
    exact=True,
)
def _standardise(
    columns: Ints, weights: Floats, centre: Floats, spread: Floats, samples: Floats, values: Floats
) -> None:
    """`(smoothing @ samples - centre) / spread`, with the matrix as `_by_batch` gives it."""
    totals = batch(np.float32)
    for part in range(len(columns)):
        for p in range(BATCH):
            totals[p] = 0
        for entry in range(columns.shape[1]):
            for p in range(BATCH):
                totals[p] += weights[part, entry, p] * at(samples, columns[part, entry, p])
        for row in range(part * BATCH, min((part + 1) * BATCH, len(values))):
            values[row] = (totals[row - part * BATCH] - centre[row]) / spread[row]
