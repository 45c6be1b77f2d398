"""A visit's order of runs, repeats, totals and restarts."""

import csv
import json

import numpy as np
import pytest

from offline.analyses.study.runs import read_study
from offline.bids.dataset import export_records
from offline.bids.names import Entities
from offline.reports.run import write_run_report
from protocols.errors import InputError, InputWarning
from rtdecode.record.reader import Record
from rtdecode.record.regions import read_regions
from rtdecode.service.operator.summary import describe
from rtdecode.service.run.batch import decode_run
from rtdecode.study.attempts import counted, read_attempts
from tests.support.messages import assert_as_declared
from tests.support.service import comparable
from tests.visits.rig import STORED, VisitRig, of_type
from tests.visits.test_blinding import write_mask


def place(messages):
    return messages[0]["study"]["run"], messages[0]["study"]["attempt"]


def feedback(messages, key, kind="block"):
    return [message["feedback"][key] for message in of_type(messages, kind)]


def test_runs_follow_the_plan_and_all_carries_on_over_aborts_restarts_and_days(
    trained, volumes, tmp_path
):
    with VisitRig(STORED, tmp_path, "p1", "day-1", trained.model_path) as rig:
        first, aborted = rig.scan(volumes), rig.scan(volumes[:18])
        assert rig.request("visit")["next"] == "training-2"
    with VisitRig(STORED, tmp_path, "p1", "day-1") as rig:
        again, transfer, extra = rig.scan(volumes), rig.scan(volumes), rig.scan(volumes[:2])
        rig.request("choose_run", run="training-1")
    with VisitRig(STORED, tmp_path, "p1", "day-1") as rig:
        repeat = rig.scan(volumes)
        assert rig.request("visit")["next"] == "extra"
    with VisitRig(STORED, tmp_path, "p1", "day-2") as rig:
        later = rig.scan(volumes)
        total = rig.request("visit")["total"]
    runs = [first, aborted, again, transfer, extra, repeat, later]
    assert list(map(place, runs)) == [
        *[("training-1", 1), ("training-2", 1), ("training-2", 2), ("transfer", 1)],
        *[("extra", 1), ("training-1", 2), ("training-1", 1)],
    ]
    assert [run[0]["events"][0]["onset"] for run in (first, again)] == [16, 18]
    for message in first + transfer:
        assert_as_declared(message)

    levels = [feedback(run, "level", "decision") for run in (first, aborted, again, repeat, later)]
    assert levels[0][0] == 0 < levels[0][-1] == levels[1][0] == levels[2][0]
    assert levels[2][-1] == levels[3][0] < levels[3][-1] == levels[4][0]
    attempts = read_attempts(tmp_path)
    assert [len(a.place.carried["recent"]) for a in attempts if a.place.carried] == [2, 2, 4, 6]

    replayed = decode_run(trained.model, attempts[-1].path, tmp_path / "again").messages()
    assert feedback(replayed, "value") == pytest.approx(feedback(later, "value"))

    given = [first, aborted, again, repeat, later]
    values = [value for run in given for value in feedback(run, "value")]
    rewards = [reward for run in given for reward in feedback(run, "reward")]
    assert rewards.pop(3) is None  # The block that the abort cut short.
    np.testing.assert_allclose(rewards, 0.25 * np.array(values[:3] + values[4:]), atol=1e-6)
    assert total == feedback(later, "total")[-1] == pytest.approx(sum(rewards))
    assert total > 0.5

    assert set(feedback(transfer, "value", "decision") + feedback(transfer, "value")) == {None}
    assert None not in feedback(Record(attempts[3].path).true_messages(), "signal")
    names = [f"{a.place.visit}/{a.path.name}" for a in counted(attempts)]
    assert names == ["day-1/run-006", "day-1/run-003", "day-1/run-004", "day-2/run-001"]


def test_a_blocks_value_comes_with_the_decision_that_completes_it(trained, volumes, tmp_path):
    with VisitRig(STORED, tmp_path, "p1", "day-1", trained.model_path) as rig:
        messages = rig.scan(volumes)
    at = messages.index(of_type(messages, "block")[0])
    value = messages[at]["feedback"]["value"]
    around = [message["feedback"]["value"] for message in messages[at - 2 : at + 3]]
    assert value is not None
    assert around == [None, value, value, value, None]  # Two decisions make show_s.


