"""Trains a model: fit, cross-validate, calibrate, assess."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from offline.analyses.assessment.assessment import Assessment, assess
from offline.analyses.assessment.feedback import feedback_outlook, usual_block
from offline.analyses.assessment.spoilers import Spoiler, find_spoiler, remarks_on_runs
from offline.analyses.reactivation.examples import keep_examples
from offline.analyses.trials.live import fit_trial_model
from offline.data.dataset import Dataset, Progress, load_dataset, quietly
from offline.decoder.cross_validation import CrossValidation, HeldOut, hold_out
from offline.decoder.delay import delay_costs, off_the_edges
from offline.decoder.fit import DecoderFit, at_delay, fit_decoder
from offline.threads import MOST_THREADS, threaded
from offline.validation.folds import MOST_FOLDS, Fold, make_folds
from offline.validation.localizer import Localizer, check_volumes
from offline.validation.metrics import measure
from protocols.errors import InputError, warn
from protocols.settings import Protocol
from protocols.settings.protocol_file import override
from protocols.settings.training import TrainingSettings
from rtdecode.decoder.strength import STAND_OUT_SD
from rtdecode.model import Model

_UNTESTED_LAPSE = 0.5


@dataclass(frozen=True, eq=False)
class Training:
    """A model, and the evidence for it."""

    model: Model
    dataset: Dataset
    held_out: HeldOut
    assessment: Assessment


def train_model(
    runs: Sequence[Path | str],
    protocol: Protocol | None = None,
    *,
    events: Sequence[Path | str] = (),
    estimator: Any = None,
) -> Model:
    """Train on localizer runs. `model.validation` says how well it did on held-out ones.

    Args:
        runs: 4D NIfTI files, scanner folders or records, each with its events.
        protocol: The settings. Default: `Protocol()`.
        events: An event table for each run, or one for all. Default: those beside the runs.
        estimator: Any scikit-learn classifier or pipeline whose `decision_function` is linear,
            in place of the protocol's. The model keeps only its weights.

    Example:
        >>> model = train_model(["run-01_bold.nii.gz", "run-02_bold.nii.gz"])
        >>> model.classes
        ('face', 'house', 'tool')
    """
    protocol = protocol or Protocol()
    if estimator is not None:
        from offline.decoder.classifiers.custom import CustomSettings  # It needs scikit-learn.

        stated = protocol.training.model_dump(exclude_unset=True) | {"classifier": "custom"}
        custom = CustomSettings(**stated, estimator=estimator)
        protocol = protocol.model_copy(update={"training": custom})
    dataset = load_dataset(runs, protocol, events=events)
    if protocol.training.target:
        from offline.analyses.target.train import train_target  # It needs scikit-learn.

        return train_target(dataset, protocol).model
    return train(dataset, protocol).model


def train(dataset: Dataset, protocol: Protocol, progress: Progress = quietly) -> Training:
    """Every fold repeats all of the fitting, so its decisions are those a live run would get."""
    _warn_of_unused(protocol.training)
    with threadpool_limits(1):  # So that the model is the same on any number of cores.
        return _train(dataset, protocol, progress, [])


def _fit_all(
    localizer: Localizer, folds: Sequence[Fold], progress: Progress
) -> tuple[CrossValidation, list[DecoderFit], DecoderFit]:
    """The folds' held-out decisions, their fits, and the fit to all the runs."""

    def fit(number: int) -> tuple[DecoderFit, dict[float, HeldOut]]:
        if number == len(folds):
            return fit_decoder(localizer), {}
        found = fit_decoder(localizer.view(folds[number].train))
        return found, hold_out(localizer, folds[number], number, found)

    settings, n_fits = localizer.settings, len(folds) + 1
    # scikit-learn's solvers share one random generator, so they must take turns.
    most = MOST_THREADS if (settings.classifier, settings.selection) == ("lda", "response") else 1
    results = []
    with threaded(fit, range(n_fits), most) as fitted:
        for number in range(n_fits):
            what = "Cross-validating" if number < len(folds) else "Fitting the model"
            progress(what, number, n_fits)
            results.append(next(fitted))
    fits, parts = zip(*results, strict=True)
    return CrossValidation.join(parts[:-1]), list(fits[:-1]), fits[-1]


