"""What feedback will be like, from the strengths of held-out blocks and rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline.data.classes import is_rest
from offline.data.dataset import Dataset, PreparedRun
from offline.data.frames import REST
from offline.decoder.cross_validation import HeldOut
from offline.decoder.fit import DecoderFit
from offline.validation.localizer import Localizer
from protocols.settings import Protocol
from rtdecode.arrays import Bools, Floats
from rtdecode.decoder.decoder import Decoder
from rtdecode.decoder.strength import (
    STAND_OUT_SD,
    StrengthMeter,
    StrengthModel,
    UsualBlock,
    strength_model,
)
from rtdecode.decoder.verdict import needed_confidence
from rtdecode.signals.blocks import Blocks

_AFTER_BLOCK_S, _BEFORE_BLOCK_S = 4.0, 2.0  # The filter over time smears a block this far.
_FEWEST_AT_REST, _FEWEST_REPEATS = 10, 3
_RAISED = 0.35
_LEAST_SIZE = 0.05
_PRIOR_REPEATS = 4  # The noise model counts as this many blocks.


@dataclass(frozen=True)
class FeedbackOutlook:
    """Held-out figures; None where the localizer has too few blocks or too little rest.

    `smallest_change` is twice the standard deviation of a block's strength. `raised` lists each
    class whose blocks raise another's strength, that other class, and by how much. `sd_scale`
    brings the deviations that the noise model gives in line with the held-out ones.
    """

    smallest_change: float | None
    labels_at_rest: float | None
    raised: list[list[Any]]
    sd_scale: float


def describe(outlook: dict[str, Any]) -> list[str]:
    """The figures that a model stores, as sentences."""
    lines = []
    if (change := outlook["smallest_change"]) is None:
        lines.append("There are too few blocks to say how small a change one block can show.")
    else:
        lines.append(f"The smallest change in strength that one block can show is {change:.2f}.")
    if (share := outlook["labels_at_rest"]) is None:
        lines.append("There is too little rest to say how often it gets a label.")
    else:
        lines.append(f"At rest, {share:.0%} of volumes get the label of a task.")
    if raised := outlook["raised"][:3]:
        pairs = "; ".join(f"'{one}' raises '{other}' by {by:.2f}" for one, other, by in raised)
        lines.append(f"Some patterns overlap too much to measure apart: {pairs}.")
    return lines


def usual_block(dataset: Dataset) -> UsualBlock:
    """Rows of one class with no rest between them, as with a row per stimulus, are one block."""
    lengths_s: list[float] = []
    covered_s: list[float] = []
    for run in dataset.runs:
        label, onset_s = None, 0.0
        for event in sorted(e for e in run.events if e.label in dataset.classes):
            if event.label != label or event.onset_s > onset_s + lengths_s[-1] + dataset.tr_s / 2:
                label, onset_s = event.label, event.onset_s
                lengths_s.append(0.0)
                covered_s.append(0.0)
            modelled_s = max(event.duration_s, dataset.tr_s)
            lengths_s[-1] = max(lengths_s[-1], event.onset_s + modelled_s - onset_s)
            covered_s[-1] += modelled_s
    coverage = np.median(np.divide(covered_s, lengths_s))
    return UsualBlock(float(np.median(lengths_s)), float(coverage))


def feedback_outlook(
    localizer: Localizer,
    protocol: Protocol,
    fits: Sequence[DecoderFit],
    held_out: HeldOut,
    block: UsualBlock,
) -> FeedbackOutlook:
    """`fits` are the folds', at the delay of the `held_out` decisions."""
    dataset, settings = localizer.dataset, protocol.feedback
    strengths = np.full(held_out.scores.shape, np.nan)
    variances, models = np.zeros(len(strengths)), []
    stands_out, is_calm = np.zeros((2, len(strengths)), bool)
    for fold, fit in enumerate(fits):
        models.append(
            strength_model(
                fit.decoder, dataset.classes, fit.peak_s, settings.rest_labels, block=block
            )
        )
        for number in np.unique(held_out.runs[held_out.folds == fold]):
            rows = (held_out.folds == fold) & (held_out.runs == number)
            run, volumes = dataset.runs[number], np.maximum(held_out.volumes[rows], 0)
            found = _measure(models[-1], fit.decoder, run, dataset.mask, protocol)
            strengths[rows], variances[rows], stands_out[rows] = (each[volumes] for each in found)
            is_calm[rows] = _clear_of_blocks(held_out.times_s[rows], run, protocol)
    usable = held_out.decided & np.isfinite(strengths[:, 0])
    is_task = np.array([not (is_rest(c) or settings.is_rest(c)) for c in dataset.classes])

    probabilities = held_out.probabilities()
    labelled = probabilities.max(axis=1) >= needed_confidence(len(is_task), protocol.decoding)
    labelled &= is_task[probabilities.argmax(axis=1)] & (stands_out | ~is_task.all())
    at_rest = usable & is_calm & np.isin(held_out.classes, [REST, *np.flatnonzero(~is_task)])
    share = float(labelled[at_rest].mean()) if at_rest.sum() >= _FEWEST_AT_REST else None

    blocks = [usable & (held_out.blocks == b) for b in np.unique(held_out.blocks[usable]) if b >= 0]
    means = np.array([strengths[rows].mean(axis=0) for rows in blocks]).reshape(-1, len(is_task))
    truths = np.array([held_out.classes[rows][0] for rows in blocks], int)
    own = means[np.arange(len(truths)), truths][is_task[truths]]
    # A class's own blocks also differ in effort, so the error shows in the other classes' blocks.
    others = {
        (name, other): means[truths == truth, column]
        for truth, name in enumerate(dataset.classes)
        for column, other in enumerate(dataset.classes)
        if column != truth and is_task[column] and truth in truths
    }
    stated = [
        models[held_out.folds[rows][0]].sds(variances[rows].mean(), int(rows.sum()))[is_task]
        for rows in blocks
    ]
    n_repeats = sum(len(values) - 1 for values in others.values())
    squares = sum(values.var() * len(values) for values in others.values())
    sd = float(np.sqrt(squares / n_repeats)) if n_repeats >= _FEWEST_REPEATS else None
    # A fold's model has fewer blocks to judge its own scale by, so its held-out blocks set the 1.
    size = max(float(own.mean()), _LEAST_SIZE) if len(own) else 1.0
    claimed = n_repeats and float(np.mean(np.square(stated)))
    ratio = (squares / claimed + _PRIOR_REPEATS) / (n_repeats + _PRIOR_REPEATS) if claimed else 1.0
    raised: list[list[Any]] = [
        [*pair, float(values.mean() / size)]
        for pair, values in others.items()
        if sd is not None and values.mean() > max(_RAISED * size, 3 * sd / np.sqrt(len(values)))
    ]
    return FeedbackOutlook(
        smallest_change=None if sd is None else 2 * sd / size,
        labels_at_rest=share,
        raised=sorted(raised, key=lambda entry: -entry[2]),
        sd_scale=float(np.sqrt(ratio)),
    )