def test_a_run_goes_on_after_a_kill_as_if_nothing_had_happened(trained, volumes, tmp_path):
    with VisitRig(STORED, tmp_path / "calm", "p1", "day-1", trained.model_path) as rig:
        rig.scan(volumes)
        expected = rig.scan(volumes)
    with VisitRig(STORED, tmp_path, "p1", "day-1", trained.model_path) as rig:
        rig.scan(volumes)
        series = rig.give(volumes[:18])
    with VisitRig(STORED, tmp_path, "p1", "day-1") as rig:
        rig.give(volumes[18:], series, first=18)
        rig.session.end("ended")
        assert rig.request("visit")["total"] == feedback(expected, "total")[-1]
    assert comparable(Record(tmp_path / "p1/day-1/run-002").messages()) == comparable(expected)


def test_a_silent_run_ends_once_complete_and_its_late_volumes_are_not_the_next_run(
    trained, volumes, tmp_path
):
    with VisitRig(STORED, tmp_path, "p1", "day-1", trained.model_path) as rig:
        series = rig.give(volumes[:10])
        with pytest.raises(InputError, match="in progress"):
            rig.request("choose_run", run="transfer")
        for first, last, state in ((10, 12, "silent"), (12, 21, "waiting")):
            rig.give(volumes[first:last], series, first)
            rig.session.clock.heard_at -= 60
            rig.session.prepare()
            assert rig.request("status")["state"] == state
        rig.give(volumes[21:23], series, first=21)
        rig.session.alarm("stalled", "No volume has come.")
        assert rig.publisher.sent[-1]["type"] == "run_end"
        rig.give(volumes[23:], series, first=23)
        rig.give(volumes[:1])  # With a folder, only the next scan may tell that one is over.
    assert [(a.place.run, a.n_volumes) for a in read_attempts(tmp_path)] == [
        ("training-1", 24),
        ("training-2", 1),
    ]


def test_a_run_that_lacks_its_model_is_recorded_and_does_not_count(trained, volumes, tmp_path):
    with VisitRig(STORED, tmp_path, "p1", "day-1") as rig:
        assert "needs a model. Train" in rig.request("visit")["runs"][0]["problem"]
        (rig.visit.folder / "model-1.rtd").write_bytes(trained.model_path.read_bytes())
        rig.request("choose_run", run="training-1")
        assert "day-1/model-1.rtd was trained" in rig.request("visit")["runs"][0]["problem"]
        early = rig.scan(volumes)
        assert [alarm["code"] for alarm in of_type(early, "alarm")] == ["run_not_ready"]
        rig.request("load_model", path=str(trained.model_path))
        assert [place(early), place(rig.scan(volumes))] == [("extra", 1), ("training-1", 1)]


@pytest.fixture
def region_plan(trained, plan):
    folder = plan(', "yoked"]\ntargets = ["face", "house"]', "]")
    write_mask(folder / "roi.nii", trained.participant, "face")
    (folder / "protocol.toml").write_text(
        '[regions]\nroi = "roi.nii"\n[feedback]\nregion = "roi"\n'
    )
    return folder


def test_a_mask_that_is_replaced_between_runs_is_the_one_that_is_used(
    trained, volumes, region_plan, tmp_path
):
    with VisitRig(region_plan, tmp_path / "study", "p1", "day-1") as rig:
        rig.scan(volumes)
        write_mask(region_plan / "roi.nii", trained.participant, "house")
        rig.scan(volumes)
        (region_plan / "roi.nii").write_text("half a copy")
        assert place(rig.scan(volumes[:2])) == ("extra", 1)
    for run, name in (("run-001", "face"), ("run-002", "house")):
        used = read_regions(rig.visit.folder / run).weights["roi"]
        np.testing.assert_array_equal(used > 0.5, trained.participant.regions[name] > 0)


