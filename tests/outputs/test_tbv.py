"""Turbo-BrainVoyager's protocol, as its clients speak it."""

import struct
from contextlib import closing, contextmanager

import numpy as np
import pytest

from protocols import Event, Protocol
from protocols.feed_sender import FeedSender
from protocols.tables.events import write_events
from rtdecode.activation.design import Contrast
from rtdecode.activation.run_map import RunMap
from rtdecode.outputs.tbv import runs, server
from rtdecode.signals.regions.mask_file import write_mask
from rtdecode.study.blinding import blinded
from tests.outputs.peers import decision, free_address
from tests.outputs.tbv_lab import Task, WrongRequestError, request, running_lab
from tests.support import heads, localizer
from tests.support.service import Service
from tests.support.waiting import wait_until


@pytest.fixture
def lab(tmp_path):
    with running_lab(tmp_path) as lab:
        yield lab


def test_before_a_run_a_task_learns_what_is_planned(lab):
    task = lab.task()
    major, minor, _ = task.ask("Request Socket", kind="i")
    assert major == 1
    assert minor >= 6
    names = ("CurrentTimePoint", "ExpectedNrOfTimePoints", "NrOfROIs", "NumberOfClasses")
    assert [task.count(name) for name in names] == [0, 10, 3, 2]
    with pytest.raises(WrongRequestError, match="No run"):
        task.ask("tGetMeanOfROI", 0)
    assert not lab.reports


@pytest.mark.parametrize(
    ("gaps", "mean", "detrended", "chances"),
    [("hold", 408, 510, [0.75, 0.25]), ("zero", 400, 500, [0, 0]), ("blank", 400, 500, [0, 0])],
)
def test_means_and_their_gaps(lab, gaps, mean, detrended, chances):
    task = lab.task()
    lab.start([Event(60, 60, "up")], {"gaps": gaps})
    lab.decide(None)
    lab.decide((505, 1, 1), percent=1.0)
    lab.decide((408, 2, 2), percent=2.0)  # The baseline has drifted from 500 to 400.
    assert task.ask("tGetCurrentClassifierOutput") == [0.75, 0.25]
    lab.decide(None)
    assert task.ask("tGetExistingMeansOfROI", 0, 4)[1:] == [505, 408, mean]
    assert task.ask("tGetExistingDetrendedMeansOfROI", 0, 4)[1:] == [505, 510, detrended]
    assert task.ask("tGetMeanOfROIAtTimePoint", 0, 0)[0] >= 500
    assert task.ask("tGetMeanOfROIAtTimePoint", 1, 2) == [2]
    assert task.ask("tGetDetrendedMeanOfROIAtTimePoint", 0, 2) == [510]
    assert task.ask("tGetMeanOfROI", 0) + task.ask("tGetDetrendedValueOfROI", 0) == [
        mean,
        detrended,
    ]
    assert task.ask("tGetCurrentClassifierOutput") == chances


def test_correlations_match_numpy_and_regression(lab):
    rng, task = np.random.default_rng(0), lab.task()
    means = 500 + rng.normal(size=(20, 3)) + rng.normal(size=(20, 1))
    lab.start()
    for number, row in enumerate(means):
        lab.decide(None if number == 12 else row.tolist())

    def expected(rows):
        return np.corrcoef(means[rows].T)[np.triu_indices(3, 1)]

    assert task.ask("tGetPearsonCorrelationAtTimePoint", 8, 9) == pytest.approx(
        expected(range(2, 10))
    )
    rows = [10, 11, *range(13, 20)]
    assert task.ask("tGetPearsonCorrelation", 10) == pytest.approx(expected(rows))
    assert task.ask("tGetPearsonCorrelationAtTimePoint", 10, 20) == pytest.approx(expected(rows))
    assert task.ask("tGetPearsonCorrelationAtTimePoint", 8, 6) == [0, 0, 0]
    third = np.column_stack([np.ones(9), means[rows, 2]])
    left = means[rows, :2] - third @ np.linalg.lstsq(third, means[rows, :2])[0]
    partial = task.ask("tGetPartialCorrelation", 10)
    assert partial[0] == pytest.approx(np.corrcoef(left.T)[0, 1])
    assert task.ask("tGetPartialCorrelationAtTimePoint", 10, 19) == partial


def test_a_tasks_own_arithmetic_gives_our_feedback_value(lab):
    task = lab.task()
    lab.start(feedback={"scale": [0, 2]})
    lab.decide(value=0.7)
    baseline, value, full = (task.ask(f"tGetNF{x}")[0] for x in ("Baseline", "Value", "MaxPSC"))
    assert full == 2
    assert 100 * (value / baseline - 1) / full == pytest.approx(0.7, abs=1e-4)
    assert [task.count("NFFbLevel"), task.count("NFTargetLevel")] == [7, 2]
    lab.send({"type": "block", "feedback": {"value": 0.3}})
    assert task.count("NFFbLevel") == 3
    lab.decide(value=None)
    assert (task.ask("tGetNFValue"), task.count("NFFbLevel")) == ([baseline], 0)


