import csv
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from offline.bids.dataset import export_records
from offline.bids.names import Entities
from protocols.errors import InputError, InputWarning
from protocols.tables.events import read_events
from rtdecode.record.reader import Record
from rtdecode.volumes.stored.conversion import sidecar_path
from tests.service.rig import Rig
from tests.support.command import run
from tests.support.service import read_log

pytestmark = pytest.mark.filterwarnings("ignore:.*were lost:protocols.errors.InputWarning")

STEM = "sub-07/ses-a/func/sub-07_ses-a_task-faces_run-01"
PLAIN = Entities("01", None, "decoding")


@pytest.fixture(scope="module")
def dataset(records, tmp_path_factory):
    out = tmp_path_factory.mktemp("bids")
    labels = ("--subject", "sub-07", "--session", "a", "--task", "faces")
    done = run("export", records.live, "--out", out, *labels)
    assert done.returncode == 0, done.stderr
    assert "volumes 30-31 were lost" in done.stderr
    assert "the image ends" not in done.stderr
    export_records([records.sham, records.collected], out, PLAIN, first_run=1, unblind=True)
    return out


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def validator_errors(folder, cache):
    """Of the BIDS validator, started without the right to use the network."""
    deno = pytest.importorskip("deno").find_deno_bin()
    bundle = files("bids_validator_deno") / "bids-validator.js"
    command = [deno, "run", "--no-prompt", "--allow-read", "--allow-env", "--allow-sys", bundle]
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(cache)}
    done = subprocess.run([*command, folder, "--format=json"], capture_output=True, env=environment)
    assert done.stdout, done.stderr
    issues = json.loads(done.stdout)["issues"]["issues"]
    return [(issue["code"], issue["location"]) for issue in issues if issue["severity"] == "error"]


@pytest.mark.parametrize("part", [".", "derivatives/rtdecode"])
def test_the_validator_finds_only_the_fault_that_was_planted(dataset, part, tmp_path):
    copy = shutil.copytree(dataset / part, tmp_path / "copy")
    (copy / "stray.txt").write_text("not BIDS")
    assert validator_errors(copy, tmp_path / "cache") == [("NOT_INCLUDED", "/stray.txt")]


def test_the_image_holds_the_raw_volumes_and_states_the_lost_ones(dataset, records):
    image = nib.load(dataset / f"{STEM}_bold.nii.gz")
    blank = np.zeros_like(records.volumes[0].data)
    expected = np.stack([v.data if v else blank for v in records.volumes], axis=-1)
    np.testing.assert_array_equal(image.get_fdata(), expected)
    np.testing.assert_allclose(image.affine, records.volumes[0].affine, atol=1e-4)
    sidecar = json.loads((dataset / f"{STEM}_bold.json").read_text())
    assert (sidecar["RepetitionTime"], sidecar["MissingVolumes"]) == (2, [30, 31])


def test_the_tables_match_the_log_row_for_row(dataset, records):
    derived = dataset / "derivatives/rtdecode"
    decisions = rows(derived / f"{STEM}_desc-decisions_timeseries.tsv")
    confounds = rows(derived / f"{STEM}_desc-confounds_timeseries.tsv")
    log = read_log(records.live, "decision")
    assert [row["status"] for row in decisions] == [decision["status"] for decision in log]
    assert float(decisions[40]["probability_house"]) == log[40]["probabilities"]["house"]
    motion = [float(confounds[40][f"{kind}_{axis}"]) for kind in ("trans", "rot") for axis in "xyz"]
    assert motion == log[40]["motion"]
    assert [n for n, row in enumerate(confounds) if row["lost"] == "1"] == [30, 31]
    assert decisions[30]["probability_face"] == confounds[30]["trans_x"] == "n/a"


def test_labels_survive_as_text_and_no_path_gets_out(dataset, records):
    assert read_events(dataset / f"{STEM}_events.tsv") == Record(records.live).events()
    cells = [cell for path in dataset.rglob("*.tsv") for row in rows(path) for cell in row.values()]
    assert any("alert(1)" in cell for cell in cells)
    assert not any(cell.startswith("=") or "\t" in cell for cell in cells)
    for content in contents(dataset).values():
        assert b"Jane" not in content
        assert str(records.decoded.parent).encode() not in content


