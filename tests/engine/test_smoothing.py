import numpy as np
from scipy import ndimage

from rtdecode.preprocess.mask import brain_mask
from rtdecode.preprocess.smoothing import smoothing_matrix
from simulator.participant import Participant

AFFINE = np.diag([2.0, 3.0, 4.0, 1.0])


def test_smoothing_equals_scipy_within_the_mask():
    rng = np.random.default_rng(0)
    mask, data = rng.random((12, 11, 7)) < 0.8, rng.normal(size=(12, 11, 7))
    sigmas = 7 / 2.3548 / np.diag(AFFINE)[:3]
    blurred, weights = (
        ndimage.gaussian_filter(v * 1.0, sigmas, mode="constant") for v in (data * mask, mask)
    )
    found = smoothing_matrix(mask, AFFINE, 7) @ data[mask]
    np.testing.assert_allclose(found, (blurred / weights)[mask], atol=0.06)
    assert np.corrcoef(found, (blurred / weights)[mask])[0, 1] > 0.998


def test_no_smoothing_changes_nothing():
    mask = np.random.default_rng(0).random((5, 4, 1)) < 0.7
    np.testing.assert_array_equal(smoothing_matrix(mask, AFFINE, 0).toarray(), np.eye(mask.sum()))


def test_the_mask_holds_the_brain_and_no_air():
    person = Participant(("a", "b"))
    mask = brain_mask(person.anatomy.data)
    assert mask[person.brain].mean() > 0.95
    assert not mask[~ndimage.binary_dilation(person.brain, iterations=3)].any()