@pytest.mark.parametrize(
    ("settings", "numbers", "n_volumes"),
    [
        ({}, [0, 1, 0, 2], 4),
        ({"tbv_conditions": ["Down", "up", "baseline"], "tbv_volumes": 9}, [2, 1, 2, 0], 9),
    ],
)
def test_conditions_are_those_at_the_latest_volume(tmp_path, settings, numbers, n_volumes):
    with running_lab(tmp_path, **settings) as lab:
        task = lab.task()
        lab.start([Event(60, 60, "up"), Event(120, 60, "Rest"), Event(180, 60, "down")])
        assert [lab.decide() or task.count("CurrentProtocolCondition") for _ in range(4)] == numbers
        assert task.count("ExpectedNrOfTimePoints") == n_volumes


def test_events_are_pushed_but_not_an_earlier_runs_end(lab, monkeypatch):
    first = lab.task()
    first.ask("Execute Socket")
    lab.start()
    lab.decide()
    assert [first.event(), first.event()] == [("PreStepCalled", 1), ("PostStepCalled", 1)]
    monkeypatch.setattr(runs, "lifetime_s", lambda _: 0)  # The scan is aborted.
    second = lab.task()
    second.ask("Execute Socket")
    lab.end()
    assert first.event() == ("PostRunCalled", 1)
    lab.start()
    lab.decide()
    assert second.event() == ("PreStepCalled", 1)


def test_no_answer_comes_from_an_earlier_run(lab, monkeypatch):
    def is_empty(task):
        with pytest.raises(WrongRequestError):
            task.ask("tGetMeanOfROIAtTimePoint", 0, 0)
        return task.count("CurrentTimePoint") == task.count("NFFbLevel") == 0

    following = lab.task()
    following.ask("Request Socket")
    lab.start()
    lab.decide()
    lab.end()
    assert following.ask("tGetMeanOfROI", 0) == [500]
    assert is_empty(lab.task())
    lab.start()
    assert is_empty(following)
    lab.decide((1, 2, 3))
    assert following.ask("tGetExistingMeansOfROI", 0, 1) == [1]
    assert lab.task().count("CurrentTimePoint") == 1

    monkeypatch.setattr(runs, "lifetime_s", lambda _: 0)  # The scan is aborted, with no end.
    assert is_empty(lab.task())
    assert following.count("CurrentTimePoint") == 1
    monkeypatch.setattr(runs, "GRACE_S", 0)
    assert is_empty(following)


def test_messages_that_were_missed_are_fetched(lab):
    task = lab.task()
    lab.start(heard=False)
    for number in range(250):
        lab.decide((number + 1, 1, 1), heard=number in (120, 249))
    wait_until(lambda: task.count("CurrentTimePoint") == 250)
    assert task.ask("tGetExistingMeansOfROI", 0, 250) == list(range(1, 251))


def test_a_blinded_run_gives_only_its_feedback(lab):
    study = {"blind": True, "role": "feedback"}
    lab.setup = blinded(lab.setup | {"live_map": True, "study": study})
    lab.start(feedback={"scale": [0, 3]})
    lab.send(blinded(decision(0, 0.6) | {"regions": {"a": {"mean": 500.0, "percent": 1.0}}}))
    task = lab.task()
    assert (task.count("NFFbLevel"), task.ask("tGetNFMaxPSC")) == (6, [1])
    assert [task.count(n) for n in ("NrOfROIs", "NumberOfClasses", "NrOfContrasts")] == [0, 0, 0]
    for asked in [("tGetAllCoordsOfVoxelsOfROI", 0), ("tGetMapValueOfVoxel", 0, 1, 1, 1)]:
        with pytest.raises(WrongRequestError, match="blind"):
            task.ask(*asked)


@pytest.mark.parametrize(
    ("sent", "words"),
    [
        (request("tGetWatchFolder"), "does not know"),
        (request("tGetMeanOfROI"), "takes 1 arguments"),
        (request("tGetMeanOfROI", 3), "no region 3"),
        (request("tGetMeanOfROI", -1), "no region -1"),
        (request("tGetMeanOfROIAtTimePoint", 0, 1), "not in yet"),
        (request("tGetMeanOfROIAtTimePoint", 0, -1), "no time -1"),
        (request("tGetExistingMeansOfROI", 0, -5), "no time"),
        (request("tGetExistingMeansOfROI", 0, 2**31 - 1), "not in yet"),
        (request("tGetPearsonCorrelation", 0), "window of 3"),
        (request("tGetExpectedNrOfTimePoints"), "tbv_volumes"),
        (request("tGetMapValueOfVoxel", 0, 1, 1, 1), "has no map"),
        (struct.pack(">q", 0), "malformed"),
        (struct.pack(">qI2s", 6, 99, b"a"), "malformed"),
    ],
)
def test_a_wrong_request_fails_and_the_connection_goes_on(lab, sent, words):
    lab.start()
    lab.decide()
    task = lab.task()
    task.socket.sendall(sent)
    with pytest.raises(WrongRequestError, match=words):
        task.read()
    assert task.count("CurrentTimePoint") == 1
    assert bool(lab.reports) == (words != "not in yet")


