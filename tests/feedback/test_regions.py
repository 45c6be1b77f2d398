"""Region feedback through the engine, on a participant whose activity is known."""

from contextlib import nullcontext

import nibabel as nib
import numpy as np
import pytest

from protocols.errors import InputError, InputWarning
from protocols.settings import Protocol
from protocols.tables.events import Event, write_events
from rtdecode.engine import Engine
from rtdecode.service.run.batch import decode_run
from rtdecode.service.run.setup import Setup
from rtdecode.volumes.volume import Volume
from simulator.designs import blocks
from simulator.participant import Participant
from simulator.synthetic.movement import STILL
from tests.feedback.messages import protocol

EVENTS = blocks(("up",), repeats=3, block_s=30.0, rest_s=30.0, lead_in_s=30.0)


def save(path, data, affine):
    nib.save(nib.Nifti1Image(data.astype(np.float32), affine), path)
    return path


@pytest.fixture(scope="module")
def who():
    return Participant(("up",), shape=(28, 28, 20), signal_percent=2, noise_percent=0.2)


def signals(settings, volumes, events=EVENTS):
    engine = Engine(None, settings, 2.0, events)
    return np.array([engine.step(volume)["feedback"]["signal"] for volume in volumes], float)


def test_percent_signal_change_is_the_planted_one_even_if_the_head_moves(who, tmp_path):
    region = who.regions["up"]
    table = {
        "signal": "region",
        "masks": [save(tmp_path / "roi.nii", region, who.affine)],
        "reference": save(tmp_path / "epi.nii", who.anatomy.data, who.affine),
    }
    scan = who.start_run(0, movement=STILL)
    volumes = [scan.step({"up": float(v > 15)}) for v in range(30)]
    moved = [Volume(np.roll(volume.data, 2, axis=1), who.affine) for volume in volumes]
    planted = who.pattern("up")[region].mean()
    for run in (volumes, moved):
        measured = signals(protocol(**table), run)
        assert measured[8:16].mean() == pytest.approx(0, abs=0.1)
        assert measured[25:].mean() == pytest.approx(planted, abs=0.12)
    uncorrected = Protocol.model_validate({"feedback": table, "motion": {"correct": False}})
    assert signals(uncorrected, moved)[25:].mean() < 0.75 * planted


def alternating(rest_label):
    """Rest from 0 s, and then 20 s of each in turn."""
    return [Event(20 * n, 20, "up" if n % 2 else rest_label) for n in range(1, 10)]


@pytest.mark.parametrize(
    ("events", "said"),
    [
        (alternating("fixation"), "no rest from 20 to 160 s"),
        (alternating("basline"), "write 'baseline'"),
        (alternating("Rest"), None),
        ([Event(20, 300, "up")], None),
    ],
)
def test_rest_by_another_name_is_pointed_out_before_and_during_the_run(who, tmp_path, events, said):
    mask = save(tmp_path / "roi.nii", who.regions["up"], who.affine)
    settings = protocol(signal="region", masks=[mask])
    write_events(tmp_path / "events.tsv", events)
    with pytest.warns(InputWarning, match=said) if said else nullcontext():
        engine = Setup.prepare(None, settings, tmp_path / "events.tsv").engine(2.0, 0)
    codes = set()
    for _ in range(90):
        engine.step(who.anatomy)
        codes.update(code for signal in engine.signals for code, _ in signal.alarms())
    assert codes == ({"no_rest"} if said else set())


def flickering(who, courses):
    """The anatomy, with each region's course in percent, under a changing overall gain."""
    for number in range(len(courses[0][1])):
        data = who.anatomy.data.astype(np.float32)
        for region, course in courses:
            data[region] *= 1 + course[number] / 100
        yield Volume(data * (1 + 0.03 * np.sin(number)), who.affine)


def test_correlation_and_control_regions_with_the_first_volume_as_reference(who, tmp_path):
    a, b = who.regions["up"], who.task_region & ~who.regions["up"]
    paths = [save(tmp_path / f"{n}.nii", mask, who.affine) for n, mask in enumerate((a, b))]
    course = np.random.default_rng(0).normal(size=40)
    volumes = [None, *flickering(who, [(a, course), (b, course * np.repeat([1, -1], 20))])]
    r = signals(protocol(signal="correlation", masks=paths), volumes, ())
    assert np.isnan(r[:12]).all()
    assert r[20] > 0.9
    assert r[-1] < -0.9
    controlled = protocol(signal="region", masks=paths[:1], control_mask=paths[1])
    assert np.nanmax(np.abs(signals(controlled, volumes, ())[:21])) < 0.2


@pytest.mark.parametrize("shaded", [range(1), range(20, 99)], ids=["first", "for good"])
def test_a_shift_of_the_image_is_not_shown_as_activity(who, tmp_path, shaded):
    region = who.regions["up"]
    table = {
        "signal": "region",
        "masks": [save(tmp_path / "roi.nii", region, who.affine)],
        "reference": save(tmp_path / "epi.nii", who.anatomy.data, who.affine),
    }
    shading = 1 + 0.1 * region + np.linspace(0, 0.3, 28)[:, None, None]
    scan = who.start_run(0, movement=STILL)
    volumes = [
        Volume(scan.step({}).data * (shading if n in shaded else 1), who.affine) for n in range(40)
    ]
    measured = signals(protocol(**table), volumes, ())
    assert np.nanmax(np.abs(measured)) < 0.5
    assert np.isfinite(measured[30:]).all()


def test_a_mask_that_misses_the_first_volume_refuses_it(who, tmp_path):
    elsewhere = who.affine + np.eye(4, k=3) * 500
    settings = protocol(signal="region", masks=[save(tmp_path / "m.nii", who.brain, elsewhere)])
    with pytest.raises(InputError, match="outside the scanned slices"):
        Engine(None, settings, 2.0).step(who.anatomy)


def test_a_regions_block_score_and_its_sham_with_a_model(trained, tmp_path):
    who = trained.participant
    mask = save(tmp_path / "roi.nii", who.regions["face"], who.affine)
    table = {"signal": "region", "masks": [mask], "timing": "block", "scale": [0, 3]}
    true = decode_run(trained.model, trained.live_run, tmp_path, protocol(**table))
    scores = {name: [] for name in who.classes}
    for block in true.messages("block"):
        inside = [
            d["feedback"]["signal"]
            for d in true.messages("decision")
            if d["block"] and d["block"]["onset"] == block["onset"]
        ]
        assert block["feedback"]["value"] == pytest.approx(np.clip(np.mean(inside) / 3, 0, 1))
        scores[block["target"]].append(block["feedback"]["signal"])
    assert min(scores["face"]) > max(scores["house"] + scores["tool"])

    sham = decode_run(
        trained.model, trained.runs[0], tmp_path, protocol(yoked_to=[true.path], **table)
    )
    shown, theirs = ([b["feedback"]["value"] for b in r.messages("block")] for r in (sham, true))
    assert shown == theirs != [w["feedback"]["value"] for w in sham.withheld() if "onset" in w]
