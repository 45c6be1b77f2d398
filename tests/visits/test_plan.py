"""Plan files, and the allocation."""

from collections import Counter

import pytest

from protocols.errors import InputError, InputWarning
from protocols.plans.plan import AllocationSettings
from protocols.plans.plan_file import plan_presets
from rtdecode.study.allocation import open_allocation, read_allocation
from rtdecode.study.outline import outline
from rtdecode.study.schedule import StudyPlan
from rtdecode.study.visit import Visit
from tests.support.in_process import invoke
from tests.visits.rig import STORED, VisitRig


def test_a_plan_of_version_1_opens_and_counterbalances():
    plan = StudyPlan(STORED)
    assert list(plan.visits) == ["day-1", "day-2"]
    assert (plan.settings.reward.per_block, plan.settings.display.goal) == (0.25, 0.8)
    assert plan.arms == [(g, t) for g in ("true", "yoked") for t in ("face", "house")]
    first, second = (plan.runs("day-1", "anyone", number)[:-1] for number in (1, 2))
    assert [(run.name, run.role, run.table.name) for run in first] == [
        ("training-1", "feedback", "a.tsv"),
        ("training-2", "feedback", "b.tsv"),
        ("transfer", "transfer", "a.tsv"),
    ]
    assert [run.table.name for run in second] == ["b.tsv", "a.tsv", "a.tsv"]


def test_an_allocation_of_version_1_opens_and_its_seed_gives_the_same_places():
    allocation = read_allocation(STORED)
    kept = allocation.model_copy(deep=True).participants
    allocation.participants = {}
    enrol_all(allocation, len(kept))
    assert allocation.participants == kept


@pytest.mark.parametrize("name", plan_presets())
def test_a_preset_is_written_once_and_checked(name, tmp_path):
    assert f"Plan:    {name}" in invoke("plan", tmp_path / "new", "--preset", name)
    with pytest.raises(InputError, match="exists already"):
        invoke("plan", tmp_path / "new", "--preset", name)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("version = 1", "version = 2", "reads plans of version 1"),
        ('role = "transfer"', 'role = "transfr"', "visit 'day', run 'transfer': role is 'transfr'"),
        ('events = "a.tsv"', 'event = "a.tsv"', "no key 'event'. Did you mean events"),
        ('events = "a.tsv"', "", "events or duration_s"),
        ('"b.tsv"', '"c.tsv"', "c.tsv"),
        ('name = "transfer"', 'name = "training-2"', "2 runs are named 'training-2'"),
        ('name = "day"', 'name = "../day"', "only letters and digits"),
        ("[[visits]]", "[visits]", "double brackets"),
        ("[reward]", "[[reward]]", "double brackets"),
        ('["true", "yoked"]', '["yoked"]', 'needs a "true"'),
        ('["true", "yoked"]', '["true", "control"]', "control_region"),
        ('"yoked"]', '"control"]\ncontrol_region = "x"', r"does not suit \[allocation\]"),
        ('style = "disc"', 'style = "mix"', "needs two folders"),
        ("goal = 0.8", 'images = { try = "gone" }', "has 0 images"),
        ("per_block = 0.25", "per_block = 0,25", "decimal point"),
    ],
)
def test_a_mistake_is_named(plan, old, new, said):
    with pytest.raises(InputError, match=said):
        outline(StudyPlan(plan(old, new)))


def enrol_all(allocation, n, can_donate=True):
    for name in (f"p{number + 1}" for number in range(n)):
        people = allocation.participants.items()
        donors = [other for other, entry in people if entry.group == "true" and can_donate]
        allocation.enrol(name)
        allocation.allocate(name, donors)
    return list(allocation.participants.values())


def test_groups_and_targets_are_balanced_and_each_yoked_has_an_earlier_donor(tmp_path):
    groups, orders = ("true", "yoked", "control"), set()
    for seed in range(30):
        terms = AllocationSettings(groups=groups, targets=("a", "b"), control_region="c", seed=seed)
        entries = enrol_all(open_allocation(tmp_path, terms), 18)
        arms = [(entry.group, entry.target) for entry in entries]
        for end in (6, 12, 18):
            assert list(Counter(arms[:end]).values()) == [end // 6] * 6
        donors = [(int(e.donor[1:]), e.number) for e in entries if e.group == "yoked"]
        assert all(entries[donor - 1].group == "true" and donor < own for donor, own in donors)
        assert len(dict(donors)) == 6
        orders.add(tuple(arms))
    assert len(orders) == 30


def test_nobody_is_yoked_before_there_is_a_donor(tmp_path):
    allocation = open_allocation(tmp_path, AllocationSettings(groups=("true", "yoked")))
    assert {entry.group for entry in enrol_all(allocation, 3, can_donate=False)} == {"true"}
    assert [entry.group for entry in enrol_all(allocation, 6)[3:]] == ["yoked"] * 3


def test_the_allocation_can_be_mended_until_a_run_depends_on_it(trained, volumes, plan, tmp_path):
    Visit(StudyPlan(plan('"house"', '"huose"')), tmp_path, "p1", "day-1").begin()
    with VisitRig(STORED, tmp_path, "p1", "day-1", trained.model_path) as rig:
        rig.scan(volumes[:2])
    with pytest.raises(InputError, match="not the one that the study"):
        Visit(StudyPlan(plan("seed = 3", "seed = 4")), tmp_path, "p1", "day-2")


def test_a_cue_for_a_label_that_no_run_has_is_pointed_out(plan):
    with pytest.warns(InputWarning, match="'Try'.*Its labels are try"):
        outline(StudyPlan(plan("{ try =", "{ Try =")))


@pytest.mark.parametrize(("feedback", "scan_s"), [("", 46), ('timing = "block"\nshow_s = 3', 49)])
def test_a_run_is_scanned_until_its_last_block_is_scored_and_shown(plan, feedback, scan_s):
    ((folder := plan()) / "protocol.toml").write_text(f"[feedback]\n{feedback}")
    run = StudyPlan(folder).runs("day-1", "p1", 1)[0]
    assert run.scan_s(run.events(2.0)) == scan_s


def test_slips_use_up_no_place(tmp_path):
    Visit(StudyPlan(STORED), tmp_path, "sub-01", "day-1").begin()
    for path, participant, visit, said in [
        (STORED, "01", "day-1", "but the study has sub-01"),
        (STORED, "sub-02", "day-2", "has had no visit"),
        (STORED, "sub-01", "day1", "Did you mean day-1"),
        (STORED, "sub-01", None, "Give one of: day-1, day-2"),
        (STORED, "../x", "day-1", "only letters and digits"),
    ]:
        with pytest.raises(InputError, match=said):
            Visit(StudyPlan(path), tmp_path, participant, visit).begin()
    assert list(read_allocation(tmp_path).participants) == ["sub-01"]
