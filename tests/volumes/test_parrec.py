"""PAR/REC against nibabel, on the headers that nibabel installs for its own tests."""

import warnings

import numpy as np
import pytest
from nibabel import parrec
from nibabel.testing import data_path

from rtdecode.volumes.errors import Incomplete, Skipped
from tests.support.scans import assemble, save

RUN = "phantom_EPI_asc_CLEAR_2_1"


def pair(folder, name, alter=lambda text: text, suffixes=(".PAR", ".REC")):
    """The header with noise for its images."""
    text = (data_path / f"{name}.PAR").read_bytes()
    rows = [line.split() for line in text.splitlines() if line.strip()[:1].isdigit()]
    count = len(rows) * int(rows[0][9]) * int(rows[0][10])
    noise = np.random.default_rng(0).integers(1, 4096, count, np.uint16).tobytes()
    return save(folder, {f"scan{suffixes[0]}": alter(text), f"scan{suffixes[1]}": noise})


@pytest.mark.parametrize(
    "name",
    [
        RUN,
        "phantom_varscale",
        "phantom_fake_v4",
        "phantom_fake_v4_1",
        "T2_-interleaved",
        "Phantom_EPI_3mm_cor_20APtrans_15RLrot_SENSE_15_1",
        "Phantom_EPI_3mm_sag_15AP_SENSE_13_1",
        "Phantom_EPI_3mm_sag_15FH_SENSE_12_1",
        "Phantom_EPI_3mm_sag_15RL_SENSE_11_1",
        "Phantom_EPI_3mm_tra_-30AP_10RL_20FH_SENSE_14_1",
    ],
)
def test_voxels_and_geometry_equal_nibabel(tmp_path, name):
    par, _ = pair(tmp_path, name)
    with warnings.catch_warnings(action="ignore"):
        expected = parrec.load(par, scaling="fp", strict_sort=True)
    read = assemble([par])
    data = np.stack([found.volume.data for found in read], -1).reshape(expected.shape)
    np.testing.assert_allclose(data, expected.get_fdata(), rtol=1e-4, atol=1e-3 * data.mean())
    np.testing.assert_allclose(read[0].volume.affine, expected.affine, atol=0.05)
    assert read[0].volume.tr_s == pytest.approx(
        expected.header.general_info["repetition_time"] / 1e3
    )


def test_either_file_gives_the_volumes_once_both_are_whole(tmp_path):
    par, rec = pair(tmp_path, RUN, suffixes=(".par", ".REC"))
    assert [found.number for found in assemble([par, rec])] == [0, 1, 2] * 2
    for path in (par, rec):
        content = path.read_bytes()
        path.write_bytes(content[:-200])
        with pytest.raises(Incomplete):
            assemble([par])
        path.unlink()
        with pytest.raises(Incomplete):
            assemble([rec])
        path.write_bytes(content)


def test_the_unfinished_volume_of_an_aborted_scan_is_left_out(tmp_path):
    def abort(text):
        lines = text.splitlines(keepends=True)
        last = max(i for i, line in enumerate(lines) if line.strip()[:1].isdigit())
        return b"".join(lines[:last] + lines[last + 1 :])

    assert [found.number for found in assemble(pair(tmp_path, RUN, abort)[:1])] == [0, 1]


@pytest.mark.parametrize(("name", "reason"), [("DTI", "diffusion"), ("T1", "anatomical")])
def test_other_scans_are_skipped(tmp_path, name, reason):
    with pytest.raises(Skipped, match=reason):
        assemble(pair(tmp_path, name))
