"""A permutation test of cross-validated accuracy that moves whole blocks within their run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from offline.evaluation.refit import Recipe, Refitter
from offline.parallel import Workers
from offline.selection.frames import REST, TrainingFrames
from rtdecode.arrays import Bools, Floats, Ints

_PERMUTATIONS_A_TASK = 100


@dataclass(frozen=True, eq=False)
class FlatFold:
    """Masks over the frames of all runs together. A frame may be in neither."""

    train: Bools
    test: Bools


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """Balanced accuracy under the true labels, and under each permutation of them."""

    observed: float
    null: Floats

    @property
    def p_value(self) -> float:
        n_as_good = np.count_nonzero(self.null >= self.observed - 1e-12)
        return float((1 + n_as_good) / (1 + len(self.null)))


class Shuffler:
    """Exchanges the labels of blocks within each run.

    A run that holds one class has nothing to exchange, so the blocks of all such runs are
    exchanged a run at a time.
    """

    def __init__(self, labels: Ints, blocks: Ints, runs: Ints, seed: int) -> None:
        self._labels, self._seed = labels, seed
        self._task = labels != REST
        labels, blocks, runs = labels[self._task], blocks[self._task], runs[self._task]
        mixed = [run for run in np.unique(runs) if np.ptp(labels[runs == run])]
        in_mixed = np.isin(runs, mixed)
        units = np.where(in_mixed, blocks, -1 - runs)
        _, first, self._unit_of_frame = np.unique(units, return_index=True, return_inverse=True)
        self._unit_labels = labels[first]
        strata = np.where(in_mixed, runs, -1)[first]
        self._strata = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]

    def labels(self, number: int) -> Ints:
        """Permutation `number`, the same wherever it is drawn; 0 is the true labels."""
        if number == 0:
            return self._labels
        rng = np.random.default_rng([self._seed, number])
        shuffled = self._unit_labels.copy()
        for members in self._strata:
            shuffled[members] = rng.permutation(shuffled[members])
        labels = self._labels.copy()
        labels[self._task] = shuffled[self._unit_of_frame]
        return labels


def permutation_test(
    frames: TrainingFrames,
    folds: Sequence[FlatFold],
    recipe: Recipe,
    n_permutations: int,
    workers: Workers,
) -> PermutationTest:
    """Select, fit and test under each permutation.

    Neither the features nor the folds may depend on the labels, or the true labels would have
    an advantage that no permutation has.
    """
    chunks = in_chunks(n_permutations + 1, _PERMUTATIONS_A_TASK)
    tasks = [(fold, numbers) for fold in folds for numbers in chunks]
    counted = workers.map(partial(_count, frames, recipe), tasks, "Permuting labels")
    counts = np.concatenate(counted).reshape(len(folds), n_permutations + 1, 2, -1).sum(axis=0)
    hits, totals = counts[:, 0], counts[:, 1]
    accuracies = (hits / np.maximum(totals, 1)).sum(axis=1) / np.count_nonzero(totals, axis=1)
    return PermutationTest(float(accuracies[0]), accuracies[1:])


def in_chunks(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def _count(frames: TrainingFrames, recipe: Recipe, task: tuple[FlatFold, range]) -> Ints:
    """Hits and test frames of each class, (n_permutations, 2, n_classes)."""
    fold, numbers = task
    shuffler = Shuffler(frames.labels, frames.blocks, frames.runs, recipe.seed)
    refitter = Refitter(frames.subset(fold.train), recipe)
    tested = fold.test & (frames.labels != REST)
    features, n_classes = frames.features[tested], int(frames.labels.max()) + 1
    counts = np.zeros((len(numbers), 2, n_classes), dtype=np.int64)
    for row, number in zip(counts, numbers, strict=True):
        labels = shuffler.labels(number)
        truth, known = labels[tested], np.setdiff1d(labels[fold.train], [REST])
        guesses = refitter.fit(labels[fold.train]).predict(features) if len(known) > 1 else known
        row[0] = np.bincount(truth[guesses == truth], minlength=n_classes)
        row[1] = np.bincount(truth, minlength=n_classes)
    return counts
