"""The part of a run's report on signals besides the probabilities, and on their regions."""

import statistics
from collections.abc import Sequence

import numpy as np

from offline.data.recorded import RecordedLog
from offline.reports import run_plots
from offline.reports.brain import brain_views
from offline.reports.page import Picture, Table
from protocols.settings.feedback import FeedbackSettings
from protocols.wire.messages import BlockMessage, TrialMessage
from protocols.wire.quantities import (
    Quantity,
    besides_classes,
    condition_means,
    is_summarised,
)
from rtdecode.record.reader import Record
from rtdecode.record.regions import read_regions

_MAX_ROWS = 500
_MAX_PICTURES = 12
_RAW = ("regions", "mean")  # Its percent change says the same.


def task_results(log: RecordedLog, settings: FeedbackSettings) -> list[BlockMessage | TrialMessage]:
    """The blocks and trials that plots box. With rest boxed too, they would be one slab."""
    return [result for result in log.figures.results if not settings.is_rest(result["target"])]


def signal_items(log: RecordedLog, settings: FeedbackSettings) -> list[str | Table | Picture]:
    """The numbers over time, their means by condition, and each block's."""
    drawn = [q for q in besides_classes(log.start) if (q.path[0], q.path[-1]) != _RAW]
    if not drawn:
        return []
    caption = " ".join(f"{q.title}: {q.description}." for q in drawn) + " Task blocks are boxed."
    items: list[str | Table | Picture] = [
        Picture(run_plots.plot_quantities(log, drawn, task_results(log, settings)), caption)
    ]
    blocks = [result for result in log.figures.results if result["type"] == "block"]
    by_condition = [
        _condition_row(quantity, label, means)
        for quantity in filter(is_summarised, drawn)
        for label, means in condition_means(quantity, blocks).items()
    ]
    if by_condition:
        header = ("Signal", "Condition", "Blocks", "Mean", "SD between blocks")
        items += [
            "Means by condition, in which each block counts once.",
            Table(header, by_condition),
        ]
    rows = [
        (
            f"{b['onset']:g}\N{NO-BREAK SPACE}s",
            b["target"] or "-",
            b["n_volumes"],
            *(_fixed(q.read(b)) for q in drawn),
        )
        for b in blocks[:_MAX_ROWS]
    ]
    if rows:
        items.append(Table(("Block at", "Label", "Volumes", *(q.title for q in drawn)), rows))
    if len(blocks) > _MAX_ROWS:
        items.append(f"The record holds {len(blocks) - _MAX_ROWS} more.")
    return items


def region_items(record: Record) -> list[str | Table | Picture]:
    """Where each mask lay in this run, and what was regressed out of its mean."""
    if (placed := read_regions(record.path)) is None:
        return []
    reference, settings = placed.reference, record.protocol().denoising
    regressed = {
        "head motion": settings.motion,
        "white matter": settings.white_matter,
        "fluid": settings.fluid,
        "the global signal": settings.global_signal,
    }
    names = ", ".join(name for name, used in regressed.items() if used) or "nothing"
    width = f"{settings.smoothing_fwhm_mm:g} mm" if settings.smoothing_fwhm_mm else "none"
    items: list[str | Table | Picture] = [f"Regressed out: {names}. Smoothing: {width}."]
    voxel_ml = abs(np.linalg.det(reference.affine)) / 1000
    for name, weights in list(placed.weights.items())[:_MAX_PICTURES]:
        n_voxels = np.count_nonzero(weights)
        # Weights from 0 to 1 are shares of voxels, which is how `mask` gives the size.
        filled = weights.sum() if weights.min() >= 0 and weights.max() <= 1.001 else n_voxels
        caption = (
            f"{name}, on the image that the run was aligned to: {n_voxels} voxels, "
            f"{filled * voxel_ml:.1f} ml. L and R are the participant's left and right."
        )
        items.append(Picture(brain_views(reference, weights), caption))
    if len(placed.weights) > _MAX_PICTURES:
        items.append(f"{len(placed.weights) - _MAX_PICTURES} more regions are not drawn.")
    return items


def _condition_row(quantity: Quantity, label: str | None, means: Sequence[float]) -> list[object]:
    spread = statistics.stdev(means) if len(means) > 1 else None
    figures = (_fixed(number, quantity.unit) for number in (statistics.fmean(means), spread))
    return [quantity.name.replace("_", " "), label or "-", len(means), *figures]


def _fixed(number: float | None, unit: str = "") -> str:
    return "-" if number is None else f"{number:.2f} {unit}".rstrip()