@pytest.mark.parametrize("sent", [struct.pack(">q", 2**40), struct.pack(">q", -1), b"\0\0"])
def test_a_frame_that_is_too_long_or_breaks_off_ends_the_connection(lab, monkeypatch, sent):
    monkeypatch.setattr(server.frames, "PATIENCE_S", 0.05)
    task = lab.task()
    task.socket.sendall(sent)
    with pytest.raises(WrongRequestError, match=r"longer than|broke off"):
        task.read()
    assert task.socket.recv(1) == b""


def test_connections_are_limited_but_abandoned_ones_make_room(lab, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 2)
    old, active = lab.task(), lab.task()
    assert old.count("CurrentTimePoint") == active.count("CurrentTimePoint") == 0
    with pytest.raises(WrongRequestError, match="2 connections"):
        lab.task().read()
    monkeypatch.setattr(server, "_ABANDONED_S", 0)
    assert lab.task().count("CurrentTimePoint") == active.count("CurrentTimePoint") == 0


def test_a_client_that_stops_reading_is_dropped_and_holds_up_no_other(lab):
    lab.start()
    for _ in range(2000):
        lab.decide(heard=False)
    lab.decide()
    stalled, task = lab.task(), lab.task()
    wait_until(lambda: task.count("CurrentTimePoint") == 2001)
    stalled.socket.sendall(request("tGetExistingMeansOfROI", 0, 2000) * 2000)
    wait_until(lambda: task.count("CurrentTimePoint") == 2001 and lab.reports)
    assert "stopped reading" in lab.reports[0]


def test_a_real_service_gives_its_regions_and_map_and_in_a_sham_only_the_donors(tmp_path):
    motion, address = np.array([5.0, 0, 0, 0, 0, 0]), free_address()
    earlier = heads.moved(localizer.HEAD, motion)  # The masks are from another day.
    for name in ("left", "right"):
        write_mask(tmp_path / f"{name}.nii", np.roll(localizer.sphere(name), 1, axis=0), earlier)
    write_events(tmp_path / "events.tsv", localizer.EVENTS)
    protocol, series = tmp_path / "protocol.toml", localizer.volumes()[:40]
    tables = f"[outputs]\ntbv = '{address}'\n[regions]\nleft = 'left.nii'\nright = 'right.nii'\n"

    @contextmanager
    def scanned(name, setting, series):
        protocol.write_text(f"{tables}[feedback]\nregion = 'left'\n{setting}\n")
        options = ("--protocol", protocol, "--events", tmp_path / "events.tsv", "--tr", 2)
        with Service(None, tmp_path / name, *options) as service, closing(Task(address)) as task:
            assert (task.count("NrOfROIs"), task.count("ExpectedNrOfTimePoints")) == (2, 55)
            with FeedSender(service.feed) as sender:
                for volume in series:
                    sender.send(volume.data, volume.affine, tr_s=2.0)
                service.next("decision", volume=39)
                wait_until(lambda: task.count("CurrentTimePoint") == 40)
                published = [m["regions"] for m in service.received if m["type"] == "decision"]
                means = task.ask("tGetExistingMeansOfROI", 1, 40)
                assert means == pytest.approx([regions["right"]["mean"] for regions in published])
                yield task, means
            service.stop()

    batch = RunMap(Protocol(), localizer.TR_S)
    batch.set_events(localizer.EVENTS)
    for volume in series:
        batch.step(volume)
    with scanned("true", "live_map = true", series) as (task, donors_means):
        assert task.ask("tGetDimsOfFunctionalData", kind="i") == [26, 30, 22]
        voxels = np.reshape(task.ask("tGetAllCoordsOfVoxelsOfROI", 1, kind="i"), (-1, 3))
        np.testing.assert_array_equal(voxels, np.argwhere(localizer.sphere("right")))
        assert task.count("NrOfVoxelsOfROI", 1) == len(voxels)
        assert task.ask("tGetCoordsOfVoxelOfROI", 1, 5, kind="i") == voxels[5].tolist()
        assert task.count("NrOfContrasts") == 2
        t = pytest.approx(batch.t_map(Contrast("right")).t[tuple(voxels.T)], rel=0.02)
        wait_until(lambda: [task.ask("tGetMapValueOfVoxel", 1, *v)[0] for v in voxels] == t)

    resting = localizer.volumes(percent=0, seed=1)[:40]
    with scanned("sham", "yoked_to = 'true/run-001'", resting) as (task, means):
        assert np.corrcoef(means, donors_means)[0, 1] > 0.9
        assert task.count("NrOfContrasts") == 0
        with pytest.raises(WrongRequestError, match="has no map"):
            task.ask("tGetMapValueOfVoxel", 0, 10, 10, 10)
