"""Each class's strength, as a signal. It also withholds the label where no class stands out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from protocols.errors import InputError
from protocols.tables.labels import label_key
from protocols.wire.quantities import strengths
from rtdecode.arrays import Floats
from rtdecode.decoder.strength import StrengthMeter, UsualBlock, strength_model
from rtdecode.model import Model
from rtdecode.preprocess.baseline import BaselineModel, Noise
from rtdecode.preprocess.response import CANONICAL_PEAK_S
from rtdecode.signals.decoder import DecoderSignal
from rtdecode.signals.signal import (
    BlockTally,
    DonorValues,
    Fields,
    Frame,
    Reading,
    Signal,
    SignalSetup,
)
from rtdecode.volumes.volume import Volume

NONE_OF_THESE = "no class stands out of rest"
_NO_LABEL = {"status": "uncertain", "reason": NONE_OF_THESE, "label": None}
_USUAL_NOISE = Noise(drift=0.03, slope=3e-4, ar1=0.7, ar1_coefficient=0.6, white=0.3)


class StrengthSignal(Signal):
    """Runs after the decoder. Its numbers are the strengths, and then their standard deviations."""

    name = "strength"
    scale = (0.0, 1.5)

    def __init__(self, setup: SignalSetup) -> None:
        model, protocol = setup.model, setup.protocol
        if not model or not self._is_measurable(setup):
            raise InputError(
                '[feedback] signal = "strength" needs a model with classes. Train one, or choose '
                "another signal."
            )
        self._classes, self.quantities = model.classes, strengths(model.classes)
        peak_s = model.chosen.get("response_peak_s", CANONICAL_PEAK_S)
        block = None
        if "block_s" in model.chosen:
            block = UsualBlock(model.chosen["block_s"], model.chosen["block_coverage"])
        self.model = strength_model(
            model.class_decoder,
            model.classes,
            peak_s,
            protocol.feedback.rest_labels,
            _baseline(model),
            block,
        )
        self.model = replace(self.model, sd_scale=model.chosen.get("strength_sd_scale", 1.0))
        self._n_sds = protocol.decoding.stand_out_sd
        if self._n_sds is None:
            self._n_sds = model.chosen.get("stand_out_sd", 0.0)
        if not self.model.patterns.any(axis=1).all():
            self._n_sds = 0.0  # Rest is a class, so the label already says so.

    @classmethod
    def wanted(cls, setup: SignalSetup) -> bool:
        # A service with no model yet may have this signal in its protocol, as with the decoder.
        return cls._is_measurable(setup) or (setup.model is not None and super().wanted(setup))

    @staticmethod
    def _is_measurable(setup: SignalSetup) -> bool:
        return bool(setup.model and DecoderSignal.wanted(setup) and _baseline(setup.model))

    def start(self, reference: Volume, tr_s: float) -> None:
        self._meter = StrengthMeter(self.model)

    def step(self, frame: Frame) -> Reading:
        screened, decoded = frame.screened, frame.earlier[DecoderSignal.name]
        fd_mm = screened.alignment.fd_mm if screened.alignment else 0.0
        found = self._meter.step(
            decoded.projected, frame.block_onset_s, fd_mm=fd_mm, jumped=screened.jumped
        )
        if found is None or decoded.values is None:
            return self.reading(None)
        fields = self._fields(found.strengths, found.sds)
        is_labelled = self._n_sds and decoded.fields["label"] is not None
        if is_labelled and not self._meter.stands_out(found, self._n_sds or 0.0):
            fields.update(_NO_LABEL)
        return Reading(
            fields, np.array(found.strengths + found.sds), np.array(found.baseline_variance)
        )

    def reading(self, numbers: Any) -> Reading:
        if numbers is None:
            return Reading({"strength": None, "strength_sd": None})
        values, n_classes = np.asarray(numbers, float), len(self._classes)
        return Reading(
            self._fields(values[:n_classes].tolist(), values[n_classes:].tolist()), values
        )

    def _fields(self, strengths: list[float], sds: list[float]) -> Fields:
        return {
            "strength": dict(zip(self._classes, strengths, strict=True)),
            "strength_sd": dict(zip(self._classes, sds, strict=True)),
        }

    def tally(self, *, sham: bool = False) -> BlockTally:
        return _StrengthTally(self)

    def recorded(self, decision: Mapping[str, Any]) -> list[float | None]:
        """A donor from before strength existed lends numbers that follow their probabilities."""
        if decision.get("strength") or not decision["probabilities"]:
            return super().recorded(decision)
        chance = 1 / len(self._classes)
        above = np.array([decision["probabilities"][name] - chance for name in self._classes])
        # Some class wins at rest too, and probabilities are far steadier than strengths.
        sizes = above.clip(0) / (1 - chance) * (1.0 if decision["block"] else 0.2)
        sds = self.model.sds(0.0)
        noise = np.random.default_rng(list(above.tobytes())).normal(size=len(sds))
        return [*(sizes + sds * noise).tolist(), *sds.tolist()]

    def borrow(self, true: Reading, borrowed: DonorValues) -> Reading:
        """The deviations stay true: they follow from timing and motion, which the operator sees."""
        assert true.values is not None
        values, n_classes = super().borrow(true, borrowed).values, len(self._classes)
        assert values is not None
        responds = self.model.patterns.any(axis=1)
        reading = self.reading(np.r_[values[:n_classes] * responds, true.values[n_classes:]])
        if self._n_sds and borrowed.decision.get("reason") == NONE_OF_THESE:
            reading.fields.update(_NO_LABEL)
        return replace(reading, features=true.features)


class _StrengthTally(BlockTally):
    """The mean strengths. Averaging lessens the noise, and not the baseline's error."""

    def __init__(self, signal: StrengthSignal) -> None:
        self._signal = signal
        self._sums = np.zeros(len(signal.model.filters))
        self._baseline_variances, self._n_volumes = 0.0, 0

    def add(self, values: Floats, features: Floats | None = None, sign: int = 1) -> None:
        assert features is not None
        self._sums += sign * values[: len(self._sums)]
        self._baseline_variances += sign * float(features)
        self._n_volumes += sign

    def result(self) -> Fields:
        model, n_volumes = self._signal.model, self._n_volumes
        if not n_volumes:
            return {}
        sds = model.sds(max(self._baseline_variances, 0) / n_volumes, n_volumes)
        return self._signal.reading(np.concatenate([self._sums / n_volumes, sds])).fields


def _baseline(model: Model) -> BaselineModel | None:
    """The tracker's model with the classes' responses.

    A model of the first release with a class-blind baseline lacks them, so they are taken from its
    examples. These flatter the patterns, and its strengths therefore read low.
    """
    decoder, kept = model.class_decoder, model.reactivation
    baseline = decoder.class_aware or decoder.baseline
    if baseline.state_means.any():
        return baseline
    if kept is None or len(np.unique(kept.labels)) < len(model.classes):
        return None
    projected = kept.examples.astype(np.float32) @ baseline.unmixing.T
    means = np.array([projected[kept.labels == n].mean(axis=0) for n in range(len(model.classes))])
    is_rest = np.array([label_key(name) == "rest" for name in model.classes])
    # The examples are centred on the whole run, so the volumes outside them give the zero.
    share = min(len(projected) / max(sum(run["n_volumes"] for run in model.inputs), 1), 0.75)
    zero = means[is_rest][0] if is_rest.any() else -projected.mean(axis=0) * share / (1 - share)
    return replace(baseline, state_means=means[~is_rest] - zero, noise=_USUAL_NOISE)