@pytest.mark.parametrize(
    ("n_volumes", "reason", "has_stalled", "is_taken"),
    [
        (24, "stopped", False, False),
        (5, "ended", False, False),
        (5, "stopped", True, False),
        (5, "stopped", False, True),
    ],
)
def test_catching_up_leaves_out_a_scan_that_another_visit_finished(
    volumes, region_plan, tmp_path, n_volumes, reason, has_stalled, is_taken
):
    with VisitRig(region_plan, tmp_path / "study", "p1", "day-1", source="folder") as rig:
        series = rig.give(volumes[:n_volumes])
        if has_stalled:
            rig.session.alarm("stalled", "No volume has come.")
        rig.session.end(reason)
    with VisitRig(region_plan, tmp_path / "study", "p2", "day-1", source="folder") as rig:
        rig.give(volumes[:n_volumes], series)
        assert bool(rig.publisher.sent) == is_taken
        alarms = [
            (a["code"], "p1, day-1" in a["text"]) for a in of_type(rig.publisher.sent, "alarm")
        ]
        assert alarms == [("other_visit", True)] * is_taken
        rig.session.end("ended")
        assert place(rig.scan(volumes[:2])) == ("training-1", 1 + is_taken)


def test_an_export_keeps_participants_and_visits_apart(volumes, region_plan, tmp_path):
    for participant, day in (("sub-07", "day-1"), ("sub-07", "day-2"), ("p_2", "day-1")):
        with VisitRig(region_plan, tmp_path / "study", participant, day) as rig:
            rig.scan(volumes[:3])
    records, out = sorted(tmp_path.glob("study/*/*/run-*")), tmp_path / "bids"
    with pytest.raises(InputError, match="p_2 and sub-07 would all go under sub-01"):
        export_records(records, out, Entities("01", None, "nf"), first_run=1)
    with pytest.warns(InputWarning, match="the image ends at"):
        images = export_records(records, out, Entities(None, None, "nf"), first_run=1)
    assert [image.name for image in images] == [
        f"{who}_task-nf_run-01_bold.nii.gz"
        for who in ("sub-p2_ses-day1", "sub-07_ses-day1", "sub-07_ses-day2")
    ]
    sidecar = json.loads(images[0].with_suffix("").with_suffix(".json").read_text())
    planned = {"Name": "training-1", "Role": "feedback", "Attempt": 1, "Complete": False}
    assert sidecar["PlannedRun"] == planned


def test_the_report_on_a_control_transfer_run_says_what_it_was(trained, volumes, plan, tmp_path):
    groups = '"control"]\ncontrol_region = "far"'
    folder = plan('"true", "yoked"]\ntargets = ["face", "house"]', groups)
    for name, region in (("near", "face"), ("far", "house")):
        write_mask(folder / f"{name}.nii", trained.participant, region)
    regions = '[regions]\nnear = "near.nii"\nfar = "far.nii"\n'
    (folder / "protocol.toml").write_text(f'{regions}[feedback]\nregion = "near"\n')
    with VisitRig(folder, tmp_path / "study", "p1", "day-1") as rig:
        rig.request("choose_run", run="transfer")
        assert describe(rig.scan(volumes)[0]).endswith("as transfer, with no feedback")
    write_run_report(tmp_path / "run.html", rig.visit.folder / "run-001", unblind=True)
    text = (tmp_path / "run.html").read_text(encoding="utf-8")
    assert "p1 is in the control group. The signal followed the control region, far" in text
    assert "saw no feedback" in text
    assert "carried a value" not in text


def test_the_export_and_the_study_agree_on_what_a_block_showed(volumes, region_plan, tmp_path):
    with (region_plan / "protocol.toml").open("a") as file:
        file.write("scale = [-5, 5]\n")
    with VisitRig(region_plan, tmp_path / "study", "p1", "day-1") as rig:
        rig.scan(volumes)
    export_records([rig.visit.folder / "run-001"], tmp_path / "bids", Entities(None, None, "nf"))
    table = next(tmp_path.rglob("*desc-results_events.tsv")).read_text().splitlines()
    rows = [row for row in csv.DictReader(table, delimiter="\t") if row["target"] != "rest"]
    shown = [block.shown for block in read_study(tmp_path / "study").runs[0].blocks]
    assert [float(row["feedback_mean"]) for row in rows] == pytest.approx(shown)
    assert float(rows[0]["feedback"]) != pytest.approx(shown[0])