@pytest.mark.filterwarnings("ignore:'StartTime' not found")
def test_nilearn_reads_an_export_as_the_manual_says(dataset, records, tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "after-the-run.md").read_text(encoding="utf-8")
    shutil.copytree(dataset, tmp_path / "study")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"### In nilearn.*?```python(.*?)```", manual, re.DOTALL)[1], found := {})
    (design,) = found["model"].design_matrices_
    kept = [
        d for d in read_log(records.live, "decision") if d["status"] not in ("missing", "motion")
    ]
    assert design.index.tolist() == [2.0 * decision["volume"] for decision in kept]
    assert design["rot_z"].tolist() == pytest.approx([decision["motion"][5] for decision in kept])
    assert found["z_map"].get_fdata().max() > 5


def test_sham_shows_only_on_request(dataset, records, tmp_path):
    (true,) = dataset.rglob("*desc-truedecisions_timeseries.tsv")
    (own,) = dataset.rglob("sub-07*desc-decisions_timeseries.tsv")
    sent = true.with_name(true.name.replace("true", ""))
    faces = [[row["probability_face"] for row in rows(path)] for path in (true, own, sent)]
    assert faces[0] == faces[1] != faces[2]
    for name in ("live", "sham"):
        export_records([getattr(records, name)], tmp_path / name, PLAIN)
    assert contents(tmp_path / "live").keys() == contents(tmp_path / "sham").keys()


def test_a_refused_export_changes_nothing(dataset, records):
    before, new = contents(dataset), Entities("02", None, "decoding")
    for paths, entities, first_run, message in [
        ([records.live], PLAIN, None, "nothing is overwritten"),
        ([records.live, records.sham], new, None, "both run 1"),
        ([records.live, records.decoded], new, 1, "saves no volumes"),
        ([records.live], Entities("07", None, "faces"), None, "Give --session"),
        ([records.live.parent], new, None, "is a folder of records"),
    ]:
        with pytest.raises(InputError, match=message):
            export_records(paths, dataset, entities, first_run)
    assert contents(dataset) == before
    with pytest.raises(InputError, match="not empty"):
        export_records([records.live], records.live, new)


def test_a_volume_of_another_size_counts_as_lost(records, tmp_path):
    record = Record(shutil.copytree(records.live, tmp_path / "run"))
    record.volume_files.save(0, replace(records.volumes[0], data=np.ones((4, 4, 4), "f4")))
    (bold,) = export_records([record.path], tmp_path / "bids", PLAIN)
    np.testing.assert_array_equal(nib.load(bold).dataobj[..., 50], records.volumes[50].data)
    assert json.loads(next(bold.parent.glob("*.json")).read_text())["MissingVolumes"] == [0, 30, 31]


def test_a_scan_whose_headers_gave_no_tr_is_exported_with_one(records, tmp_path):
    with Rig(tmp_path / "out", None) as rig:
        rig.give([replace(volume, tr_s=None) for volume in records.volumes[:3]])
        rig.session.end("operator")
    arguments = ([tmp_path / "out/run-001"], tmp_path / "bids", PLAIN)
    with pytest.raises(InputError, match="--tr"):
        export_records(*arguments)
    (bold,) = export_records(*arguments, tr_s=2.5)
    assert nib.load(bold).header.get_zooms()[3] == 2.5


def test_another_tr_is_a_warning_about_markers_and_drops_slice_times(records, tmp_path):
    times_s = tuple(np.linspace(0, 1.9, records.volumes[0].data.shape[2]).tolist())
    with Rig(tmp_path / "out", None) as rig:
        rig.give([replace(volume, slice_times_s=times_s) for volume in records.volumes[:3]])
        rig.mark("block", label="face", volume=1, duration=2)
        rig.mark("block", label="rest", volume=1, duration=20)
        rig.mark("block", label="house", volume=2, duration=2)
        rig.session.end("operator")
    with pytest.warns(InputWarning) as caught:
        (bold,) = export_records([tmp_path / "out/run-001"], tmp_path / "bids", PLAIN, tr_s=1.0)
    assert "keep their times in seconds" in str(caught[0].message)
    assert "ends at 3 s, before 1 of its 3 events had ended" in str(caught[-1].message)
    assert "SliceTiming" not in sidecar_path(bold).read_text()


@pytest.mark.parametrize("label", ["", "../up", "a_b", "é", "x" * 49])
def test_a_label_that_bids_forbids_is_refused(label):
    with pytest.raises(InputError, match=r"--subject .* is no BIDS label"):
        Entities.parse(label, None, "task")
