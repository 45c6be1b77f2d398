"""An analysis as JSON, as sentences and tables, and as a map of weights."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from offline.analyses.trials.accuracy import Accuracy
from offline.analyses.trials.analysis import Analysis
from offline.analyses.trials.fold import TrialFold
from offline.analyses.trials.methods import TwoModel
from offline.validation.significance import SIGNIFICANT
from rtdecode.arrays import Floats
from rtdecode.trials.calibration import log_bayes_factor

CAUTION = "This is a research method. Its results are not validated evidence about any person."
UNKNOWN_HEADER = (
    "Group",
    "Trials (run: onset)",
    "Likeliest",
    "Posterior",
    "Log Bayes factor",
    "Usable",
)


def verdict(analysis: Analysis) -> str:
    """Whether this person's unknown trials can be classified, in plain words."""
    accuracy = analysis.accuracy
    needed = accuracy.needed(analysis.study.settings.min_accuracy)
    reached = f"Balanced accuracy on known trials is {accuracy.balanced:.0%}"
    if analysis.usable:
        return f"{reached}, against {accuracy.chance:.0%} by chance (p {p_text(analysis.p_value)})."
    if analysis.study.is_clustered:
        return (
            f"{reached}, but trials of one class come in stretches or in separate runs, where slow "
            "noise gives such accuracy with no signal: do not use this person's posteriors. Mix "
            "the classes within each run, or test whole blocks with `rtdecode evaluate`."
        )
    if analysis.p_value >= SIGNIFICANT:
        return (
            f"{reached}, which is not reliably above chance ({accuracy.chance:.0%}; "
            f"p {p_text(analysis.p_value)}). That is too low: do not use this person's posteriors."
        )
    pooled = any(result.usable for result in analysis.unknown)
    return (
        f"{reached}, and {needed:.0%} is needed. That is too low: do not use this person's "
        "posteriors" + (", except for the groups that are marked as usable." if pooled else ".")
    )


def p_text(p_value: float) -> str:
    return "< 0.001" if p_value < 0.001 else f"= {p_value:.3f}"


def probability_text(probability: float) -> str:
    """Never rounded up to certainty."""
    return "> 0.99" if probability > 0.99 else f"{probability:.2f}"


def interval_text(accuracy: Accuracy) -> str:
    low, high = accuracy.interval
    return f"{low:.0%} to {high:.0%}"


def unknown_rows(analysis: Analysis) -> list[tuple[str, ...]]:
    """The unknown trials' results under UNKNOWN_HEADER."""
    study = analysis.study
    return [
        (
            result.name or "-",
            ", ".join(
                f"{study.trials[i].run + 1}: {study.trials[i].event.onset_s:g} s"
                for i in result.trials
            ),
            study.classes[result.winner],
            probability_text(float(np.exp(result.log_posterior[result.winner]))),
            f"{log_bayes_factor(result.log_posterior):.1f}",
            "yes" if result.usable else "NO",
        )
        for result in analysis.unknown
    ]


def as_text(analysis: Analysis) -> str:
    """For a terminal."""
    study = analysis.study
    lines = [f"{len(study.known)} known trials of {', '.join(study.classes)}, left out in turn."]
    for size, accuracy in analysis.accuracies.items():
        what = "Single trials" if size == 1 else f"Groups of {size}"
        lines.append(
            f"  {what}: {accuracy.plain:.1%} right "
            f"(balanced {accuracy.balanced:.1%}, 95% interval {interval_text(accuracy)})"
        )
    for name, effect in analysis.gap_effects.items():
        if effect and name != "total":
            lines.append(
                f"  Correlation of a trial's evidence with the interval {name} it: "
                f"r = {effect.r:.2f}, p {p_text(effect.p_value)}"
            )
    if analysis.unknown:
        rows = [UNKNOWN_HEADER, *unknown_rows(analysis)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
    return "\n".join([*lines, "", verdict(analysis), CAUTION])


def as_json(analysis: Analysis) -> dict[str, Any]:
    """Runs are numbered from 1, in the order given."""
    study = analysis.study

    def place(index: int) -> dict[str, Any]:
        return {"run": study.trials[index].run + 1, "onset": study.trials[index].event.onset_s}

    def posterior(winner: int, log_posterior: Floats) -> dict[str, Any]:
        return {
            "label": study.classes[winner],
            "probabilities": dict(zip(study.classes, np.exp(log_posterior).tolist(), strict=True)),
            "log_bayes_factor": log_bayes_factor(log_posterior),
        }

    known = zip(
        study.known, analysis.scores, analysis.log_posteriors, analysis.evidence, strict=True
    )
    return {
        "method": study.settings.method,
        "classes": list(study.classes),
        "n_trials": len(study.known),
        **_accuracy_json(analysis.accuracy),
        "chance": analysis.accuracy.chance,
        "p_value": analysis.p_value,
        "usable": analysis.usable,
        "verdict": verdict(analysis),
        "confusion": analysis.accuracy.confusion.tolist(),
        "lag_s": study.lag_s,
        "groups": [
            {"size": size, **_accuracy_json(accuracy)}
            for size, accuracy in analysis.accuracies.items()
            if size > 1
        ],
        "gaps": {name: asdict(e) if e else None for name, e in analysis.gap_effects.items()},
        "unknown": [
            {
                "group": result.name,
                "trials": [place(index) for index in result.trials],
                **posterior(result.winner, result.log_posterior),
                "usable": result.usable,
            }
            for result in analysis.unknown
        ],
        "known": [
            {
                **place(index),
                "target": study.classes[study.labels[index]],
                **posterior(int(scores.argmax()), log_posterior),
                "evidence": float(evidence),
            }
            for index, scores, log_posterior, evidence in known
        ],
    }


def _accuracy_json(accuracy: Accuracy) -> dict[str, Any]:
    return {
        "accuracy": accuracy.plain,
        "balanced_accuracy": accuracy.balanced,
        "interval": list(accuracy.interval),
    }


def weight_image(analysis: Analysis, affine: Floats) -> nib.Nifti1Image:
    """The first class against the second; with more, a volume for each against their mean."""
    assert analysis.weights is not None
    maps = [analysis.study.image(row.astype(np.float32)) for row in analysis.weights]
    image = nib.Nifti1Image(maps[0] - maps[1] if len(maps) == 2 else np.stack(maps, -1), affine)
    image.header.set_xyzt_units("mm")
    return image


def write_weights(path: Path, analysis: Analysis, affine: Floats) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(weight_image(analysis, affine), path)


def write_hypothesis_weights(path: Path, analysis: Analysis, affine: Floats) -> None:
    """Beside `path`, a file for each unknown trial or group, with a volume per assumed class."""
    study = analysis.study
    model, (stem, dot_nii, ending) = TwoModel(TrialFold(study)), path.name.rpartition(".nii")
    for number, result in enumerate(analysis.unknown, 1):
        fits = enumerate(model.hypothesis_weights(result.trials))
        rows = [w[0] - w[1] if len(w) == 2 else w[assumed] for assumed, w in fits]
        maps = [study.image((row / study.scale).astype(np.float32)) for row in rows]
        image = nib.Nifti1Image(np.stack(maps, -1), affine)
        image.header.set_xyzt_units("mm")
        nib.save(image, path.with_name(f"{stem}_unknown-{number}{dot_nii}{ending}"))
