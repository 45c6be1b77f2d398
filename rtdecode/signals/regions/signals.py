"""Regions' percent changes, the correlation between regions, and a weight map's response."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from protocols.errors import InputError, warn
from protocols.wire.quantities import Quantity, of_regions
from rtdecode.arrays import Bools, Floats
from rtdecode.preprocess.mask import brain_mask
from rtdecode.signals.regions.correlation import MIN_WINDOW_VOLUMES, WindowedCorrelation
from rtdecode.signals.regions.masks import Mask, Region, locate, place, signal_mask, warn_of_overlap
from rtdecode.signals.regions.means import RegionMeans, smoothed
from rtdecode.signals.regions.nuisance import NuisanceFit, Regressors
from rtdecode.signals.regions.rest_check import rest_advice
from rtdecode.signals.regions.signal_change import STALE_S, SignalChange
from rtdecode.signals.signal import DonorValues, Frame, Reading, Signal, SignalSetup
from rtdecode.volumes.volume import Volume

_SHOWN = Quantity("percent_change", ["percent_change"], "%", "The change that feedback follows")


class _MaskSignal(Signal):
    """Numbers from the means of some masks, each with a name for pictures."""

    def __init__(self, setup: SignalSetup, masks: Sequence[tuple[str, Mask]]) -> None:
        self._settings, self._denoising = setup.protocol.feedback, setup.protocol.denoising
        self._names, self._masks = zip(*masks, strict=True)
        paths = filter(None, [self._denoising.white_matter, self._denoising.fluid])
        self._tissues = [signal_mask(path, setup) for path in paths]
        self._reference: Volume | None = None
        if setup.reference:
            self._place_on(setup.reference)
            warn_of_overlap(self._masks, self._placed)

    def start(self, reference: Volume, tr_s: float) -> None:
        if reference is not self._reference:
            self._place_on(reference)
        regressors = self._regressors
        self._fit = NuisanceFit(len(self._masks), regressors.count, tr_s) if regressors else None
        self._clean = self._fit.clean if self._fit else None

    def regions(self) -> dict[str, Floats]:
        assert self._reference
        pairs = zip(self._names, self._placed, strict=True)
        return {name: region.image(self._reference) for name, region in pairs}

    def recorded(self, decision: Mapping[str, Any]) -> list[float | None]:
        numbers = super().recorded(decision)
        if self._settings.signal == self.name:
            numbers[0] = decision["feedback"]["signal"]  # Where every release has written it.
        return numbers

    def _place_on(self, reference: Volume) -> None:
        settings, brain = self._denoising, brain_mask(reference.data)
        self._placed, read, own = self._regions_on(reference, brain)
        self._means, self._regressors = RegionMeans(read, reference), None
        if settings.motion or settings.global_signal or self._tissues:
            self._regressors = Regressors(settings, self._tissues, reference, brain, own)
        self._reference = reference

    def _regions_on(
        self, reference: Volume, brain: Bools
    ) -> tuple[list[Region], list[Region], Bools]:
        """The regions as they were given and as they are read, and what no tissue may include."""
        placed = [place(mask, reference) for mask in self._masks]
        own = np.zeros(brain.shape, bool)
        for region in placed:
            own.flat[region.voxels] = True
        fwhm_mm = self._denoising.smoothing_fwhm_mm
        return placed, [smoothed(region, reference, brain, fwhm_mm) for region in placed], own

    def _levels(self, means: Floats, gain: float) -> Floats:
        """Dividing by the volume's overall intensity takes out the scanner's drift."""
        return means / gain

    def _read(self, frame: Frame) -> tuple[Floats | None, Floats | None]:
        """The means, and a row of their levels followed by any regressors. None in a gap."""
        volume, alignment, means, row = frame.screened.volume, frame.screened.alignment, None, None
        if volume and alignment and not frame.screened.problem:
            means = self._means.measure(volume, alignment)
            row = self._levels(means, alignment.gain)
            row[row <= 0] = np.nan
            if self._regressors:
                nuisance = self._regressors.measure(volume, alignment)
                row = np.concatenate([row, nuisance]) if np.isfinite(nuisance).all() else None
        if self._fit:
            self._fit.step(row, frame)
        return means, row


class _ChangeSignal(_MaskSignal):
    """Percent changes against the latest rest."""

    def __init__(self, setup: SignalSetup, masks: Sequence[tuple[str, Mask]]) -> None:
        super().__init__(setup, masks)
        self.advice = f"Its baseline needs rest. {rest_advice(self._settings)}"

    def start(self, reference: Volume, tr_s: float) -> None:
        super().start(reference, tr_s)
        self._change = SignalChange(self._settings.baseline_s, tr_s, self._clean)
        self._is_stale = False

    def alarms(self) -> list[tuple[str, str]]:
        if not (self._is_stale and self._settings.signal == self.name):
            return []
        text = f"There has been no rest for {STALE_S:g} s, so drift will look like activity."
        return [("no_rest", f"{text} {rest_advice(self._settings)}")]

    def _changes(self, row: Floats | None, frame: Frame) -> Floats | None:
        if frame.screened.jumped:  # A lasting shift would read as activity.
            self._change.forget()
        onset_s = frame.block_onset_s
        self._is_stale = onset_s is not None and self._change.is_stale(onset_s)
        return self._change.step(row, frame.acquired_s, frame.time_s, onset_s is not None)


class RegionSignal(_ChangeSignal):
    """Each named region's mean and percent change, and the change that is shown.

    That is one region's, less that of any control region.
    """

    name = "region"

    def __init__(self, setup: SignalSetup) -> None:
        protocol, settings = setup.protocol, setup.protocol.feedback
        names, paths = list(protocol.regions), list(protocol.regions.values())
        masks = [(name, _named_mask(name, setup)) for name in names]
        self._n_named = len(names)
        self._shown: int | None = None
        self._control: int | None = None
        self.quantities = of_regions(names)
        if settings.signal == self.name:
            self.quantities = [_SHOWN, *self.quantities]
            self._shown = names.index(name) if (name := protocol.shown_region) else len(masks)
            masks += _unnamed(settings.masks, setup)
            if (control := settings.control_mask) in paths:
                self._control = paths.index(control)
            elif control:
                self._control = len(masks)
                masks += _unnamed([control], setup)
        super().__init__(setup, masks)

    @classmethod
    def wanted(cls, setup: SignalSetup) -> bool:
        return bool(setup.protocol.regions) or super().wanted(setup)

    def measure(self, frame: Frame) -> list[float] | None:
        means, row = self._read(frame)
        found = self._changes(row, frame)
        if means is None:
            return None
        change = [np.nan] * len(means) if found is None else found.tolist()
        numbers = [n for pair in zip(change, means[: self._n_named], strict=False) for n in pair]
        if self._shown is None:
            return numbers
        control = 0.0 if self._control is None else change[self._control]
        return [change[self._shown] - control, *numbers]

    def borrow(self, true: Reading, borrowed: DonorValues) -> Reading:
        """What is shown must still follow from the named regions, once those are varied."""
        reading = super().borrow(true, borrowed)
        parts = [part for part in (self._shown, self._control) if part is not None]
        if reading.values is None or not parts or max(parts) >= self._n_named:
            return reading
        shown, *control = reading.values[1::2][parts]
        return self.reading([shown - sum(control), *reading.values[1:]])


class PatternSignal(_ChangeSignal):
    """Each voxel's percent change times its weight, over the sum of the weights' sizes."""

    name = "pattern"
    quantities = (Quantity("pattern", ["pattern"], "%", "The weight map's response"),)
    scale = (-0.2, 0.2)

    def __init__(self, setup: SignalSetup) -> None:
        path = setup.protocol.feedback.weight_map
        assert path
        super().__init__(setup, [(path.name, signal_mask(path, setup, weighted=True))])

    def measure(self, frame: Frame) -> Floats | None:
        return self._changes(self._read(frame)[1], frame)

    def _regions_on(
        self, reference: Volume, brain: Bools
    ) -> tuple[list[Region], list[Region], Bools]:
        (mask,) = self._masks
        whole = locate(mask, reference)
        inside = brain.ravel()[whole.voxels]
        if not inside.any():
            raise InputError(f"The weight map {mask.path} lies outside the brain. Place it again.")
        placed = Region(whole.voxels[inside], whole.weights[inside])
        # Weights on intensities, which give the weighted mean of the voxels' relative changes.
        size, usual = np.abs(placed.weights).sum(), reference.data.ravel().astype(float)
        read = smoothed(placed, reference, brain, self._denoising.smoothing_fwhm_mm)
        weights = read.weights / size / usual[read.voxels]
        self._factor, self._offset = np.abs(weights).sum(), 1 - read.weights.sum() / size
        # A map may cover the whole brain, so no tissue can keep clear of it.
        return [placed], [Region(read.voxels, weights)], np.zeros(brain.shape, bool)

    def _levels(self, means: Floats, gain: float) -> Floats:
        levels: Floats = self._offset + self._factor * means / gain
        return levels


class CorrelationSignal(_MaskSignal):
    """The regions' correlation over a sliding window, with any control region partialled out."""

    name = "correlation"
    quantities = (Quantity("correlation", ["correlation"], "", "The regions' correlation"),)
    advice = "Check the masks and the head's motion."
    limits = (-1.0, 1.0)

    def __init__(self, setup: SignalSetup) -> None:
        settings, regions = setup.protocol.feedback, setup.protocol.regions
        self.lead_in_s = settings.window_s
        if setup.tr_s:
            _window_volumes(self.lead_in_s, setup.tr_s)
        control = settings.control_mask
        masks = _unnamed(settings.masks, setup) or [
            (name, _named_mask(name, setup)) for name in regions if regions[name] != control
        ]
        self._n_regions = len(masks)
        if self._n_regions < 2:
            raise InputError("A correlation needs two regions besides the control. Add one.")
        controls = [
            (name, _named_mask(name, setup)) for name in regions if regions[name] == control
        ]
        super().__init__(setup, masks + (controls or _unnamed([control] if control else [], setup)))

    def start(self, reference: Volume, tr_s: float) -> None:
        super().start(reference, tr_s)
        n_volumes = _window_volumes(self._settings.window_s, tr_s)
        self._window = WindowedCorrelation(self._n_regions, n_volumes, self._clean)

    def measure(self, frame: Frame) -> list[float] | None:
        if frame.screened.jumped:
            self._window.forget()
        _, row = self._read(frame)
        r = self._window.step(row if row is not None and np.isfinite(row).all() else None)
        return None if r is None else [r]


