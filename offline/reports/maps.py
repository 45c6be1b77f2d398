"""The page of pictures that `map` writes."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from offline.analyses.maps.maps import BrainMap, describe_decoding
from offline.anatomy.atlas import Coverage
from offline.data.dataset import Dataset
from offline.reports.brain import brain_slices
from offline.reports.page import PageSection, Picture, Table, plot_style, write_page

_MOST_CLASSES_DRAWN = 12
_F_TEST = (
    "An F test, shown as z. Low-frequency noise can inflate z, so some voxels may be false "
    "positives."
)
# A map's title, its unit, and how to read it.
_ABOUT = {
    "sensitivity": (
        "Sensitivity",
        "sensitivity",
        "How far a voxel moves a network's outputs.",
    ),
    "weights": (
        "Weights",
        "weight",
        "Weights also cancel noise, so they are no map of activity.",
    ),
    "patterns": ("Activation patterns", "pattern", "Where each class's signal lies."),
    "glm_difference_z": ("The classes differ", "z", _F_TEST),
    "glm_activity_z": ("Any class responds", "z", _F_TEST),
    "searchlight": ("Searchlight", "accuracy", "Held-out accuracy in a cube around each voxel."),
    "beyond_glm": (
        "Sensitive, but missed by the GLM",
        "share of folds",
        "How often a voxel was chosen.",
    ),
}


def write_maps_report(
    path: Path, maps: Sequence[BrainMap], coverage: Sequence[Coverage], dataset: Dataset
) -> None:
    """A section for each map, and the atlas's regions that any map reaches."""
    with plot_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        runs = PageSection("Runs", [f"Made from {', '.join(run.name for run in dataset.runs)}."])
        sections = [runs, *(_section(one, dataset) for one in maps)]
        rows = [
            (c.map, c.region, c.n_voxels, f"{c.percent_of_map:.1f}", f"{c.percent_of_region:.1f}")
            for c in coverage
            if c.n_voxels
        ]
        if rows:
            header = ("Map", "Region", "Voxels", "% of the map", "% of the region")
            sections.append(PageSection("Coverage of the atlas", [Table(header, rows)]))
        write_page(path, "Brain maps", sections)


def _section(one: BrainMap, dataset: Dataset) -> PageSection:
    title, unit, caption = _ABOUT.get(one.name, (one.name, "value", ""))
    values, notes = np.atleast_2d(one.values), filter(None, [describe_decoding(one)])
    if one.threshold is not None:
        values = values * (values >= one.threshold)
        if not values.any():
            return PageSection(
                title, [*notes, f"No voxel of {one.name}.nii.gz passes the threshold."]
            )
        n_voxels = np.count_nonzero(values)
        caption += f" {n_voxels:,} voxels pass the threshold ({unit} ≥ {one.threshold:.3g})."
    elif values.all():
        values = values * (np.abs(values) >= np.quantile(np.abs(values), 0.9))
        caption += " The strongest tenth is drawn."
    by_class = one.values.ndim == 2 and len(values) == len(dataset.classes)
    names = dataset.classes[:_MOST_CLASSES_DRAWN] if by_class else [""]
    volumes = {name: np.zeros(dataset.mask.shape) for name in names}
    for name, row in zip(names, values, strict=False):
        volumes[name][dataset.mask] = row
    figure = brain_slices(dataset.reference, volumes, unit)
    return PageSection(title, [*notes, Picture(figure, f"{caption} File: {one.name}.nii.gz.")])
