"""How much of each class's pattern a volume holds: 0 at rest, 1 in a localizer block.

It works in the few dimensions that the baseline tracker projects to, where the noise is white.
Every model has those, so it needs nothing of the classifier.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg

from protocols.tables.events import Event
from protocols.tables.labels import label_key
from rtdecode.arrays import Floats
from rtdecode.decoder.decoder import Decoder
from rtdecode.per_volume import per_volume
from rtdecode.preprocess.baseline import BaselineModel, Noise
from rtdecode.preprocess.deconvolution import Deconvolver
from rtdecode.preprocess.response import expected_response
from rtdecode.preprocess.rest_baseline import UNKNOWN_VARIANCE, RestBaseline
from rtdecode.preprocess.screen import N_FIRST_VOLUMES
from rtdecode.vectors import linear

STAND_OUT_SD = 2.0  # What `train` gives a new model.
# A class stands out from the first size up at the soonest. Doubt about the baseline raises the
# bar no further than the second, or a run without rest would end with no labels at all.
_STAND_OUT_SIZES = (0.25, 0.45)
_LOOKS_IDLE = 0.3  # Without marked rest, a volume with less of every pattern is taken for rest.
_REST_OVERDUE_S = 90.0
_USUAL_BLOCK_S, _SHORT_BLOCK_S, _LONGEST_BLOCK_S = 20.0, 12.0, 120.0
_HELD_S = 60.0  # With no block marked, a state that lasts longer than this begins to fade.
# Patterns that differ by less than this variance, or this share of their own, are not pulled apart.
_INSEPARABLE, _INSEPARABLE_SHARE = 2.0, 0.1
# A movement shifts the image for good: the variance per square mm beyond the usual.
_USUAL_FD_MM, _SHIFT_VARIANCE = 0.3, 10.0
_LEAD_IN_S = 40.0
_LONGEST_MEAN = 256  # Volumes. Beyond them the baseline's error is all that counts.


@dataclass(frozen=True)
class UsualBlock:
    """The localizer block that a strength of 1 stands for.

    Training models each row of an event table as at least one TR long, so the rows of single
    stimuli may cover their block more than once: `coverage` times.
    """

    length_s: float
    coverage: float = 1.0


@dataclass(frozen=True, eq=False)
class StrengthModel:
    """`patterns` and `filters` are (classes x dimensions), with zeros for a class that is rest.

    A pattern is a localizer block's mean after the filter over time, `taps`. A filter gives 1 for
    its own pattern and 0 for the others, as far as they can be told apart. `size` is the length of
    a typical response on its plateau.
    """

    patterns: Floats
    filters: Floats
    size: float
    noise: Noise
    taps: Floats
    tr_s: float
    delay_s: float
    peak_s: float
    sd_scale: float = 1.0  # How the errors of held-out blocks compared with the noise's account.

    @cached_property
    def unit_sds(self) -> Floats:
        """Of each strength, if the activity's error has a variance of 1 in any direction."""
        sds: Floats = self.sd_scale * np.linalg.norm(self.filters, axis=1)
        return sds

    def sds(self, baseline_variance: float, n_volumes: int = 1) -> Floats:
        """Of each strength's mean over so many volumes, which lessens the noise alone."""
        noise = self.noise_variance(min(n_volumes, _LONGEST_MEAN))
        return self.unit_sds * math.sqrt(noise + baseline_variance)

    def noise_variance(self, n_volumes: int = 1) -> float:
        """Of the mean of so many filtered volumes in any direction, if the baseline were known."""
        return _noise_variance(self, n_volumes)


@lru_cache(maxsize=_LONGEST_MEAN)
def _noise_variance(model: StrengthModel, n_volumes: int) -> float:
    weights, noise = np.convolve(model.taps, np.full(n_volumes, 1 / n_volumes)), model.noise
    products = np.correlate(weights, weights, "full")
    lags = np.abs(np.arange(len(products)) - (len(weights) - 1))
    slow = noise.ar1 * products @ noise.ar1_coefficient**lags
    return float(slow + noise.white * weights @ weights)


