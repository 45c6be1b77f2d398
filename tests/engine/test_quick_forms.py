"""The forms that one volume takes against the plain numpy ones."""

import json

import numpy as np
import pytest
from scipy import sparse

from rtdecode.decoder import ecoc
from rtdecode.decoder.calibration import Calibration
from rtdecode.decoder.classifiers import LinearClassifier
from rtdecode.decoder.decoder import FeatureStream, _by_batch, _standardise
from rtdecode.preprocess import rest_baseline
from rtdecode.preprocess.deconvolution import Deconvolver
from rtdecode.record.journal import to_line
from rtdecode.vectors import squared_distance


@pytest.mark.parametrize("n_classes", [2, 3, 8, 20])
def test_one_volume_gets_the_probabilities_and_l_score_of_many(n_classes):
    scores = np.random.default_rng(0).normal(size=(6, n_classes)).astype(np.float32)
    scores[0], scores[1, 0] = 0, 1e6
    calibration = Calibration(sharpness=3.0, damping=0.4, lapse=0.02)
    together = calibration.probabilities(scores)
    np.testing.assert_allclose([calibration.probabilities(row) for row in scores], together)
    margins = ecoc.l_scores(ecoc.pairwise_from(together))
    np.testing.assert_allclose([ecoc.l_score(row) for row in together], margins, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_one_volume_gets_the_scores_of_many(dtype):
    rng = np.random.default_rng(0)
    classifier = LinearClassifier(rng.normal(size=(301, 3)).astype(dtype).T, rng.normal(size=3))
    frames = rng.normal(size=(301, 4)).astype(np.float32).T
    one_by_one = [classifier.scores(frame) for frame in frames]
    np.testing.assert_allclose(one_by_one, classifier.scores(frames), atol=1e-4)
    with pytest.raises(ValueError, match="300"):
        classifier.scores(frames[0, 1:])


def test_a_squared_distance_is_numpys():
    one, other = np.random.default_rng(0).normal(size=(2, 77)).astype(np.float32)
    assert squared_distance(one, other) == pytest.approx(np.square(one - other).sum())
    with pytest.raises(ValueError, match="77 and 76"):
        squared_distance(one, other[1:])


def test_the_deconvolver_subtracts_the_baseline_and_shifts_its_past():
    rng = np.random.default_rng(0)
    taps, series, baseline = rng.normal(size=4), rng.normal(size=(9, 3)), rng.normal(size=3)
    stage = Deconvolver(taps, 3)
    for values in series[:-1]:
        stage.step(values)
    stage.shift(np.array([1.0, 2.0, 3.0]))
    series[:-1] += [1, 2, 3]
    expected = taps @ series[:-5:-1] - baseline
    np.testing.assert_allclose(stage.step(series[-1], baseline), expected, atol=1e-5)


@pytest.mark.parametrize("label", ["face", "Gesicht ä 顔", "NaN", "\ud800", 'a\n"b"'])
def test_a_log_line_is_ascii_json_with_every_digit(label):
    entry = {"label": label, "p": [0.1 + 0.2, 1e-300, np.float64(1 / 3), 2**40, None, True]}
    line = to_line(entry)
    assert json.loads(line.decode("ascii")) == entry
    assert line.index(b"\n") == len(line) - 1


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, np.float32(1), np.zeros(2)])
def test_a_log_line_refuses_what_json_cannot_hold(value):
    with pytest.raises((ValueError, TypeError), match="JSON"):
        to_line({"block": {"confidence": value}})


def test_features_are_smoothed_as_scipy_would(trained):
    decoder = trained.model.class_decoder
    samples = np.random.default_rng(0).normal(900, 20, len(decoder.voxels)).astype(np.float32)
    stream = FeatureStream(decoder)
    stream.step(samples)
    values = (decoder.smoothing @ samples - decoder.centre) / decoder.spread
    np.testing.assert_allclose(stream.projected, decoder.baseline.unmixing @ values, rtol=1e-4)
    with pytest.raises(ValueError, match="samples for"):
        stream.step(samples[1:])


@pytest.mark.parametrize("n_voxels", [900, 70_000])
def test_rows_of_any_length_are_smoothed_as_scipy_would(n_voxels):
    rng = np.random.default_rng(0)
    places = rng.integers(0, 300, 1500), rng.integers(0, n_voxels, 1500)
    matrix = sparse.csr_array((rng.random(1500, np.float32), places), shape=(301, n_voxels))
    samples, values = rng.random(n_voxels, np.float32), np.empty(301, np.float32)
    centre, spread = 1 + rng.random((2, 301), np.float32)
    _standardise.run(*_by_batch(matrix), centre, spread, samples, values)
    np.testing.assert_allclose(values, (matrix @ samples - centre) / spread, atol=1e-6)


def test_the_rest_baselines_kernels_are_a_kalman_filter():
    rng = np.random.default_rng(0)
    state, root, weights, values = (rng.normal(size=s) for s in ((5, 2), (5, 5), 5, 2))
    dynamics, covariance = np.triu(rng.normal(size=(5, 5))), root @ root.T
    moved, spread = dynamics @ state, dynamics @ covariance @ dynamics.T + np.diag([4, 1, 1, 1, 1])
    gains = spread @ weights / (weights @ spread @ weights + 0.5)
    rest_baseline._advance.run(state, covariance, dynamics, np.eye(5), 3.0)
    rest_baseline._correct.run(state, covariance, weights, 0.5, values)
    np.testing.assert_allclose(state, moved + np.outer(gains, values - weights @ moved))
    np.testing.assert_allclose(covariance, spread - np.outer(gains, weights @ spread))
