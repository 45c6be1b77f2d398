"""Real services that are killed, started late, and left without volumes."""

import io
import signal
from dataclasses import replace

import pydicom
import pytest

from offline.training.train import train_model
from protocols.client import Client
from protocols.feed_sender import FeedSender
from protocols.settings import Protocol
from rtdecode.model_file import save_model
from rtdecode.record.reader import Record
from rtdecode.runs import open_run
from rtdecode.service.batch import decode_run
from simulator.writers import open_writer
from tests.service.rig import Rig
from tests.support.service import TIMEOUT_S, Service, comparable, read_log


def export(folder, writer, volumes, first=0):
    for number, volume in enumerate(volumes, start=first):
        for name, content in writer.files(volume, number):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)


class Named:
    """A writer whose files carry a made-up person's details."""

    def __init__(self, writer):
        self.writer = writer

    def files(self, volume, number):
        for name, content in self.writer.files(volume, number):
            dataset, named = pydicom.dcmread(io.BytesIO(content)), io.BytesIO()
            dataset.PatientName = dataset.SeriesDescription = "Doe^Jane"
            dataset.PatientID, dataset.PatientBirthDate = "PRIVATE-ID-0042", "19700203"
            dataset.save_as(named)
            yield f"Doe_Jane/{name}", named.getvalue()


@pytest.mark.parametrize("source", ["folder", "feed"])
def test_a_killed_service_ends_with_the_log_of_an_unbroken_run(scan, tmp_path, source):
    folder, writer = tmp_path / "export", open_writer("nifti")
    folder.mkdir()
    options = ("--watch", folder) if source == "folder" else ()
    early = {"label": scan.classes[0], "time": 0.0, "duration": 8.0}
    during = {"label": scan.classes[1], "volume": 17}
    with Service(scan.model_path, tmp_path / "out", *options) as service:
        sender = FeedSender(service.feed)

        def scanner(first, stop):
            if source == "folder":
                return export(folder, writer, scan.volumes[first:stop], first)
            for volume in scan.volumes[first:stop]:
                sender.send(volume.data, volume.affine, tr_s=volume.tr_s)
            return None

        service.client.mark("block", **early).result(TIMEOUT_S)
        scanner(0, 14)
        service.next("decision", volume=6)
        service.kill()  # In mid-stride: some volumes are undecided, and some decided but unsaved.
        unanswered = service.client.mark("block", **during)
        if source == "folder":
            scanner(14, 17)
        service.start()
        unanswered.result(TIMEOUT_S)
        scanner(17 if source == "folder" else 14, 24)
        if source == "feed":
            sender.end()
        else:
            service.next("decision", volume=23)
        service.stop()
        sender.close()
        log = read_log(service.out / "run-001")
        while len(service.received) < len(log):
            service.received.append(service.client.receive(TIMEOUT_S))
    assert service.received == log
    with Rig(tmp_path / "unbroken", scan.model) as rig:
        rig.mark("block", **early)
        rig.mark("block", **during)
        rig.give(scan.volumes)
        rig.session.end("ended" if source == "feed" else "stopped")
    assert comparable(log) == comparable(rig.publisher.sent)


def test_collect_train_load_and_restart(trained, scan, tmp_path):
    with Service(None, tmp_path / "out") as service:
        for run in map(open_run, trained.runs[:2]):
            for event in run.events:
                service.client.mark("block", event.label, time=event.onset_s)
                marked = service.client.mark("block_end", time=event.onset_s + event.duration_s)
            marked.result(TIMEOUT_S)
            with FeedSender(service.feed) as sender:
                for volume in run.volumes():
                    sender.send(volume.data, volume.affine, tr_s=run.tr_s)
            record = service.out / service.next("run_end")["run"]
            assert open_run(record).events == run.events
        model = train_model(sorted(service.out.glob("run-*")), Protocol())
        assert model.validation["fit_for_feedback"]
        save_model(model, tmp_path / "model.rtd")
        loaded = service.client.request("load_model", TIMEOUT_S, path=str(tmp_path / "model.rtd"))
        assert loaded["classes"] == list(scan.classes)

        service.kill()
        (tmp_path / "model.rtd").unlink()
        assert service.start()["model_checksum"] == loaded["model_checksum"]
        with FeedSender(service.feed) as sender:
            for volume in scan.volumes:
                sender.send(volume.data, volume.affine, tr_s=scan.tr_s)
        service.next("run_end")
        service.stop(signal.SIGINT)
    live = read_log(service.out / "run-003", "decision")
    expected = decode_run(model, service.out / "run-003", tmp_path).messages("decision")
    assert live[-1]["probabilities"]
    assert comparable(live) == comparable(expected)


def test_a_late_start_a_stall_and_nothing_personal(scan, tmp_path):
    personal = (b"Doe", b"Jane", b"PRIVATE-ID-0042", b"19700203")
    folder = tmp_path / "export" / "20260101.Doe_Jane.PRIVATE-ID-0042"
    writer = Named(open_writer("mosaic"))
    volumes = [replace(volume, tr_s=1.0) for volume in scan.volumes]
    export(folder, writer, volumes[:5])
    (folder / "Doe_Jane_19700203.txt").write_text("not an image" * 20)

    with Service(None, tmp_path / "out", "--watch", folder.parent, "--skip", 1) as service:
        export(folder, writer, volumes[5:6], first=5)
        alarm = service.next("alarm", code="stalled", volume=5)
        export(folder, writer, volumes[6:7], first=6)
        service.next("decision", volume=5)
        with Client(service.publish, service.control) as joined:
            assert next(joined.decisions(TIMEOUT_S))["volume"] == 0
        assert alarm in service.client.status()["alarms"]
        service.stop()
        assert "ALARM stalled" in service.stderr()
    decisions = read_log(service.out / "run-001", "decision")
    assert [m["volume"] for m in decisions] == list(range(6))
    assert all(m["late"] for m in decisions[:3])
    assert Record(service.out / "run-001").volume(0).data.sum() == volumes[1].data.sum()
    for path in service.out.rglob("*"):
        content = path.name.encode() + (path.read_bytes() if path.is_file() else b"")
        assert not any(detail in content for detail in personal), path