def strength_model(
    decoder: Decoder,
    classes: Sequence[str],
    peak_s: float,
    rest_labels: Sequence[str] = (),
    baseline: BaselineModel | None = None,
    block: UsualBlock | None = None,
) -> StrengthModel:
    """Derive it from a decoder. A class among `rest_labels` is the zero of the others.

    Without `block`, each row of the localizer's event tables is taken for a block.
    """
    baseline = baseline or decoder.class_aware or decoder.baseline
    # The tracker's states begin with the classes, but for one that is called rest.
    responds = np.array([label_key(name) != "rest" for name in classes])
    responses = np.zeros((len(classes), baseline.state_means.shape[1]))
    stays = float(np.clip(baseline.transitions[0, 0], math.exp(-1), 1 - 1e-6))
    block = block or UsualBlock(-decoder.tr_s / math.log(stays))
    responses[responds] = baseline.state_means[: responds.sum()] * block.coverage
    resting = ~responds | np.isin(list(map(label_key, classes)), list(map(label_key, rest_labels)))
    if resting.any() and not resting.all():
        responses -= responses[resting].mean(axis=0)
        responses[resting] = 0
    own = responses.any(axis=1)
    size, filters = 1.0, np.zeros_like(responses)
    if own.any():
        size = float(np.sqrt(np.square(responses[own]).sum(axis=1).mean()))
        filters[own] = _separating_filters(responses[own], size)
    timing = decoder.taps, decoder.tr_s, decoder.delay_s, peak_s
    model = StrengthModel(responses, filters, size, baseline.noise, *timing)
    gain = _block_gain(model, min(block.length_s, _LONGEST_BLOCK_S))
    return replace(model, patterns=responses * gain, filters=filters / gain)


def _separating_filters(patterns: Floats, size: float) -> Floats:
    """The pseudo-inverse, less the directions that are mostly noise, as in left, right and both."""
    left, values, right = linalg.svd(patterns, full_matrices=False)
    least = min(_INSEPARABLE, _INSEPARABLE_SHARE * size**2)
    filters = (left * values**3 / (values**4 + least**2)) @ right
    scaled: Floats = filters / (filters * patterns).sum(axis=1, keepdims=True)
    return scaled


def _block_gain(model: StrengthModel, block_s: float) -> float:
    """The mean that a noiseless block reads, which its edges keep below its plateau."""
    tr_s, n_inside = model.tr_s, max(round(block_s / model.tr_s), 1)
    first = math.ceil((_LEAD_IN_S + model.delay_s) / tr_s)
    onset_s = (first - 0.5) * tr_s - model.delay_s
    block = Event(onset_s, n_inside * tr_s, "")
    course = expected_response([block], first + n_inside, tr_s, model.peak_s)
    unit = np.ones((1, 1))
    meter = StrengthMeter(replace(model, patterns=unit, filters=unit))
    found = [meter.step(v, onset_s if n >= first else None) for n, v in enumerate(course[:, None])]
    return max(float(np.mean([one.strengths[0] for one in found[first:] if one])), 0.1)


@per_volume
class Measurement:
    """One volume's strengths and their standard deviations, by class.

    `sizes` is each pattern's own share of the volume, which a like pattern raises too.
    `baseline_variance` is the part of the error that averaging does not reduce.
    """

    strengths: list[float]
    sds: list[float]
    sizes: list[float]
    baseline_variance: float