def _named_mask(name: str, setup: SignalSetup) -> Mask:
    mask = signal_mask(setup.protocol.regions[name], setup, weighted=True)
    values = np.ones(1) if mask.values is None else np.unique(mask.values[mask.inside])
    if values[0] < 0:
        raise InputError(
            f"The mask {mask.path} of the region {name} has negative values, so it has no mean. "
            'Threshold it, or use it as [feedback] weight_map with signal = "pattern".'
        )
    if len(values) > 1 and (values == values.round()).all() and len(values) < 50:
        warn(
            f"The mask {mask.path} holds {len(values)} whole numbers, which are taken as weights. "
            "If they are an atlas's labels, cut out the region with `rtdecode mask`."
        )
    return mask


def _unnamed(paths: Sequence[Path], setup: SignalSetup) -> list[tuple[str, Mask]]:
    """Masks of `[feedback]`. A file's name has a dot, so it is never a region's name."""
    return [(path.name, signal_mask(path, setup)) for path in paths]


def _window_volumes(window_s: float, tr_s: float) -> int:
    if (n_volumes := round(window_s / tr_s)) < MIN_WINDOW_VOLUMES:
        raise InputError(
            f"[feedback] window_s = {window_s:g} is under {MIN_WINDOW_VOLUMES} volumes, "
            f"too few for a correlation. Make it {MIN_WINDOW_VOLUMES * tr_s:g} or more."
        )
    return n_volumes
