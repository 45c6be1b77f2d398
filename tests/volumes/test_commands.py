"""`convert` and `inspect`, and that neither they nor a model give the participant away."""

import json
import shutil
import warnings
import zipfile

import nibabel as nib
import numpy as np
import pytest

from offline.train import train_model
from protocols.errors import InputError, InputWarning
from protocols.settings import Protocol
from protocols.settings.scanner import ScannerSettings
from rtdecode.commands.convert import convert
from rtdecode.commands.decode import decode
from rtdecode.commands.inspect import inspect
from rtdecode.inspection.facts import describe
from rtdecode.model_file import save_model
from rtdecode.runs import open_run
from rtdecode.volumes.stored.folder import survey
from tests.support import scans
from tests.support.in_process import invoke
from tests.support.scans import assert_same_image, edited, export, save

SERIES = scans.volumes(4)
PERSON = {"PatientName": "Doe^Jane", "PatientID": "PRIVATE-ID-0042", "PatientBirthDate": "19700203"}
SECRETS = ("doe", "jane", "private-id", "19700203")


def assert_anonymous(text):
    assert not [secret for secret in SECRETS if secret in text.lower()]


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """Two runs, the second with a lost volume, among other files."""
    folder = tmp_path_factory.mktemp("session")
    save(folder, export("mosaic", SERIES, 3, n_volumes=4))
    save(folder, export("xa", SERIES, 5, n_volumes=10))[1].unlink()
    save(folder, export("mosaic", SERIES[:1], 4, moco=True) | {"notes.txt": b"hello"})
    return folder


def test_convert_lists_several_series_and_takes_one(session, tmp_path):
    out = tmp_path / "new/run.nii.gz"
    with pytest.raises(InputError) as refusal:
        convert(session, out)
    message = str(refusal.value)
    assert "--series 3: Siemens mosaic DICOM, 4 volumes of 8 x 6 x 5, TR 1.5 s" in message
    assert "--series 5: Siemens enhanced DICOM, 3 volumes" in message
    with pytest.warns(InputWarning, match=r"missing, counting from 0: 1\."):
        invoke("convert", session, "--out", out, "--series", 5)
    image = nib.load(out)
    expected = np.stack([volume.data * (n != 1) for n, volume in enumerate(SERIES)], -1)
    np.testing.assert_array_equal(image.dataobj, expected)
    np.testing.assert_allclose(image.get_qform(), SERIES[0].affine, atol=1e-4)
    np.testing.assert_allclose(image.get_sform(), SERIES[0].affine, atol=1e-4)
    assert (image.get_data_dtype(), image.header.get_zooms()[3]) == (np.uint16, 1.5)
    assert json.loads((tmp_path / "new/run.json").read_text()) == {
        "RepetitionTime": 1.5,
        "SliceTiming": list(scans.SLICE_TIMES_S),
        "MissingVolumes": [1],
    }


def test_convert_overwrites_only_when_told_to(session, tmp_path):
    for existing in ("a.nii", "b.json"):
        (tmp_path / existing).write_text("precious")
        with pytest.raises(InputError, match=f"{existing} exists already.*--overwrite"):
            convert(session, tmp_path / f"{existing[0]}.nii", series="3")
        assert (tmp_path / existing).read_text() == "precious"
    convert(session, tmp_path / "a.nii", series="3", tr=2.0, skip=1, overwrite=True)
    run = open_run(tmp_path / "a.nii")
    assert (run.tr_s, run.n_volumes) == (2, 3)
    assert_same_image(next(run.volumes()), SERIES[1])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.json", "a.nii", "b.json"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("x.txt", {}, r"\.nii\.gz"),
        ("x.nii", {"series": "9"}, "no series 9"),
        ("x.nii", {"echo": 3}, "echo = 3"),
    ],
)
def test_convert_names_a_mistake_and_writes_nothing(session, tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        convert(session, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_nifti_file_of_the_wrong_kind_is_called_what_it_is(tmp_path):
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2), np.int16), np.eye(4)), tmp_path / "a.nii")
    with pytest.raises(InputError, match="one volume, not a run"):
        open_run(tmp_path / "a.nii")
    with pytest.raises(InputError, match="is NIfTI already"):
        convert(tmp_path / "a.nii", tmp_path / "b.nii")


