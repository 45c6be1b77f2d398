import json

import nibabel as nib
import numpy as np
import pytest
from scipy.special import softmax

from offline.analyses.maps.linear import activation_patterns
from offline.analyses.maps.maps import make_maps
from offline.analyses.maps.searchlight import neighbours
from offline.analyses.maps.sensitivity import sensitivities
from offline.anatomy.atlas import read_atlas
from offline.data.dataset import load_dataset
from offline.parallel import Workers
from offline.validation.localizer import Localizer
from protocols.errors import InputError
from protocols.settings import Protocol
from protocols.settings.protocol_file import override
from rtdecode.decoder.classifiers import NetworkClassifier
from rtdecode.volumes.volume import Volume
from tests.support.in_process import invoke


def network(seed):
    rng = np.random.default_rng(seed)
    return NetworkClassifier(*(rng.normal(size=shape) for shape in ((4, 6), 4, (3, 4), 3)))


def jacobian(net, frames):
    """By finite differences."""
    slopes = [
        softmax(net.scores(frames + step), axis=1) - softmax(net.scores(frames - step), axis=1)
        for step in 1e-6 * np.eye(6)
    ]
    return np.stack(slopes, axis=2) / 2e-6


def test_sensitivity_is_the_papers_mean_then_rms_then_maximum():
    nets, frames = [network(n) for n in range(3)], np.random.default_rng(1).normal(size=(5, 6))
    mean = np.mean([jacobian(net, frames) for net in nets], axis=0)
    assert sensitivities(nets, frames) == pytest.approx(np.sqrt((mean**2).mean(axis=0)).max(axis=0))


def test_a_voxel_that_only_cancels_noise_has_no_pattern():
    signal, noise = np.random.default_rng(0).normal(size=(2, 5000))
    features = np.column_stack([signal + noise, noise])
    patterns = activation_patterns(features, features @ np.array([[1, -1], [-1, 1]]))
    assert patterns[0, 0] > 0.3
    assert abs(patterns[0, 1]) < 0.03


@pytest.fixture(scope="module")
def mapped(trained, tmp_path_factory):
    folder, participant = tmp_path_factory.mktemp("maps"), trained.participant
    planted = np.any(list(participant.regions.values()), axis=0)
    # On a grid of its own, with left and right swapped.
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = len(planted) - 1
    atlas = nib.Nifti1Image((2 - planted[::-1]).astype(np.int16), participant.affine @ flip)
    nib.save(atlas, folder / "atlas.nii.gz")
    (folder / "atlas.tsv").write_text("index\tname\n1\t=planted\n")
    options = ["--out", folder / "out", "--atlas", folder / "atlas.nii.gz", "--networks", 8]
    summary = json.loads(invoke("map", *trained.runs, *options, "--json"))
    return folder / "out", summary, planted


def load(path):
    return nib.load(path).get_fdata()


@pytest.mark.parametrize("name", ["sensitivity", "glm_difference_z"])
def test_the_highest_voxels_are_the_planted_ones(mapped, name):
    folder, summary, planted = mapped
    values = load(folder / f"{name}.nii.gz")
    assert planted.ravel()[np.argsort(-values, axis=None)[: planted.sum() // 3]].mean() > 0.6
    assert planted[load(folder / "mask.nii.gz") > 0].mean() < 0.2
    above = load(folder / f"{name}_thresholded.nii.gz") > 0
    assert above.sum() == summary["maps"][name]["n_voxels_above"] > 0
    row = next(r for r in summary["coverage"] if (r["map"], r["region"]) == (name, "=planted"))
    assert row["percent_of_map"] == pytest.approx(100 * planted[above].mean())


@pytest.mark.parametrize("name", ["weights", "patterns"])
def test_each_classs_map_resembles_its_own_pattern(mapped, trained, name):
    folder, summary, _ = mapped
    found = load(folder / f"{name}.nii.gz").reshape(-1, 3).T
    truths = [trained.participant.pattern(label).ravel() for label in summary["classes"]]
    likeness = np.corrcoef(found, truths)[:3, 3:]
    assert likeness.argmax(axis=1).tolist() == [0, 1, 2]
    assert np.diag(likeness).min() > 0.3


def test_the_activity_map_finds_the_task_region(mapped, trained):
    above = load(mapped[0] / "glm_activity_z_thresholded.nii.gz") > 0
    assert above[trained.participant.task_region].mean() > 0.5


def test_region_names_stay_text_in_a_spreadsheet(mapped):
    assert "\t=planted" not in (mapped[0] / "coverage.tsv").read_text()


def test_the_searchlight_decodes_in_a_region_and_not_far_from_it(trained, tmp_path):
    participant = trained.participant
    planted = np.argwhere(np.any(list(participant.regions.values()), axis=0))
    brain = np.argwhere(trained.model.mask)
    distances = np.linalg.norm(brain[:, None] - planted, axis=2).min(axis=1)
    mask, far = np.zeros((2, *participant.brain.shape), bool)
    far[tuple(brain[np.argsort(-distances)[:20]].T)] = True
    mask[tuple(np.argwhere(participant.regions["face"])[:40].T)] = True
    nib.save(nib.Nifti1Image((mask | far).astype(np.uint8), participant.affine), tmp_path / "m.nii")
    protocol = override(Protocol(), training={"mask": tmp_path / "m.nii"})
    dataset = load_dataset(trained.runs, protocol)
    (found,) = make_maps("searchlight", Localizer(dataset, protocol.training), 1, Workers())
    is_far = far[dataset.mask]
    assert found.values[~is_far].mean() > 0.55
    assert found.values[is_far].mean() == pytest.approx(1 / 3, abs=0.12)


def test_a_cube_has_27_voxels_inside_and_8_at_a_corner():
    counts = (neighbours(np.ones((3, 3, 3), bool)) >= 0).sum(axis=1)
    assert (counts[13], counts[0]) == (27, 8)


def test_an_atlas_must_be_whole_numbers_that_meet_the_brain(tmp_path):
    nib.save(nib.Nifti1Image(np.full((4, 4, 4), 0.5), np.eye(4)), tmp_path / "a.nii")
    with pytest.raises(InputError, match="whole number"):
        read_atlas(tmp_path / "a.nii")
    nib.save(nib.Nifti1Image(np.ones((4, 4, 4)), np.eye(4)), tmp_path / "a.nii")
    elsewhere = nib.affines.from_matvec(np.eye(3), [500, 0, 0])
    with pytest.raises(InputError, match=r"atlas .* outside the scanned"):
        read_atlas(tmp_path / "a.nii").regions(
            Volume(np.ones((4, 4, 4)), elsewhere), np.ones((4, 4, 4), bool)
        )


def test_the_page_has_a_picture_of_each_map(mapped):
    folder, summary, _ = mapped
    page = (folder / "maps.html").read_text(encoding="utf-8")
    assert all(f"{name}.nii.gz" in page for name in summary["maps"])
    assert page.count("<img") >= 4
    assert "=planted" in page
    assert "run-01" in page.split("Made from ")[1].split("<")[0]
    assert "voxels pass the threshold (z ≥ " in page
