"""The HTML report of `train` and `evaluate`: is this model good enough?"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from offline.analyses.assessment.assessment import Assessment, assess
from offline.analyses.assessment.feedback import describe
from offline.analyses.evaluation import tables
from offline.analyses.evaluation.evaluate import LEAK_WARNING, Evaluation, Result
from offline.decoder.fit import fit_decoder
from offline.decoder.patterns import regress
from offline.printing import Rows
from offline.reports import model_plots as plots
from offline.reports.page import PageSection, Picture, Table, Verdict, plot_style, write_page
from offline.train import Training
from offline.validation.localizer import Localizer
from protocols.settings import Protocol
from protocols.settings.protocol_file import override
from rtdecode.arrays import Ints

_MOST_RUNS_DRAWN = 4
_MOST_CLASSES_DRAWN = 8


@dataclass(frozen=True, eq=False)
class _Subject:
    """What a report is about: a recipe fitted to all the runs, and its held-out results."""

    localizer: Localizer
    protocol: Protocol
    results: Sequence[Result]
    split: str
    verdict: Verdict
    voxels: Ints
    peak_s: float
    fwhm_mm: float
    outlook: Sequence[str] = ()


def write_model_report(path: Path, training: Training) -> None:
    """The page for a trained model."""
    model, found = training.model, training.assessment
    localizer = Localizer(training.dataset, model.protocol.training)
    result = Result(model.protocol.training.classifier, "causal", training.held_out, found.figures)
    subject = _Subject(
        localizer=localizer,
        protocol=model.protocol,
        results=[result],
        split=tables.describe_folds(found.split, found.n_folds),
        verdict=_verdict(found),
        voxels=model.voxels,
        peak_s=model.chosen["response_peak_s"],
        fwhm_mm=model.chosen["smoothing_fwhm_mm"],
        outlook=describe(model.validation["feedback"]),
    )
    _write(path, "Model report", subject)


def write_evaluation_report(path: Path, evaluation: Evaluation) -> None:
    """The page for an evaluation; its verdict and its pictures are the first classifier's."""
    localizer, splitting = evaluation.localizer, evaluation.splitting
    fit = fit_decoder(localizer)
    verdict = Verdict("bad", f"These figures cannot say if a model is good. {LEAK_WARNING}")
    if not splitting.leaks:
        figures = evaluation.results[0].figures
        verdict = _verdict(assess(localizer, figures, splitting.folds, "block", fit.peak_s))
    subject = _Subject(
        localizer=localizer,
        protocol=override(evaluation.protocol, training={"delay_s": evaluation.results[0].delay_s}),
        results=evaluation.results,
        split=tables.describe_split(splitting),
        verdict=verdict,
        voxels=fit.decoder.feature_voxels,
        peak_s=fit.peak_s,
        fwhm_mm=fit.recipe.smoothing_fwhm_mm,
    )
    _write(path, "Evaluation report", subject)


def _verdict(found: Assessment) -> Verdict:
    reasons = " ".join(found.warnings)
    if found.faults:
        return Verdict("bad", f"This model is not fit for feedback. {reasons}")
    return Verdict("doubtful" if reasons else "good", f"This model is fit for feedback. {reasons}")


def _write(path: Path, title: str, subject: _Subject) -> None:
    figures = subject.results[0].figures
    headline = [
        ("Accuracy per volume", f"{figures.accuracy:.0%}"),
        ("Balanced accuracy", f"{figures.balanced_accuracy:.0%}"),
        ("Accuracy per block", f"{figures.block_accuracy:.0%}"),
        ("Chance", f"{figures.chance:.0%}"),
        ("Mean confidence", f"{figures.mean_confidence:.0%}"),
    ]
    with plot_style(), warnings.catch_warnings():
        # The tables show any name in full; a picture's font may lack its script.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        sections = [_accuracy(subject), *_decisions(subject), _motion(subject), _brain(subject)]
        if subject.outlook:
            meaning = "A class's strength is 0 at rest and 1 in a localizer block."
            sections.insert(1, PageSection("Feedback", [" ".join([meaning, *subject.outlook])]))
        write_page(path, title, sections, subject.verdict, headline)


