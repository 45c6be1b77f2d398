"""What may be wrong, though it can be decoded, is said."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from protocols.errors import InputWarning
from protocols.settings import Protocol
from protocols.settings.protocol_file import override
from protocols.tables.events import Event, write_events
from rtdecode.service.session.models import Choice, Models
from tests.service.rig import Rig


def codes(rig):
    return [(alarm["code"], alarm["volume"]) for alarm in rig.sent("alarm")]


def test_an_export_that_repeats_an_image_is_one_alarm(scan, tmp_path):
    last = scan.volumes[5]
    with Rig(tmp_path, scan.model) as rig:
        rig.give([*scan.volumes[:6], *(replace(last, data=last.data.copy()) for _ in range(3))])
    assert codes(rig) == [("repeated_image", 7)]


@pytest.mark.parametrize(
    ("onsets", "unit", "n_alarms"),
    [((0, 4, 8), None, 1), ((0, 4, 8), "s", 0), ((0, 9, 18), None, 0)],
)
def test_events_in_scan_numbers_are_an_alarm_at_the_end(scan, tmp_path, onsets, unit, n_alarms):
    write_events(tmp_path / "events.tsv", [Event(onset, 3, "face") for onset in onsets])
    protocol = override(Protocol(), events={"unit": unit})
    with Rig(tmp_path / "out", scan.model, protocol, tmp_path / "events.tsv") as rig:
        rig.give(scan.volumes[:12])
        rig.session.end("ended")
    assert codes(rig) == [("event_unit", 12)] * n_alarms


@pytest.mark.parametrize("given_again", [False, True])
def test_the_tr_given_in_training_does_not_hide_another_sequence(scan, tmp_path, given_again):
    stated = override(scan.model.protocol, scanner={"tr_s": scan.tr_s})
    model = replace(scan.model, protocol=stated)
    asked = override(Protocol(), scanner={"tr_s": scan.tr_s if given_again else None})
    with Rig(tmp_path, model) as rig:
        rig.session.use(Models(Choice(None, asked, None), model, rig.folder).first_setup)
        rig.give(scan.volumes[:2])
        rig.give([replace(volume, tr_s=0.8) for volume in scan.volumes[:2]], series="b")
    alarms = [(alarm["code"], alarm["run"]) for alarm in rig.sent("alarm")]
    assert alarms == ([] if given_again else [("other_tr", "run-002")])


@pytest.mark.parametrize(
    ("blocks", "table", "expected"),
    [
        ([("face", 2), ("rest", 4), ("HOUSE", 11)], {}, []),
        ([("face", 2), ("hose", 20)], {}, ["block_label"]),
        ([("face", 2), ("basline", 20)], {}, ["block_label"]),
        ([("face", 2), ("house", 5)], {}, ["blocks_overlap"]),
        ([("left", 2)], {}, ["no_feedback"]),
        ([("face", 12_000)], {}, ["no_feedback"]),
        ([("face", 300)], {}, []),
        ([], {"smoothing_s": 4}, ["no_feedback"]),
        ([], {"target": "face"}, []),
        ([], {}, []),
    ],
)
def test_blocks_that_spoil_the_feedback_are_an_alarm(scan, tmp_path, blocks, table, expected):
    with Rig(tmp_path, scan.model, override(Protocol(), feedback=table)) as rig:
        for label, time_s in blocks:
            rig.mark("block", label=label, time=time_s, duration=10)
        rig.give([*scan.volumes[:12], *[None] * 40])
    assert [code for code, _ in codes(rig)] == expected


@pytest.mark.parametrize(("label", "expected"), [("fixation", ["no_feedback"]), ("rest", [])])
def test_a_region_with_no_rest_for_its_baseline_is_an_alarm(scan, tmp_path, label, expected):
    model = scan.model
    nib.save(nib.Nifti1Image(model.mask.astype("u1"), model.reference.affine), tmp_path / "m.nii")
    table = {"signal": "region", "masks": [tmp_path / "m.nii"]}
    with Rig(tmp_path / "out", model, override(Protocol(), feedback=table)) as rig:
        rig.mark("block", label=label, time=0, duration=200)
        rig.give([*scan.volumes[:12], *[None] * 40])
    assert [code for code, _ in codes(rig)] == expected


def test_events_that_name_no_class_are_a_warning_at_the_start(scan, tmp_path):
    write_events(tmp_path / "events.tsv", [Event(0, 10, "left"), Event(20, 10, "right")])
    asked = Choice(None, Protocol(), tmp_path / "events.tsv")
    with Rig(tmp_path / "out", scan.model) as rig, pytest.warns(InputWarning, match="left.*face"):
        Models(asked, scan.model, rig.folder)


def test_a_head_that_keeps_moving_is_one_alarm(scan, tmp_path):
    volumes = [
        replace(volume, data=np.roll(volume.data, number % 2, axis=0))
        for number, volume in enumerate(scan.volumes[:16])
    ]
    with Rig(tmp_path, scan.model) as rig:
        rig.give(volumes)
    assert codes(rig) == [("restless", 13)]