def _train(
    dataset: Dataset, protocol: Protocol, progress: Progress, left_out: list[Spoiler]
) -> Training:
    localizer = Localizer(dataset, off_the_edges(dataset, protocol.training))
    check_volumes(localizer)
    folds, split = make_folds(localizer.labels, localizer.frames, MOST_FOLDS)
    if not folds:
        raise InputError(
            "A class has a single volume, so the model cannot be tested. Record a longer "
            "localizer, or leave that class out with --classes."
        )
    validation, fold_fits, fit = _fit_all(localizer, folds, progress)
    max_fd_mm = protocol.motion.max_fd_mm
    held_out, delay_s = validation.held_out(), validation.delay_s
    if split == "run" and (spoiler := find_spoiler(localizer, held_out, max_fd_mm)):
        return _train(spoiler.dataset, protocol, progress, [*left_out, spoiler])
    figures = measure(dataset, held_out, held_out.probabilities(), protocol.blocks.integration)
    assessment = assess(localizer, figures, folds, split, fit.peak_s)
    remarks = [*remarks_on_runs(dataset, left_out, max_fd_mm), *assessment.remarks]
    assessment = replace(assessment, remarks=remarks)
    fold_fits = [
        replace(one, decoder=at_delay(localizer.view(fold.train), one, delay_s))
        for fold, one in zip(folds, fold_fits, strict=True)
    ]
    block = usual_block(dataset)
    outlook = feedback_outlook(localizer, protocol, fold_fits, validation.by_delay[delay_s], block)
    fit = replace(fit, decoder=at_delay(localizer, fit, delay_s))
    protocol = override(protocol, training={"delay_s": delay_s})
    localizer = Localizer(dataset, protocol.training)  # Its labels now fit the decoder's delay.
    calibration = validation.by_delay[delay_s].calibration()
    if split == "half_block":
        calibration = replace(calibration, lapse=max(calibration.lapse, _UNTESTED_LAPSE))
    reactivation = keep_examples(localizer, fit.decoder)
    if protocol.reactivation.live:
        from offline.analyses.reactivation.null import with_live_null  # It needs scikit-learn.

        progress("Shuffling labels for live p-values", 0, 1)
        reactivation = with_live_null(
            reactivation, localizer, fit.decoder, fit.peak_s, protocol.reactivation
        )
    stated = protocol.scanner.model_dump(exclude_unset=True)
    model = Model(
        reference=dataset.reference,
        mask=dataset.mask,
        classes=dataset.classes,
        protocol=override(protocol, scanner=dataset.scanner | stated),
        decoder=replace(fit.decoder, calibration=calibration),
        validation=assessment.as_json()
        | {"left_out": [spoiler.name for spoiler in left_out]}
        | {"feedback": asdict(outlook)}
        | {"delays": [asdict(one) for one in delay_costs(validation.by_delay)]},
        chosen={
            "response_peak_s": fit.peak_s,
            "delay_s": delay_s,
            "stand_out_sd": STAND_OUT_SD,
            "strength_sd_scale": outlook.sd_scale,
            "block_s": block.length_s,
            "block_coverage": block.coverage,
            **asdict(fit.recipe),
            **fit.searched,
        },
        inputs=[
            {"name": run.name, "n_volumes": len(run.usable), "sha256": run.checksum}
            for run in dataset.runs
        ],
        reactivation=reactivation,
        trials=fit_trial_model(dataset, protocol),
    )
    return Training(model, dataset, held_out, assessment)


def _warn_of_unused(settings: TrainingSettings) -> None:
    if given := settings.parameters.model_dump(exclude_none=True):
        from offline.decoder.classifiers import CLASSIFIERS  # It needs scikit-learn.

        kind = CLASSIFIERS.get(settings.classifier)
        if unused := ", ".join(key for key in given if not (kind and key in kind().get_params())):
            warn(f"The classifier {settings.classifier} has no use for {unused}.")
