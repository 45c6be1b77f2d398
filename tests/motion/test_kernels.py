"""The fast routines against scipy."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from rtdecode.preprocess import rigid
from rtdecode.preprocess.alignment import Alignment
from rtdecode.preprocess.registration.grid import match_grid, own_grid
from rtdecode.preprocess.registration.movement import describe
from rtdecode.preprocess.registration.pyramid import Pyramid, plan_reductions
from rtdecode.preprocess.sampling import Sampler
from rtdecode.volumes.volume import Volume
from tests.support.heads import reoriented, transform

MOTION = np.array([1.3, -0.7, 0.4, 0.11, -0.2, 0.3])


def noise(shape, voxel_mm=3.0, dtype="float32"):
    data = np.random.default_rng(0).uniform(0, 250, shape).astype(dtype)
    return Volume(data, np.diag([voxel_mm] * 3 + [1.0]))


def aligned_by(matrix):
    return Alignment((0.0,) * 6, 0.0, 1.0, 1.0, matrix)


def described(matrix, centre, before=(0.0,) * 6):
    same = [np.eye(4)] * 3
    return describe.run(matrix, *same, centre, before, np.empty((4, 4)))


def test_motion_parameters_follow_scipys_fixed_axes():
    volume = noise((9, 8, 7))
    centre = rigid.grid_centre(volume.data.shape, volume.affine)
    expected = transform(MOTION, volume)
    np.testing.assert_allclose(rigid.to_matrix(MOTION, centre), expected, atol=1e-12)
    np.testing.assert_allclose(described(expected, centre)[0], MOTION, atol=1e-12)


def test_framewise_displacement_counts_rotations_at_50_mm():
    after = rigid.to_matrix((1.1, -0.2, 0.0, 0.01, 0.0, -0.002), np.ones(3))
    assert described(after, np.ones(3), (1.0, *[0.0] * 5))[1] == pytest.approx(0.9)


@pytest.mark.parametrize("dtype", ["int16", "uint16", "float32", "float64", ">i2", "uint8"])
@pytest.mark.parametrize("shape", [(13, 11, 9), (13, 11, 1), (1, 2, 3)])
def test_sampling_is_scipys_linear_interpolation(shape, dtype):
    volume = noise(shape, 1.0, dtype)
    matrix = transform(MOTION, volume)
    voxels = np.random.default_rng(1).permutation(volume.data.size)
    expected = ndimage.affine_transform(volume.data.astype(float), matrix, order=1, mode="nearest")
    values = Sampler(volume, voxels).sample(volume, aligned_by(matrix))
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, expected.flat[voxels], rtol=1e-6)


def test_a_voxels_value_does_not_depend_on_the_others_sampled():
    volume = noise((13, 11, 9), 1.0)
    alignment, few = aligned_by(transform(MOTION, volume)), np.array([700, 3, 3, 1286])
    every = Sampler(volume, np.arange(volume.data.size)).sample(volume, alignment)
    np.testing.assert_array_equal(Sampler(volume, few).sample(volume, alignment), every[few])
    assert Sampler(volume, few[:0]).sample(volume, alignment).shape == (0,)


def test_a_voxel_that_is_not_finite_is_read_as_zero_and_spares_its_neighbours():
    volume = noise((5, 5, 5))
    volume.data[2, 2, 2], volume.data[4, 4, 4] = np.nan, np.inf
    values = Sampler(volume, np.arange(125)).sample(volume, aligned_by(np.eye(4)))
    np.testing.assert_allclose(values, np.nan_to_num(volume.data, posinf=0).ravel(), rtol=1e-6)


def test_coverage_is_the_share_of_voxels_still_in_view():
    volume, shift = noise((4, 4, 10)), np.eye(4)
    shift[:3, 3] = 0.4, -0.4, 2.7
    assert Sampler(volume, np.arange(160)).coverage(volume, aligned_by(shift)) == 0.7


@pytest.mark.parametrize(
    ("shape", "voxel_mm"), [((44, 41, 40), 2.0), ((33, 18, 12), 3.0), ((20, 17, 1), 3.0)]
)
def test_the_pyramid_is_scipys_filter_in_every_orientation(shape, voxel_mm):
    volume = noise(shape, voxel_mm)
    grid = own_grid(volume, "It")
    plan, expected = plan_reductions(grid), [volume.data]
    for reduction in plan:
        image = expected[-1]
        for axis, taps in enumerate(reduction.taps):
            image = ndimage.correlate1d(image, [*taps[:0:-1], *taps], axis, mode="nearest")
        expected.append(image[tuple(slice(None, None, step) for step in reduction.steps)])
    for axes, flips in itertools.product(itertools.permutations(range(3)), [(), (0,), (1, 2)]):
        view = reoriented(volume, axes, flips)
        for data in (view.data, np.asfortranarray(view.data)):
            pyramid = Pyramid(match_grid(view, grid), plan)
            pyramid.load(data)
            pyramid.coarsen()
            for level, image in zip(pyramid.levels, expected[1:], strict=True):
                np.testing.assert_allclose(level.image, image, rtol=1e-5)
