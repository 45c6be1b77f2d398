"""Aligns each volume and judges whether it can be used."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from protocols.errors import InputError
from protocols.settings.motion import MotionSettings
from rtdecode.arrays import Bools, Floats, Ints
from rtdecode.per_volume import per_volume
from rtdecode.preprocess.alignment import Alignment
from rtdecode.preprocess.echo_weights import EchoWeights
from rtdecode.preprocess.mask import is_mean_removed
from rtdecode.preprocess.motion import Aligner
from rtdecode.preprocess.sampling import Sampler
from rtdecode.vectors import squared_distance
from rtdecode.volumes.volume import Volume

MIN_COVERAGE = 0.9
N_FIRST_VOLUMES = 5  # These are held to each other, since the run has no usual change yet.
_N_PROBES = 1500
# A spike changes the image by this many times the usual amount, and by more than any response.
_SPIKE_RATIO = 3.0
_SPIKE_FLOOR_PERCENT = 2.0
_JUMP_RATIO = 2.0  # A change this large that outlasts a spoiled volume is there to stay.


@per_volume
class Screened:
    """A volume's alignment, and why it cannot be used, if so.

    `dvars` is the root mean square change from the last usable volume, in percent of the brain's
    mean. `jumped` says that earlier volumes are no baseline for this one: the image has shifted
    for good, or the run began with a spoiled volume.
    """

    volume: Volume | None = None
    alignment: Alignment | None = None
    problem: Literal["missing", "motion"] | None = None
    reason: str | None = None
    dvars: float | None = None
    jumped: bool = False

    def read(self, sampler: Sampler) -> Floats | None:
        """The sampler's voxels at the reference's intensity, or None if they cannot be used."""
        if self.problem or self.volume is None or self.alignment is None:
            return None
        return sampler.sample(self.volume, self.alignment, 1 / self.alignment.gain)


class Screen:
    """Motion correction and quality control for one run.

    `brain` marks where image changes count, and `needed` lists the voxels (flat indices) that
    must lie inside each volume.
    """

    def __init__(
        self, reference: Volume, settings: MotionSettings, brain: Bools, needed: Ints | None = None
    ) -> None:
        inside = np.flatnonzero(brain)
        probes = _spread(inside, _N_PROBES)
        self._mean_removed = is_mean_removed(reference.data)
        if self._mean_removed:
            settings = settings.model_copy(update={"correct": False})
        self._aligner = Aligner(reference, settings)
        self._weights = EchoWeights(reference) if reference.echoes else None
        self._max_fd_mm = settings.max_fd_mm
        self._brain = Sampler(reference, inside)
        self._probes = Sampler(reference, probes)
        self._needed = None if needed is None else Sampler(reference, _spread(needed, 500))
        total = np.abs(reference.data.ravel()[probes], dtype=float).mean() * np.sqrt(len(probes))
        self._to_percent = 100 / max(float(total), 1e-30)
        self.reset()

    def reset(self) -> None:
        """Forget the run so far."""
        self._aligner.reset()
        self._last_good: Floats | None = None
        self._last_seen: Floats | None = None
        self._usual_dvars: float | None = None
        self._first: list[Floats] = []

    def step(self, volume: Volume | None) -> Screened:
        """Judge the next volume; InputError if it cannot be of the reference's head."""
        if volume is None:
            return Screened(problem="missing", reason="the volume never arrived")
        if self._weights:
            volume = self._combine(volume, self._weights)
        holes = _holes(volume)
        if holes is not None:
            volume = replace(volume, data=np.where(holes, 0, volume.data))
        if is_empty(volume):
            return Screened(problem="missing", reason="the volume is empty")
        try:
            alignment = self._align(volume)
        except InputError:
            if holes is None or self._last_seen is None:
                raise
            alignment = None
        # Masked data often has NaN around the brain, which is harmless.
        if alignment is None or (holes is not None and self._hits_brain(holes, volume, alignment)):
            return Screened(problem="missing", reason="the volume has NaN or infinite voxels")
        reason = self._spoiled_by(volume, alignment)
        probes = self._probes.sample(volume, alignment, 1 / alignment.gain)
        dvars, jumped, spike = self._compare(probes)
        if spike and not reason:
            reason = f"the image changed by {dvars:.1f} %, far more than usual"
        self._last_seen = probes
        if reason:
            return Screened(volume, alignment, "motion", reason, dvars)
        self._last_good = probes
        jumped |= self._began_badly(probes)
        return Screened(volume, alignment, dvars=dvars, jumped=jumped)

    def _combine(self, volume: Volume, weights: EchoWeights) -> Volume:
        """Until the run has a usable volume, a rough sum shows where its head lies."""
        if self._last_good is None:
            weights.place(volume)
            # Misplaced weights bias the first alignment, so there is a second.
            for _ in range(2):
                rough = weights.combine(volume)
                rough = replace(rough, data=np.nan_to_num(rough.data, posinf=0, neginf=0))
                if is_empty(rough):
                    break
                found = self._align(rough)
                self._aligner.reset()
                weights.place(volume, found.to_volume if found.trusted else None)
        return weights.combine(volume)

    def _align(self, volume: Volume) -> Alignment:
        if not self._mean_removed:
            return self._aligner.step(volume)
        if self._last_seen is None and not is_mean_removed(volume.data):
            raise InputError(
                "The reference comes from data whose mean was removed, and this run's was not. "
                "Train on runs as the scanner made them."
            )
        return replace(self._aligner.step(volume), gain=1.0, trusted=True)

    def _hits_brain(self, holes: Bools, volume: Volume, alignment: Alignment) -> bool:
        marked = Volume(holes.astype(np.float32), volume.affine)
        return bool(self._brain.sample(marked, alignment).max() > 0.5)

    def _spoiled_by(self, volume: Volume, alignment: Alignment) -> str | None:
        if not alignment.trusted:
            return "the volume does not fit the reference"
        coverage = self._needed.coverage(volume, alignment) if self._needed else 1.0
        if coverage < MIN_COVERAGE:
            reason = f"only {coverage:.0%} of the model's voxels lie inside the slab"
            if self._last_seen is None:
                self._aligner.reset()
                raise InputError(
                    f"The run does not cover the model: {reason}, and {MIN_COVERAGE:.0%} are "
                    "needed. Prescribe the slices as for the localizer, or train again."
                )
            return reason
        if alignment.fd_mm > self._max_fd_mm:
            return f"the head moved by {alignment.fd_mm:.1f} mm"
        return None

    def _compare(self, probes: Floats) -> tuple[float, bool, bool]:
        """DVARS; whether the image has shifted and stayed there; whether it is still unsettled."""
        if self._last_good is None or self._last_seen is None:
            return 0.0, False, False
        dvars = recent = self._change(probes, self._last_good)
        if disturbed := self._last_seen is not self._last_good:
            recent = min(dvars, self._change(probes, self._last_seen))
        usual = self._usual_dvars or recent
        limit = max(_SPIKE_RATIO * usual, _SPIKE_FLOOR_PERCENT)
        # Falls quickly, since a run's first changes are large. Rises too, so that a run which
        # has turned noisy is not refused for ever.
        self._usual_dvars = usual + (0.5 if recent < usual else 0.1) * (min(recent, limit) - usual)
        jumped = disturbed and dvars > max(_JUMP_RATIO * usual, _SPIKE_FLOOR_PERCENT)
        return dvars, jumped, recent > limit

    def _began_badly(self, probes: Floats) -> bool:
        """Whether this volume shows an earlier one, which was taken on trust, to be spoiled."""
        if len(self._first) >= N_FIRST_VOLUMES:
            return False
        changes = [self._change(probes, earlier) for earlier in self._first] or [0.0]
        spoiled = max(changes) > max(_SPIKE_RATIO * min(changes), _SPIKE_FLOOR_PERCENT)
        if spoiled:
            self._first, self._usual_dvars = [], min(changes)
        self._first.append(probes)
        return spoiled

    def _change(self, probes: Floats, earlier: Floats) -> float:
        return math.sqrt(squared_distance(probes, earlier)) * self._to_percent


def _spread(voxels: Ints, most: int) -> Ints:
    if len(voxels) <= most:
        return voxels
    return voxels.take(np.linspace(0, len(voxels) - 1, most).astype(int))


def _holes(volume: Volume) -> Bools | None:
    if volume.data.dtype.kind != "f":
        return None
    finite = np.isfinite(volume.data)
    return None if finite.all() else ~finite


def is_empty(volume: Volume) -> bool:
    """Whether all voxels are alike, taking those that are not finite as 0."""
    data = volume.data
    i, j, k = data.shape
    # Two voxels settle it for almost every real volume.
    if 0 < abs(data.item(0, j // 2, k // 2) - data.item(i // 2, j // 2, k // 2)) < math.inf:
        return False
    finite = np.nan_to_num(data, posinf=0, neginf=0) if data.dtype.kind == "f" else data
    return bool(finite.min() == finite.max())
