import numpy as np
import pytest
from scipy.stats import kstest

from offline.evaluation.permutation import FlatFold, Shuffler, permutation_test
from offline.evaluation.refit import Recipe, Refitter
from offline.parallel import Workers
from offline.selection.frames import REST
from offline.selection.select import select_voxels
from tests.support.frames import make_frames, random_patterns


def by_run(frames):
    return [FlatFold(frames.runs != run, frames.runs == run) for run in np.unique(frames.runs)]


def test_p_values_are_uniform_on_noise_with_selection_inside_the_folds():
    p_values = []
    for seed in range(100):
        frames = make_frames(np.zeros((2, 30)), [0, 1] * 4, 2, block=5, seed=seed, correlation=0.9)
        test = permutation_test(
            frames, by_run(frames), Recipe("svm", "anova", 20, seed), 19, Workers()
        )
        p_values.append(test.p_value)
    assert kstest(np.array(p_values) - 1 / 40, "uniform").pvalue > 0.05
    assert np.mean(np.array(p_values) <= 0.1) < 0.18


@pytest.mark.parametrize("selection", ["anova", "anova_task", "glm"])
def test_signal_gets_the_least_p_value(selection):
    frames = make_frames(random_patterns(3, 40, 0.8), [0, 1, 2] * 2)
    test = permutation_test(frames, by_run(frames), Recipe("lda", selection, 20), 19, Workers())
    assert test.p_value == 1 / 20
    assert test.null.mean() == pytest.approx(1 / 3, abs=0.06)


def test_shuffles_move_whole_blocks_within_their_run():
    frames = make_frames(np.zeros((3, 1)), [0, 0, 0, 1, 2])
    shuffler = Shuffler(frames.labels, frames.blocks, frames.runs, seed=0)
    labels = shuffler.labels(1)
    assert (shuffler.labels(0) == frames.labels).all()
    assert (labels != frames.labels).any()
    assert ((labels == REST) == (frames.labels == REST)).all()
    assert all(len(set(labels[frames.blocks == block])) == 1 for block in set(frames.blocks))
    for run in range(4):
        assert sorted(labels[frames.runs == run]) == sorted(frames.labels[frames.runs == run])


def test_runs_of_one_class_are_shuffled_whole():
    runs = np.repeat(np.arange(6), 4)
    shuffler = Shuffler(runs % 2, np.arange(24), runs, seed=0)
    shuffles = {tuple(shuffler.labels(number)) for number in range(30)}
    assert len(shuffles) > 5
    assert all(np.ptp(np.reshape(labels, (6, 4)), axis=1).max() == 0 for labels in shuffles)


def test_quick_reselection_picks_the_voxels_that_anova_does():
    frames = make_frames(random_patterns(3, 60, 0.2), [0, 0, 1, 2])
    fit = Refitter(frames, Recipe("gnb", "anova", 15)).fit(frames.labels)
    assert fit.columns.tolist() == select_voxels("anova", frames, 15).tolist()
