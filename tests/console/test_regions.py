"""A region run with no model, on the operator's page."""

import nibabel as nib
import numpy as np
from playwright.sync_api import expect

from protocols import Event, Protocol
from rtdecode.console.slices import Overlay, Slicer
from rtdecode.record.volume_files import VolumeFiles
from rtdecode.service.run.batch import decode_run
from simulator.participant import Participant
from simulator.synthetic.movement import STILL
from tests.console.test_pages import is_whole


def test_a_slice_goes_through_a_region_of_one_voxel():
    head = Participant(["up"], shape=(20, 20, 40)).anatomy
    for height in range(12, 18):
        voxels = np.zeros(head.data.shape, bool)
        voxels[10, 10, height] = True
        region, motion = Overlay(voxels, head.affine, (0, 0, 255)), [0, 0, 8, 0, 0, 0]
        pixels = Slicer(head, [region.centre_mm(motion)]).draw(head, None, motion, [region])
        assert len(pixels) == 12
        assert (pixels[..., 2] > pixels[..., 0]).sum() == 1


def test_the_page_shows_percent_change_block_means_and_the_mask(
    console, open_page, tmp_path, request
):
    who = Participant(["up"], shape=(20, 20, 14), tr_s=30.0, signal_percent=3)
    nib.save(nib.Nifti1Image(who.regions["up"].astype(np.uint8), who.affine), tmp_path / "m.nii")
    who.write_run(
        tmp_path / "x_bold.nii", [Event(150, 60, "up"), Event(300, 90, "up")], 13, movement=STILL
    )
    protocol = Protocol(regions={"insula": tmp_path / "m.nii"}, feedback={"region": "insula"})
    record = decode_run(None, tmp_path / "x_bold.nii", tmp_path / "out", protocol)
    *messages, _, _ = record.messages()
    console.service.status["record"], usual = str(record.path), console.service.status["record"]
    request.addfinalizer(lambda: console.service.status.update(record=usual))
    record.path.joinpath("volumes").mkdir()
    VolumeFiles(record.path).save(12, who.anatomy)
    console.service.send(*messages)

    page = open_page(console.url)
    now, mean = messages[-1]["percent_change"], next(record.messages("block"))["percent_change"]
    expect(page.locator("#state")).to_contain_text("Feedback run")
    expect(page.locator("#decoded h2")).to_have_text("Percent change")
    expect(page.locator("#decoded output")).to_have_text(f"{now:+.2f}")
    expect(page.locator("#score output")).to_have_text(f"{mean:+.2f}")
    cells = page.locator("#results li span")
    expect(cells.nth(2)).to_have_text("up")
    expect(cells.last).to_have_text(f"{mean:+.2f} %")
    expect(page.locator("#slices-note")).to_contain_text("■ insula")

    page.set_viewport_size({"width": 1366, "height": 768})
    console.service.send({"type": "alarm", "code": "stalled", "text": "Halt", "volume": 7})
    expect(page.locator("#alarms li")).to_have_count(1)
    cells.nth(2).evaluate("cell => cell.textContent = 'regulate '.repeat(9)")
    assert is_whole(cells.last)
