"""Known motion is recovered."""

import nibabel as nib
import numpy as np
import pytest

from protocols.errors import InputError
from protocols.settings.motion import MotionSettings
from rtdecode.preprocess.motion import Aligner
from rtdecode.preprocess.sampling import Sampler
from rtdecode.volumes.volume import Volume
from tests.support.heads import error_mm, moved, shaded, slab, synthetic_head, transform

STILL = np.zeros(6)
NOD = np.array([0.6, -0.4, 0.9, 0.02, -0.005, 0.01])


def real_volumes(folder, run, numbers):
    image = nib.load(folder / f"run-{run:02}_bold.nii.gz")
    series = np.asanyarray(image.dataobj[..., : max(numbers) + 1])
    return [Volume(series[..., number], image.affine) for number in numbers]


def test_a_drift_and_a_jerk_are_followed(head, aligner):
    steps = np.random.default_rng(0).normal(size=(8, 6)) * np.repeat([0.15, 0.002], 3)
    steps[5] = 6, -5, 4, 0.1, -0.08, 0.09
    for number, motion in enumerate(steps.cumsum(axis=0)):
        alignment = aligner.step(moved(head, motion, noise=0.01, seed=number))
        assert alignment.trusted
        assert error_mm(alignment.motion, motion, head) < 0.03
        fd_mm = np.abs(steps[number]) @ np.repeat([1, 50], 3) if number else 0
        assert alignment.fd_mm == pytest.approx(fd_mm, abs=0.1)


def test_small_voxels_are_halved_without_losing_accuracy():
    head = synthetic_head(shape=(70, 81, 56), voxel_mm=(2.0, 2.0, 2.0))
    alignment = Aligner(head, MotionSettings()).step(moved(head, NOD, noise=0.02))
    assert error_mm(alignment.motion, NOD, head) < 0.02


@pytest.mark.parametrize("seed", range(4))
def test_another_days_position_and_shading_are_found(head, aligner, seed):
    shift, turn = (v / np.linalg.norm(v) for v in np.random.default_rng(seed).normal(size=(2, 3)))
    motion = np.array([*20 * shift, *np.radians(15) * turn])
    alignment = aligner.step(shaded(moved(head, motion, noise=0.02), 0.2))
    assert error_mm(alignment.motion, motion, head) < 0.2


def test_sampling_undoes_the_motion_and_gain(head, aligner):
    volume = moved(head, 5 * NOD)
    volume = Volume(volume.data * 1.7, volume.affine)
    alignment, voxels = aligner.step(volume), np.flatnonzero(head.data > 600)
    values = Sampler(head, voxels).sample(volume, alignment) / alignment.gain
    assert alignment.gain == pytest.approx(1.7, rel=0.003)
    assert alignment.fit > 0.999
    assert np.median(np.abs(values / head.data.flat[voxels] - 1)) < 0.03


@pytest.mark.parametrize("head_follows", [False, True])
def test_a_slab_placed_anew_is_registered_through_the_world(head, aligner, head_follows):
    placement = np.array([12, -25, 16, 0.45, 0, 0.1])
    motion = NOD + placement * head_follows
    affine = transform(placement, head) @ head.affine
    alignment = aligner.step(moved(head, motion, affine=affine, shape=(44, 44, 26), noise=0.01))
    assert error_mm(alignment.motion, motion, head) < 0.1


@pytest.mark.parametrize(("percent", "bias_mm"), [(3, 0.02), (60, 0.05)])
def test_a_patch_that_brightens_hardly_moves_the_estimate(head, aligner, percent, bias_mm):
    volume = moved(head, STILL, noise=0.01)
    before = aligner.step(volume)
    volume.data[22:30, 6:14, 12:20] *= 1 + percent / 100
    after = aligner.step(volume)
    assert error_mm(after.motion, before.motion, head) < bias_mm
    assert after.gain == pytest.approx(before.gain, rel=0.001)


@pytest.mark.parametrize("n_slices", [1, 2, 4])
def test_a_thin_slab_is_corrected_in_its_plane_only(head, n_slices):
    motion, reference = np.array([1.5, -2, 0, 0, 0, 0.03]), slab(head, 14, n_slices)
    aligner = Aligner(reference, MotionSettings())
    found = aligner.step(slab(moved(head, motion, noise=0.01), 14, n_slices)).motion
    assert error_mm(found, motion, reference) < 0.05
    assert aligner.step(slab(moved(head, NOD), 14, n_slices)).motion[2:5] == (0, 0, 0)


def test_six_slices_show_motion_across_them(head):
    reference = slab(head, 12, 6)
    found = Aligner(reference, MotionSettings()).step(slab(moved(head, NOD, noise=0.01), 12, 6))
    assert error_mm(found.motion, NOD, reference) < 0.1


def test_a_real_head_is_followed_against_another_runs_reference(real_data):
    (still,), (reference,) = (real_volumes(real_data("living"), run, [10]) for run in (1, 2))
    aligner = Aligner(reference, MotionSettings())
    before = transform(aligner.step(still).motion, reference)
    after = transform(aligner.step(moved(still, 3 * NOD, noise=0.01)).motion, reference)
    np.testing.assert_allclose(after @ np.linalg.inv(before), transform(3 * NOD, still), atol=0.02)
    aligner.reset()
    with pytest.raises(InputError, match="mirror image"):
        aligner.step(Volume(still.data[::-1], still.affine))


@pytest.mark.parametrize(("name", "limit_mm"), [("haxby", 0.6), ("rapid", 0.03)])
def test_masked_data_that_was_corrected_before_stays_in_place(real_data, name, limit_mm):
    reference, *volumes = real_volumes(real_data(name), 1, range(60))
    aligner = Aligner(reference, MotionSettings())
    for alignment in map(aligner.step, volumes):
        assert alignment.trusted
        assert error_mm(alignment.motion, STILL, reference) < limit_mm
