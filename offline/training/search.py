"""Chooses smoothing, voxel count and shrinkage by cross-validation inside the training frames."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from offline.training.folds import Fold
from offline.training.localizer import Localizer, Stretch
from offline.training.patterns import NoiseSample, invert_design, regress
from rtdecode.arrays import Floats
from rtdecode.decode import ecoc

_FWHM_VOXELS = (1.6, 0.0)
_N_VOXELS = (1000, 3000, 300, 100)
_SHRINKAGES = (0.1, 0.5)


@dataclass(frozen=True)
class Recipe:
    """One point of the search."""

    smoothing_fwhm_mm: float
    n_voxels: int
    shrinkage: float


@dataclass(frozen=True, eq=False)
class Projection:
    """A held-out stretch seen through filters that were fitted without it.

    `series` is (conditions x all the run's volumes), and by the filters' own account its noise
    is white. `means` is what they expect of each condition there, a row a condition.
    """

    stretch: Stretch
    series: Floats
    means: Floats


def candidates(localizer: Localizer) -> list[Recipe]:
    """What the settings leave open. The first is the choice where there is no evidence."""
    settings, dataset = localizer.settings, localizer.dataset
    voxel_mm = float(np.median(np.linalg.norm(dataset.reference.affine[:3, :3], axis=0)))
    widths_mm = [round(width * voxel_mm, 1) for width in _FWHM_VOXELS]
    counts = _N_VOXELS if settings.selection == "response" else _N_VOXELS[:1]
    recipes = [
        Recipe(fwhm_mm, min(n_voxels, int(dataset.mask.sum())), shrinkage)
        for fwhm_mm in _given_or(settings.smoothing_fwhm_mm, widths_mm)
        for n_voxels in ([settings.n_voxels] if settings.n_voxels else counts)
        for shrinkage in _given_or(settings.shrinkage, _SHRINKAGES)
    ]
    return list(dict.fromkeys(recipes))


def project(
    localizer: Localizer, folds: Sequence[Fold], peak_s: float, recipes: Sequence[Recipe]
) -> dict[Recipe, list[Projection]]:
    """Each recipe's out-of-fold projections."""
    found: dict[Recipe, list[Projection]] = defaultdict(list)
    for fold in folds:
        train, test = (
            localizer.stretches(fold.train, peak_s),
            localizer.stretches(fold.test, peak_s),
        )
        for fwhm_mm in {recipe.smoothing_fwhm_mm for recipe in recipes} if train else ():
            alike = [recipe for recipe in recipes if recipe.smoothing_fwhm_mm == fwhm_mm]
            alike.sort(key=lambda recipe: -recipe.n_voxels)
            regression = regress(localizer, train, fwhm_mm)
            voxels = regression.best(alike[0].n_voxels)
            smoothing = localizer.smoothing(fwhm_mm)[voxels]
            noise = NoiseSample(localizer, train, regression, voxels, smoothing)
            held_out = [localizer.series(stretch.run, smoothing) for stretch in test]
            for series in held_out:
                series -= series.mean(axis=1, keepdims=True)
            for recipe in alike:
                filters = noise.filters(recipe.n_voxels, recipe.shrinkage)
                unmixing = (filters.root(-0.5) @ filters.weights / filters.spread).astype(
                    np.float32
                )
                found[recipe] += [
                    Projection(stretch, unmixing @ series[: recipe.n_voxels], filters.root(0.5))
                    for stretch, series in zip(test, held_out, strict=True)
                ]
    return found


def expected_error(localizer: Localizer, projections: Sequence[Projection]) -> float:
    """How often a pair of classes would be confused, from their held-out separation.

    It is smooth, and so ranks recipes with far less noise than counting mistakes would.
    """
    design = np.hstack([p.stretch.clean(p.stretch.responses) for p in projections]).astype(float)
    scores = np.hstack(
        [p.means @ p.stretch.clean(p.series) / np.linalg.norm(p.means) for p in projections]
    )
    gains = invert_design(design @ design.T) @ design @ scores.T
    noise = np.atleast_2d(np.cov(scores - gains.T @ design))
    members = localizer.members
    first, second = ecoc.pairs(len(members)).T
    contrasts = members[first] - members[second]
    spread = np.sqrt(np.maximum((contrasts @ noise * contrasts).sum(axis=1), 1e-30))
    return float(ndtr(-(contrasts @ gains * contrasts).sum(axis=1) / spread / 2).mean())


def _given_or(given: float | None, choices: Sequence[float]) -> Sequence[float]:
    return choices if given is None else [given]