class StrengthMeter:
    """One run's measurements. It is told the timing of blocks, and never their labels."""

    def __init__(self, model: StrengthModel) -> None:
        self._model = model
        self._noise_variance = model.noise_variance()
        lengths = np.linalg.norm(model.patterns, axis=1)
        per_length = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        self._per_length, self._unit_sds = per_length.tolist(), model.unit_sds.tolist()
        matched = model.patterns * per_length[:, None] ** 2
        self._readout = np.ascontiguousarray(np.vstack([model.filters, matched]), np.float32)
        self._no_bias = np.zeros(len(self._readout))
        n_dimensions = model.patterns.shape[1]
        self._deconvolver = Deconvolver(model.taps, n_dimensions)
        self._marked = RestBaseline(
            model.noise, model.size, n_dimensions, model.tr_s, model.delay_s, model.peak_s
        )
        # Time outside blocks is rest only if blocks are marked at all. Until one is, both are kept.
        self._unmarked: RestBaseline | None = copy.deepcopy(self._marked)
        self._n_volumes = self._n_usable = 0
        self._rested_s = self._idle_s = self._shift_variance = 0.0
        self._onset_s: float | None = None
        self._previous_block_s: float | None = None  # If it ran straight into this one.

    def step(
        self,
        projected: Floats | None,
        onset_s: float | None,
        *,
        fd_mm: float = 0.0,
        jumped: bool = False,
    ) -> Measurement | None:
        """The measurement for the moment `delay_s` before this volume, or None in a gap.

        `onset_s` is of the block that holds that moment, or None outside blocks.
        """
        time_s = self._n_volumes * self._model.tr_s - self._model.delay_s
        self._n_volumes += 1
        if onset_s != self._onset_s:
            self._previous_block_s = None if self._onset_s is None else time_s - self._onset_s
            self._onset_s = onset_s
        if onset_s is None:
            self._rested_s = time_s
        else:
            self._unmarked = None
        self._shift_variance += _SHIFT_VARIANCE * max(fd_mm - _USUAL_FD_MM, 0) ** 2
        shift_variance = 0.0
        if projected is not None:
            shift_variance = UNKNOWN_VARIANCE if jumped else self._shift_variance
            self._shift_variance = 0.0
            self._n_usable += 1
        baseline = self._unmarked or self._marked
        before = baseline.level.copy() if shift_variance and self._n_usable > 1 else None
        self._marked.step(projected, shift_variance)
        self._marked.mark(onset_s)
        if self._unmarked:
            self._unmarked.step(projected, shift_variance)
        if jumped and self._n_usable <= N_FIRST_VOLUMES:
            self._deconvolver.reset()
        elif before is not None:
            # The filter over time still holds volumes from before the shift.
            self._deconvolver.shift(baseline.level - before)
        activity = self._deconvolver.step(projected, baseline.level)
        if activity is None:
            return None
        variance = baseline.variance
        both = linear(self._readout, self._no_bias, activity).tolist()
        strengths, sizes = both[: len(self._unit_sds)], both[len(self._unit_sds) :]
        sd = math.sqrt(self._noise_variance + variance)
        found = Measurement(strengths, [sd * unit for unit in self._unit_sds], sizes, variance)
        lacks_rest = self._unmarked or time_s - self._rested_s > _REST_OVERDUE_S
        if lacks_rest and (time_s < 0 or max(sizes) < _LOOKS_IDLE):
            baseline.suppose_rest()
            self._idle_s = time_s
        elif self._unmarked and time_s - self._idle_s > _HELD_S:
            baseline.suppose_usual(_USUAL_BLOCK_S)
        elif self._previous_block_s is not None and onset_s is not None:
            baseline.suppose_usual(max(self._previous_block_s, time_s - onset_s, _SHORT_BLOCK_S))
        return found

    def stands_out(self, found: Measurement, n_sds: float) -> bool:
        """Whether any class's pattern is further above rest than noise would take it."""
        least, most = _STAND_OUT_SIZES
        by_noise = n_sds * math.sqrt(self._noise_variance)
        in_all = n_sds * math.sqrt(self._noise_variance + found.baseline_variance)
        pairs = zip(found.sizes, self._per_length, strict=True)
        return any(
            size > max(per * by_noise, least, min(per * in_all, most)) for size, per in pairs
        )