def test_inspect_gives_a_folders_series_and_why_files_are_skipped(session, capsys):
    facts = json.loads(invoke("inspect", session, "--json"))
    found = [(s["number"], s["n_volumes"], s["planned_volumes"]) for s in facts["series"]]
    assert found == [(3, 4, 4), (5, 3, 10)]
    assert (facts["series"][1]["missing"], facts["series"][1]["voxel_mm"]) == ([1], [2, 2.5, 3])
    reasons = {name: group["reason"] for group in facts["skipped"] for name in group["files"]}
    assert "motion-corrected" in reasons.pop("001_000004_000001_moco.dcm")
    assert list(reasons) == ["notes.txt"]
    inspect(session)
    assert "3 of 10 planned" in capsys.readouterr().out


def test_inspect_describes_a_run_a_model_and_a_record(trained, tmp_path, capsys):
    decode([trained.model_path, trained.live_run], tmp_path)
    paths = {"run": trained.live_run, "model": trained.model_path, "records": tmp_path}
    paths["record"] = tmp_path / "run-001"
    facts = {}
    for kind, path in paths.items():
        capsys.readouterr()
        inspect(path, as_json=True)
        facts[kind] = json.loads(capsys.readouterr().out)
        assert facts[kind]["kind"] == kind
        inspect(path)
        assert "face" in capsys.readouterr().out
    assert facts["run"]["events"] == facts["record"]["events"] == {"face": 2, "house": 2, "tool": 2}
    assert facts["run"]["shape"] == facts["model"]["shape"] == list(trained.model.mask.shape)
    assert facts["record"]["model_checksum"] == facts["model"]["checksum"] != ""
    assert sum(facts["record"]["decisions"].values()) == facts["run"]["n_volumes"]


def test_inspect_reads_a_table_of_values_as_the_protocols_target(trained, tmp_path):
    run = shutil.copy(trained.live_run, tmp_path / "rated_bold.nii.gz")
    (tmp_path / "rated_events.tsv").write_text("onset\tduration\tpain\n10\t8\t1\n30\t8\t4\n")
    facts = describe(run, Protocol(training={"target": "pain"}))
    assert sum(facts["events"].values()) == 2


def test_inspect_reports_a_run_without_tr_and_escapes_names(tmp_path, capsys):
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2, 3), np.int16), np.eye(4)), tmp_path / "a\u202e.nii")
    inspect(tmp_path / "a\u202e.nii")
    text = capsys.readouterr().out
    assert "--tr" in text
    assert "a\\u202e.nii" in text


def test_no_name_in_headers_or_paths_reaches_a_model_or_any_output(trained, tmp_path, capsys):
    folder = tmp_path / "Doe_Jane.PRIVATE-ID-0042.19700203"
    files = export("mosaic", list(open_run(trained.runs[0]).volumes()))
    files |= export("mosaic", SERIES[:1], 2, moco=True)
    fields = {**PERSON, "SeriesDescription": "Jane Doe", "SeriesInstanceUID": "1.19700203"}
    paths = save(folder, {f"DOE_JANE.{name}": edited(c, **fields) for name, c in files.items()})
    paths[5].write_bytes(paths[5].read_bytes()[:900])
    events = trained.runs[0].with_name("run-01_events.tsv").read_bytes()
    save(folder, {"events.tsv": events})
    with warnings.catch_warnings(record=True, action="always") as caught:
        save_model(train_model([folder, trained.runs[1]]), tmp_path / "model.rtd")
        convert(folder, tmp_path / "run.nii")
        decode([tmp_path / "model.rtd", folder], tmp_path / "out")
    inspect(tmp_path)
    printed = capsys.readouterr().out
    assert any("missing" in str(warning.message) for warning in caught)
    assert "_000002_000001_moco.dcm" in printed
    with zipfile.ZipFile(tmp_path / "model.rtd") as model:
        stored = [model.read(name) for name in model.namelist() if name.endswith(".json")]
    stored += [path.read_bytes() for path in (tmp_path / "out").rglob("*.json*")]
    stored += [(tmp_path / "run.nii").read_bytes()[:352], (tmp_path / "run.json").read_bytes()]
    texts = [printed, *(str(w.message) for w in caught), *(s.decode("latin-1") for s in stored)]
    assert_anonymous(" ".join(texts).replace("does", ""))


def test_nothing_personal_is_kept_of_the_real_samples(real_data):
    cases = sorted(real_data("scanner").glob("*/in"))
    assert any(b"Doe^Jane" in path.read_bytes() for path in cases[0].iterdir())
    for case in cases:
        assert_anonymous(json.dumps(describe(case, Protocol())))
        assert_anonymous(repr([vars(s.about) for s in survey(case, ScannerSettings()).series]))
