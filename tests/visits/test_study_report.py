"""The study's report, on synthetic groups that went through the service."""

import csv
import json
import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from offline.analyses.study import outcomes
from offline.analyses.study.behaviour import read_behaviour
from offline.analyses.study.groups import StudyAnalysis
from offline.analyses.study.runs import BlockValues, read_study
from offline.analyses.study.statistics import holm, one_sample, slope, two_samples
from offline.reports.study.methods import describe_methods
from protocols.errors import InputError, InputWarning
from rtdecode.record.reader import Record
from rtdecode.study.allocation import read_allocation
from rtdecode.volumes.volume import Volume
from simulator.participant import Participant
from tests.support.in_process import invoke
from tests.visits.rig import VisitRig

PLAN = """
version = 1
name = "<b>pilot"
protocol = "protocol.toml"
[allocation]
groups = ["true", "yoked", "control"]
control_region = "control"
seed = 1
[[visits]]
name = "day-1"
runs = [
    { name = "baseline", role = "transfer", events = "blocks.tsv" },
    { name = "training", repeat = 2, events = "blocks.tsv" },
]
[[visits]]
name = "day-2"
runs = [
    { name = "training", repeat = 2, events = "blocks.tsv" },
    { name = "transfer", role = "transfer", events = "blocks.tsv" },
]
"""
PROTOCOL = """
[regions]
target = "target.nii"
control = "control.nii"
[feedback]
region = "target"
[motion]
correct = false
"""
TR_S, N_VOLUMES, ACTIVE = 4.0, 18, slice(8, 11)  # The block is from 24 to 36 s.
GAIN_PERCENT = 0.4  # By each run, in the region that a participant has true feedback from.
NAMES = [f"sub-{number:02}" for number in range(1, 13)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Four in each group. The first participant aborts a run, and repeats a complete one."""
    plan = tmp_path_factory.mktemp("plan")
    (plan / "plan.toml").write_text(PLAN)
    (plan / "protocol.toml").write_text(PROTOCOL)
    (plan / "blocks.tsv").write_text("onset\tduration\ttrial_type\n24\t12\tregulate\n")
    person, rng = Participant(["target", "control"], shape=(16, 16, 12)), np.random.default_rng(0)
    still = next(iter(person.start_run().volumes((), 1)))
    # Few voxels, so that one region's activity hardly moves the mean that the other is divided by.
    regions = {n: own & (own.cumsum().reshape(own.shape) <= 6) for n, own in person.regions.items()}
    for name, voxels in regions.items():
        nib.save(nib.Nifti1Image(voxels.astype(np.uint8), still.affine), plan / f"{name}.nii")

    def run(percents):
        data = np.repeat(still.data[None], N_VOLUMES, axis=0).astype(np.float32)
        data += 0.01 * rng.random(data.shape, np.float32)
        for name, percent in percents.items():
            data[ACTIVE, regions[name]] *= 1 + percent / 100
        return [Volume(volume, still.affine, TR_S) for volume in data]

    out = plan / "records"
    for name in NAMES:
        own, steps = rng.normal(0.3, 0.1), iter(range(6))
        for visit in ("day-1", "day-2"):
            with VisitRig(plan, out, name, visit) as rig:
                learns = {"true": "target", "control": "control"}.get(rig.visit.arm[0])
                if (name, visit) == ("sub-01", "day-2"):
                    rig.scan(run({"target": -1.5})[:7])
                    rig.scan(run({"target": -1.5}))
                    rig.request("choose_run", run="training-1")
                for _, step in zip(range(3), steps, strict=False):
                    gains = {r: GAIN_PERCENT * step * (r == learns) for r in regions}
                    rig.scan(run({r: rng.normal(own + g, 0.05) for r, g in gains.items()}))
    groups = {name: e.group for name, e in read_allocation(out).participants.items()}
    return SimpleNamespace(path=out, groups=groups, records=read_study(out))


@pytest.fixture(scope="module")
def report(study, tmp_path_factory):
    """The unblinded page and its tables. The score follows regulation, and Pr the score."""
    folder = tmp_path_factory.mktemp("report")
    rng, lines = np.random.default_rng(1), ["Participant_ID;sex;behaviour;before;after"]
    for number, name in enumerate(NAMES, 1):
        score = np.mean(naive_curve(study, name)[1:5]) + rng.normal(0, 0.01)
        lines.append(f"{number};f;{score};0.1;{0.1 + score / 10}".replace(".", ","))
    (folder / "scores.csv").write_text("\n".join(lines))
    options = "--out", folder / "study.html", "--behaviour", folder / "scores.csv"
    invoke("report", study.path, *options, "--unblind")
    return SimpleNamespace(folder=folder, page=(folder / "study.html").read_text())


def table(folder, name):
    lines = (folder / "study-tables" / f"{name}.tsv").read_text().splitlines()
    return list(csv.DictReader(lines, delimiter="\t"))


def naive_curve(study, name):
    """The target region's change in the last record of each run."""
    found = {}
    for path in sorted(study.path.glob(f"{name}/*/run-*")):
        record = Record(path)
        block = next(m for m in record.true_messages() if m["type"] == "block")
        found[path.parent.name, record.manifest.study.run] = block["regions"]["target"]["percent"]
    return list(found.values())


def test_true_feedback_differs_from_each_sham_and_the_shams_do_not(study, report):
    curves = {g: [] for g in study.groups.values()}
    for name, group in study.groups.items():
        curves[group].append(naive_curve(study, name))
    naive = {
        outcomes.REGULATION: lambda y: np.mean(y[1:5]),
        outcomes.LEARNING: lambda y: stats.linregress(range(4), y[1:5]).slope,
        outcomes.WITHIN: lambda y: (y[2] - y[1] + y[4] - y[3]) / 2,
        outcomes.BETWEEN: lambda y: np.mean(y[3:5]) - np.mean(y[1:3]),
        outcomes.TRANSFER: lambda y: y[5],
        outcomes.GAIN: lambda y: y[5] - y[0],
    }
    rows = [row for row in table(report.folder, "tests") if row["table"] == "regulation_compared"]
    assert len(rows) == 3 * len(naive)
    for row in rows:
        measure = next(read for outcome, read in naive.items() if outcome.title == row["measure"])
        samples = [list(map(measure, curves[row[key]])) for key in ("group", "other_group")]
        expected = stats.ttest_ind(*samples, equal_var=False)
        assert [float(row[key]) for key in ("t", "df", "p", "low", "high")] == pytest.approx(
            [expected.statistic, expected.df, expected.pvalue, *expected.confidence_interval()]
        )
        assert (row["n"], row["other_n"]) == ("4", "4")
        assert (float(row["p_holm"]) < 0.05) == (row["group"] == "true"), row
    assert "true feedback group was above the yoked sham group on 6 of 6" in report.page


def test_sham_groups_are_measured_in_their_own_target_region(study, report):
    people = table(report.folder, "participants")
    for row in people:
        assert row["group"] == study.groups[row["participant"]]
        learning = GAIN_PERCENT * (row["group"] == "true")
        assert float(row["learning"]) == pytest.approx(learning, abs=0.1)
        assert (float(row["trained"]) > 0.8) == (row["group"] != "yoked")
        assert float(row["shown"]) > 0.8  # All saw success.


def test_a_repeated_run_counts_once(study, report):
    assert [why for _, why in study.records.left_out] == ["aborted", "repeated later"]
    assert len(table(report.folder, "runs")) == 6 * len(NAMES)
    assert "Of 74 scans, 2 did not count" in report.page


def test_behaviour_is_correlated_within_groups(report):
    people = [row for row in table(report.folder, "participants") if row["group"] == "yoked"]
    expected = stats.pearsonr(
        *([float(p[k]) for p in people] for k in ("regulation", "score_behaviour"))
    )
    row = next(
        r
        for r in table(report.folder, "tests")
        if (r["table"], r["group"]) == ("behaviour", "yoked")
    )
    assert (float(row["value"]), float(row["p"])) == pytest.approx(tuple(expected))
    assert "<td>Task</td><td>1.00</td>" in report.page


def test_the_page_has_the_methods_and_every_item_of_the_checklist(report):
    for said in ("TR 4 s", "yoked sham (n = 4)", "4 runs with feedback and 2 without in 2 visits"):
        assert said in report.page
    assert len(re.findall(r"<tr><td>[1-7][a-e]</td>", report.page)) == 23
    assert "<b>" not in report.page


def test_a_blinded_page_is_the_same_whoever_was_in_which_group(study, tmp_path, monkeypatch):
    def written(records):
        monkeypatch.setattr("offline.reports.study.report.read_study", lambda _: records)
        invoke("report", study.path, "--out", tmp_path / "study.html")
        return {path.name: path.read_bytes() for path in tmp_path.rglob("*.*")}

    (tmp_path / "study-tables").mkdir()
    (tmp_path / "study-tables/participants.tsv").write_text("of an unblinded report")
    files = written(study.records)
    assert files.keys() == {"study.html", "curves.tsv", "tests.tsv"}
    assert {row["group"] for row in table(tmp_path, "curves")} == {"all"}
    others = []
    for run in study.records.runs:
        place = run.place.model_copy(update={"group": "true", "target": "x"})
        blocks = [replace(block, shown=0.0, trained=0.0) for block in run.blocks]
        others.append(replace(run, attempt=replace(run.attempt, place=place), blocks=blocks))
    assert written(replace(study.records, runs=others)) == files
    few = StudyAnalysis(replace(study.records, runs=study.records.runs[:18]), unblind=False)
    assert few.at_run("all", (1, 1)).value is None
    assert not few.within_groups(outcomes.OF_REGULATION)


def test_groups_that_are_alike_seldom_differ(study):
    """A participant's runs are alike, so a test over runs would often find an effect."""
    rng, n_found = np.random.default_rng(0), 0
    for _ in range(40):
        own = {name: rng.normal() for name in NAMES}
        runs = [
            replace(
                run,
                blocks=[
                    BlockValues(0, None, rng.normal(own[run.place.participant], 0.3), *[None] * 3)
                ],
            )
            for run in study.records.runs
        ]
        analysis = StudyAnalysis(replace(study.records, runs=runs), unblind=True)
        n_found += any(finding.is_significant for finding in analysis.comparisons)
    assert n_found <= 4


def test_a_slope_spans_the_visits_and_runs_that_nobody_has(study):
    """One person's runs 1 and 2 of visit 1, and runs 5 and 6 of visit 3, gain 1 per run."""
    own = [
        r for r in study.records.runs if r.place.participant == "sub-02" and r.place.feedback_number
    ]
    assert [run.place.feedback_number for run in own] == [1, 2, 3, 4]
    runs = []
    for run, visit, number in zip(own, (1, 1, 3, 3), (1, 2, 5, 6), strict=True):
        place = run.place.model_copy(update={"visit_number": visit, "feedback_number": number})
        blocks = [BlockValues(0, None, number, *[None] * 3)]
        runs.append(replace(run, attempt=replace(run.attempt, place=place), blocks=blocks))
    (found,) = outcomes.participant_outcomes(runs)
    slopes = [found.values[key] for key in (outcomes.LEARNING, outcomes.WITHIN, outcomes.BETWEEN)]
    assert slopes == pytest.approx([1, 1, 2])


def test_motion_goes_by_when_a_volume_was_acquired_and_a_fall_can_be_the_goal(study, tmp_path):
    assert study.groups["sub-02"] == "control"  # And no other record names the target region.
    visit = shutil.copytree(study.path / "sub-02/day-1", tmp_path / "sub-02/day-1")
    for record in visit.glob("run-*"):
        messages = list(Record(record).messages())
        for message in messages:
            if message["type"] == "decision":
                message["fd"] = 0.5 if 24 <= message["volume"] * TR_S < 36 else 0.1
        (record / "decisions.jsonl").write_text("".join(json.dumps(m) + "\n" for m in messages))
        manifest = json.loads((record / "record.json").read_text())
        manifest["protocol"]["feedback"]["scale"] = [0, -1]
        manifest["protocol"]["motion"]["correct"] = True
        (record / "record.json").write_text(json.dumps(manifest))
    analysis = StudyAnalysis(read_study(tmp_path), unblind=True)
    (member,) = analysis.participants
    assert [member.fd_mm(name) for name in analysis.conditions] == pytest.approx([0.1, 0.5])
    assert member.values[outcomes.OF_MOTION[1]] == pytest.approx(0.4)
    assert member.values[outcomes.BASELINE] == pytest.approx(-naive_curve(study, "sub-02")[0])
    assert "a fall was rewarded" in str(describe_methods(analysis))


def test_a_yoked_run_without_its_true_values_is_refused(study, tmp_path):
    name = next(name for name, group in study.groups.items() if group == "yoked")
    visit = shutil.copytree(study.path / name / "day-1", tmp_path / name / "day-1")
    path = visit / "run-002/withheld.jsonl"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:3]))
    with pytest.raises(InputError, match="missing or cut short"):
        read_study(tmp_path)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("name,score\nsub-01,1", "no column 'participant'"),
        ("participant,score\nsomeone,1", "none of the study's"),
        ("participant,score\nsub-01,1\nSUB-1,2", "second row"),
        ("participant,score\nsub-01,1\nsub-02,ill", "should be a number"),
        ("participant,sex\nsub-01,f\nsub-02,m", "0 columns of numbers"),
    ],
)
def test_a_wrong_table_of_scores_is_refused(tmp_path, text, complaint):
    (tmp_path / "scores.csv").write_text(text)
    with pytest.raises(InputError, match=complaint):
        read_behaviour(tmp_path / "scores.csv", NAMES[:2])


def test_participants_without_a_score_are_named(tmp_path):
    (tmp_path / "scores.tsv").write_text("participant\ta\tb\nsub-01\t1\tn/a\n")
    with pytest.warns(InputWarning, match="no row for sub-02"):
        found = read_behaviour(tmp_path / "scores.tsv", NAMES[:2])
    assert found.scores == {"a": {"sub-01": 1}}


def test_the_statistics_agree_with_scipy_and_worked_examples():
    values = [0.3, 1.1, -0.2, 0.9, 0.6]
    found, expected = one_sample(values), stats.ttest_1samp(values, 0)
    assert (found.t, found.p, found.low, found.high) == pytest.approx(
        (expected.statistic, expected.pvalue, *expected.confidence_interval())
    )
    assert two_samples([2, 3, 4], [0, 1, 2]).size == pytest.approx(2 * (1 - 3 / 15))
    assert holm([0.01, None, 0.04, 0.03]) == pytest.approx([0.03, None, 0.06, 0.06])
    assert slope([[(0, 5), (1, 6)], [(2, 0), (3, 1)], [(4, 9)]]) == pytest.approx(1)
    assert one_sample([1.0]).p is one_sample([1.0, 1.0]).p is two_samples([1, 2], [3]).p is None
