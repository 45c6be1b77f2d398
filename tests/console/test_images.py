import itertools

import nibabel as nib
import numpy as np
import pytest
from scipy import signal

from rtdecode.console.images import Images, find_overlay
from rtdecode.console.slices import Overlay, Slicer
from rtdecode.console.snr import TemporalSnr
from rtdecode.record.volume_files import VolumeFiles
from rtdecode.volumes.volume import Volume
from tests.console.script import decision

RAS = np.diag([2.0, 3.0, 4.0, 1.0])
SPOT = np.s_[2:4, 15:17, 0:2]  # Left, front and low.


def head():
    data = np.full((16, 20, 12), 100.0)
    data[SPOT] = 50
    return data


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("flips", [(1, 1, 1), (-1, 1, 1), (-1, -1, 1), (1, -1, -1)])
def test_left_is_left_and_front_is_up_however_the_volume_is_stored(axes, flips):
    stored = nib.Nifti1Image(head(), RAS).as_reoriented(np.column_stack([axes, flips]))
    volume = Volume(stored.get_fdata(), stored.affine)
    slicer = Slicer(volume)
    grey = slicer.draw(volume)[..., 0]
    assert [set(index) for index in np.nonzero(grey < grey.max())] == [{0, 1}, {3, 4}, {2, 3}]
    assert slicer.aspect == pytest.approx(32 / 60)


def test_the_overlay_follows_the_head():
    moved = Volume(np.roll(head(), 3, axis=0), RAS)
    slicer = Slicer(moved)
    plain = slicer.draw(moved)[..., 0]
    tinted = slicer.draw(moved, Overlay(head() == 50, RAS), [6, 0, 0, 0, 0, 0])
    np.testing.assert_array_equal(tinted[..., 0] != tinted[..., 2], plain < plain.max())


def test_temporal_snr_ignores_drift():
    series = 1000 + 10 * np.random.default_rng(0).normal(size=(60, 10, 10, 10))
    series += 3 * np.arange(60)[:, None, None, None]
    snr = TemporalSnr(series[0])
    for number, data in enumerate(series):
        assert (snr.value() is None) == (number < 8)
        snr.add(number, data)
    deviation = signal.detrend(series[20:], axis=0).std(axis=0, ddof=2)
    assert snr.value() == pytest.approx(np.median(series[20:].mean(axis=0) / deviation))


def test_lost_empty_damaged_and_unsaved_volumes_leave_the_last_picture(tmp_path):
    files, images = VolumeFiles(tmp_path), Images(tmp_path)
    files.folder.mkdir()
    files.save(0, Volume(head(), RAS))
    files.note_lost(1)
    files.save(2, Volume(head() * np.nan, RAS))
    files.path(3).write_bytes(b"damaged")
    assert [images.update([decision(number)], None)["volume"] for number in range(5)] == [0] * 5
    files.save(4, Volume(np.ones((3, 3, 1)), RAS))
    assert images.update([decision(4, motion=None), decision(5)], None)["volume"] == 4


def test_only_the_model_in_use_is_laid_over(trained):
    path, model = str(trained.model_path), trained.model
    assert set(np.flatnonzero(find_overlay(path, model.checksum).voxels)) == set(model.voxels)
    assert find_overlay(path, "another") is None
    assert find_overlay(f"{path}.gone", model.checksum) is None
