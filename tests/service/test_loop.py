"""The loop stays up, and stays heard."""

import time

import pytest
import zmq

from protocols.settings import Protocol
from rtdecode.service import publisher
from rtdecode.service.control import Control
from rtdecode.service.loop import Loop
from rtdecode.service.models import Choice, Models
from rtdecode.sources.source import Arrival, Notice, SeriesEnd
from tests.service.rig import Rig


class Script:
    """A source that gives one list of events a poll, and raises any exception among them."""

    tr_s = None

    def __init__(self, *polls):
        self.polls = list(polls)
        self.receipts = []

    def resume(self, *progress):
        self.progress = progress

    def waitables(self):
        return []

    def timeout_s(self):
        return 0.0

    def poll(self):
        for event in self.polls.pop(0):
            if isinstance(event, Exception):
                raise event
            yield event

    def stored(self, series, number):
        self.receipts.append(number)


@pytest.fixture
def serve(scan, tmp_path):
    def run(source):
        rig = Rig(tmp_path, scan.model)
        with zmq.Context.instance().socket(zmq.ROUTER) as requests:
            models = Models(Choice(scan.model_path, Protocol(), None), scan.model, rig.folder)
            control = Control(requests, rig.session, models, rig.publisher)
            loop = Loop(source, rig.session, control, rig.publisher, rig.saver, list)
            loop.run(should_stop=lambda: not source.polls)
        rig.__exit__()
        return rig

    return run


def arrivals(scan, first, stop):
    return [Arrival("a", n, scan.volumes[n], time.monotonic()) for n in range(first, stop)]


def test_heartbeats_go_on_within_a_replay_and_within_a_burst(scan, tmp_path, serve, monkeypatch):
    with Rig(tmp_path, scan.model) as rig:
        rig.give(scan.volumes[:5])
    monkeypatch.setattr(publisher, "_HEARTBEAT_S", 0.0)  # Always due.
    source = Script(arrivals(scan, 5, 8))
    sent = serve(source).publisher.sent
    assert source.progress == ({}, "a", 5)
    states = [message.get("state", message["type"]) for message in sent]
    assert states[:11] == ["catching_up"] * 5 + ["decision", "running"] * 3
    assert (sent[-1]["reason"], source.receipts) == ("stopped", [5, 6, 7])


def test_errors_of_the_source_are_one_alarm_and_the_run_goes_on(scan, serve):
    polls = [*arrivals(scan, 0, 2), KeyError()], [KeyError()], arrivals(scan, 2, 4)
    after = [SeriesEnd("a"), Notice("stalled", "", alarm=True), Notice("share", "Gone", alarm=True)]
    rig = serve(Script(*polls, after))
    assert [message["volume"] for message in rig.sent("decision")] == [0, 1, 2, 3]
    alarms = [(message["code"], message["run"]) for message in rig.sent("alarm")]
    assert alarms == [("internal_error", "run-001"), ("share", None)]