def _measure(
    model: StrengthModel, decoder: Decoder, run: PreparedRun, mask: Bools, protocol: Protocol
) -> tuple[Floats, Floats, Bools]:
    """By volume, as live: strengths (NaN in a gap), the baseline's variance, if any stands out."""
    meter, settings = StrengthMeter(model), protocol.feedback
    unmixing = decoder.baseline.unmixing / decoder.spread
    columns = np.searchsorted(np.flatnonzero(mask), decoder.voxels)
    projected = run.samples[:, columns] @ (unmixing @ decoder.smoothing).T
    projected -= unmixing @ decoder.centre
    run.release()
    blocks = Blocks(list, model.tr_s)
    for event in run.events:
        blocks.begin(event.onset_s, event.duration_s, event.label)
    n_sds = protocol.decoding.stand_out_sd
    n_sds = STAND_OUT_SD if n_sds is None else n_sds
    strengths = np.full((len(projected), len(model.filters)), np.nan)
    variances, stands_out = np.zeros(len(projected)), np.zeros(len(projected), bool)
    for n, values in enumerate(projected):
        onset_s, label = blocks.advance(n * model.tr_s - decoder.delay_s)
        blocks.completed()
        found = meter.step(
            values if run.usable[n] else None,
            None if settings.is_rest(label) else onset_s,
            fd_mm=float(np.nan_to_num(run.fd_mm[n])),
            jumped=bool(run.jumped[n]),
        )
        if found:
            strengths[n], variances[n] = found.strengths, found.baseline_variance
            stands_out[n] = not n_sds or meter.stands_out(found, n_sds)
    return strengths, variances, stands_out


def _clear_of_blocks(times_s: Floats, run: PreparedRun, protocol: Protocol) -> Bools:
    clear = np.ones(len(times_s), bool)
    for event in run.events:
        if not (is_rest(event.label) or protocol.feedback.is_rest(event.label)):
            since_s = times_s - event.onset_s
            clear &= (since_s < -_BEFORE_BLOCK_S) | (since_s >= event.duration_s + _AFTER_BLOCK_S)
    return clear