def _accuracy(subject: _Subject) -> PageSection:
    first, dataset = subject.results[0], subject.localizer.dataset
    smoothed = f", smoothed by {subject.fwhm_mm:g} mm" if subject.fwhm_mm else ""
    items: list[str | Table | Picture] = [
        f"{first.name} on {len(subject.voxels)} voxels{smoothed}, with a haemodynamic delay of "
        f"{subject.protocol.training.delay_s:g} s. {first.figures.n_volumes} "
        f"volumes in {first.figures.n_blocks} blocks of {len(dataset.runs)} runs were each "
        f"decoded as they would be live, by a model that had not seen them. {subject.split}"
    ]
    for rows in tables.comparison(subject.results):
        items += [f"{rows.title}:", _table(rows)]
    if first.permutations:
        caption = f"{first.name} under true and shuffled labels."
        items.append(Picture(plots.permutation_null(first.permutations), caption))
    return PageSection("Accuracy", items)


def _decisions(subject: _Subject) -> list[PageSection]:
    first, dataset = subject.results[0], subject.localizer.dataset
    figures, runs = first.figures, np.unique(first.held_out.runs).tolist()
    drawn = runs[:_MOST_RUNS_DRAWN]
    confusion = Picture(plots.confusion(figures), "Percent of each true class's volumes.")
    calibration = Picture(
        plots.calibration(figures),
        "Points on the diagonal mean that confidence matches accuracy; larger points hold "
        f"more volumes. The mean gap is {figures.calibration_error:.2f}.",
    )
    courses = Picture(
        plots.time_courses(first.held_out, dataset, drawn),
        f"Held-out probabilities in {len(drawn)} of {len(runs)} runs. The bars on top are the "
        "true classes.",
    )
    return [
        PageSection(
            "Confusion", [confusion, _table(tables.classes(figures, with_confusion=False))]
        ),
        PageSection(
            "Calibration", [calibration, _table(tables.agreement("", "run", figures.by_run))]
        ),
        PageSection("Time courses", [courses]),
    ]


def _motion(subject: _Subject) -> PageSection:
    dataset, limit_mm = subject.localizer.dataset, subject.protocol.motion.max_fd_mm
    rows = [
        [run.name, f"{run.fd_mm.mean():.2f}", f"{run.fd_mm.max():.2f}", int(np.sum(~run.usable))]
        for run in dataset.runs
    ]
    caption = (
        "The head's pose against the reference, and its framewise displacement. A value over the "
        f"dashed line ({limit_mm:g} mm) spoils a volume."
    )
    header = ["run", "mean displacement (mm)", "largest (mm)", "volumes not used"]
    return PageSection(
        "Motion", [Picture(plots.motion(dataset, limit_mm), caption), Table(header, rows)]
    )


def _brain(subject: _Subject) -> PageSection:
    localizer, dataset = subject.localizer, subject.localizer.dataset
    stretches = localizer.stretches(subject.peak_s)
    regression = regress(localizer, stretches, subject.fwhm_mm)
    responses = localizer.members @ regression.responses
    responses = (responses - responses.mean(axis=0)) / np.maximum(regression.spread, 1e-12)
    responses[:, ~np.isin(np.flatnonzero(dataset.mask), subject.voxels)] = np.nan
    maps = dict(zip(dataset.classes[:_MOST_CLASSES_DRAWN], responses, strict=False))
    caption = (
        "Each class's response minus the mean of all classes, in the voxels that the model reads; "
        "in axial slices left is left. Colour along the brain's edge suggests motion. "
        "`rtdecode map` writes full maps."
    )
    return PageSection("Brain maps", [Picture(plots.brain(dataset, maps), caption)])


def _table(rows: Rows) -> Table:
    return Table(rows.header, rows.cells)
