"""The page on which a placed mask is approved."""

from pathlib import Path

import numpy as np

from offline.anatomy.images import field_of_view, resliced, upright
from offline.anatomy.placement import DROPOUT, Placement
from offline.anatomy.template import load_template
from offline.reports.brain import brain_slices, brain_views
from offline.reports.page import PageSection, Picture, Verdict, plot_style, write_page
from rtdecode.volumes.volume import Volume

_DRAWN_VOXEL_MM = 1.5


def mask_facts(placed: Placement) -> list[tuple[str, str]]:
    """The figures that the page and the terminal show."""
    n_voxels = np.count_nonzero(placed.values)
    return [
        ("Size", f"{placed.volume_mm3 / 1e3:.1f} ml, in all or part of {n_voxels:,} voxels"),
        ("In dropout", f"{placed.dropout_share:.0%}"),
        ("Outside the slices", f"{placed.outside_share:.0%}"),
        *((f"Fit, {step}", f"{fit:.2f}") for step, fit in placed.registration.fits.items()),
    ]


def write_mask_report(path: Path, name: str, placed: Placement) -> None:
    """The region on the run and on the T1, and the template's outlines on the run."""
    reference, registration = placed.reference, placed.registration
    advice = "Check that the region lies where you expect, and in the intended hemisphere."
    verdict = Verdict("doubtful" if placed.doubts else "good", " ".join([*placed.doubts, advice]))
    with plot_style():
        region: list[str | Picture] = [
            Picture(brain_views(reference, placed.values), "The region on the functional image."),
            Picture(
                brain_slices(reference, {"": placed.values}),
                "Slices through the region. Yellow voxels lie wholly in it, and red ones partly. "
                f"Dropout is where the image is under {DROPOUT:.0%} of the brain's median.",
            ),
        ]
        grid, fit = upright(reference, _DRAWN_VOXEL_MM, smooth=False), []
        values = resliced(Volume(placed.values, reference.affine), grid).data
        if registration.t1:
            slab = resliced(field_of_view(reference), grid).data
            figure = brain_views(resliced(registration.t1, grid), values, [slab])
            region.append(Picture(figure, "The region on the T1. Blue is the edge of the slices."))
        if registration.shifts:
            template = load_template()
            brain = registration.pull(template.depth_mm, grid).data + 0.5
            white = registration.pull(template.white, grid).data
            caption = (
                "The template's brain (blue) and white matter (green) on the functional image. "
                "Blue should follow the brain's edge, and green should skirt the ventricles."
            )
            if not registration.t1:
                caption += (
                    " Without a T1, no fit can tell whether the run's header swaps left and right."
                )
            fit.append(Picture(brain_views(grid, None, [brain, white]), caption))
        sections = [PageSection("The region", region), PageSection("The registration", fit)]
        shown = [section for section in sections if section.items]
        write_page(path, f"Mask: {name}", shown, verdict, mask_facts(placed))
