"""The service stays awake only while a volume is due."""

import math
import sys
from contextlib import closing

import pytest

from protocols.settings.scanner import ScannerSettings
from rtdecode.sources.folder.file_events import open_file_events
from rtdecode.sources.folder.source import FolderSource
from rtdecode.sources.folder.watcher import Watcher
from rtdecode.sources.pace import Pace
from tests.support.export import make_volumes, nifti_bytes


def paced(*moments):
    pace = Pace()
    for moment in moments:
        pace.add(moment)
    return pace


def test_nothing_is_due_before_the_second_volume():
    assert paced().sleep_s(0) == paced(1.0).sleep_s(1.5) == math.inf


def test_one_late_volume_does_not_change_the_usual_interval():
    pace = paced(0, 2, 4, 9, 11)
    assert pace.sleep_s(12) == pytest.approx(0.95)
    assert pace.sleep_s(12.96) == pace.sleep_s(13.04) == 0
    assert pace.sleep_s(13.06) == math.inf


@pytest.mark.parametrize("interval_s", [0, 0.01, 0.5, 3])
def test_a_volume_that_never_comes_is_awaited_for_a_fifth_of_an_interval_at_most(interval_s):
    pace = paced(-interval_s, 0)
    awake_s = sum(pace.sleep_s(ms / 1000) == 0 for ms in range(10_000)) / 1000
    assert awake_s == pytest.approx(min(interval_s / 5, 0.1), abs=0.002)


@pytest.mark.parametrize("by_events", [True, False])
def test_a_folder_that_is_polled_leaves_the_interpreter_to_its_thread(tmp_path, by_events):
    (folder := tmp_path / "export").mkdir()
    now = [0.0]
    watcher = Watcher(folder, open_file_events if by_events else lambda *_: None, lambda: now[0])
    source = FolderSource(folder, ScannerSettings(), 2.0, clock=lambda: now[0], watcher=watcher)
    with closing(source):
        for number, volume in enumerate(make_volumes(4), start=1):
            (tmp_path / "staged").write_bytes(nifti_bytes(volume))
            (tmp_path / "staged").rename(folder / f"vol_{number}.nii")
            if not by_events or sys.platform != "linux":
                watcher.look()
            list(source.poll())
            now[0] += 2
        assert (source.timeout_s() == 0) == (by_events and sys.platform == "linux")
