"""One real service on the feed, met by clients and by the operator's commands."""

import ast
import json
import os
import re
import runpy
import subprocess
import sys
import time

import msgpack
import pytest
import zmq

from offline.train import train_model
from protocols import client as client_module
from protocols.client import Client, Refused
from protocols.errors import InputError
from protocols.feed_sender import FeedSender
from protocols.settings import Protocol
from protocols.settings.protocol_file import override
from protocols.wire import messages
from protocols.wire.control import REQUESTS
from rtdecode.commands.control import Action, control
from rtdecode.service import launch
from rtdecode.service.operator.summary import describe
from rtdecode.service.run.batch import decode_run
from rtdecode.service.session.models import Choice
from tests.support import command
from tests.support.export import nifti_bytes
from tests.support.in_process import invoke
from tests.support.messages import PAGE, assert_as_declared, documented
from tests.support.service import TIMEOUT_S, Service, comparable, free_addresses, read_log


@pytest.fixture(scope="module")
def service(scan, tmp_path_factory):
    python = [sys.executable, "-X", "importtime", "-m", "rtdecode"]
    with Service(scan.model_path, tmp_path_factory.mktemp("out"), command=python) as service:
        yield service


def send(sender, volumes):
    for volume in volumes:
        sender.send(volume.data, volume.affine, tr_s=volume.tr_s)


def play(service, volumes):
    """A whole run; gives its name."""
    with FeedSender(service.feed) as sender:
        send(sender, volumes)
    return service.next("run_end")["run"]


def test_published_recorded_and_decoded_are_the_same(service, scan, tmp_path):
    for event in scan.events:
        service.client.mark("block", event.label, time=event.onset_s, duration=event.duration_s)
    service.client.mark("block_end", time=0.0).result(TIMEOUT_S)
    run = play(service, scan.all_volumes)
    received = [message for message in service.received if message["run"] == run]
    assert received == read_log(service.out / run)
    assert [message["seq"] for message in received] == list(range(len(received)))
    decoded = list(decode_run(scan.model, scan.path, tmp_path).messages())
    assert comparable(received[1:]) == comparable(decoded[1:])

    assert {m["type"] for m in received} == {"run_start", "decision", "block", "alarm", "run_end"}
    for message in (*received, service.client.heartbeat):
        assert_as_declared(message)


def test_a_trial_has_the_declared_fields(trained, tmp_path):
    model = train_model(
        [*trained.runs, trained.live_run], override(Protocol(), trials={"live": True})
    )
    trial = next(decode_run(model, trained.live_run, tmp_path).messages("trial"))
    assert_as_declared(trial)
    assert "trial at" in describe(trial)


def test_the_manual_lists_each_request_and_reply(service, scan):
    play(service, scan.volumes[:2])
    assert set(re.findall(r"### `(\w+)`", PAGE.split("## Requests")[1])) == REQUESTS.keys()
    arguments = {
        "messages": {"seq": 0},
        "marker": {"kind": "resume"},
        "load_model": {"path": str(scan.model_path)},
    }
    for name, model in REQUESTS.items():
        assert documented(name) == model.model_fields.keys()
        if name in ("visit", "choose_run"):
            continue  # They need a plan: see tests/study.
        reply = service.client.request(name, TIMEOUT_S, **arguments.get(name, {}))
        assert reply.keys() == documented("status" if name == "load_model" else name, "Reply")


def test_any_message_of_any_run_can_be_fetched(service, scan):
    earlier, latest = play(service, scan.volumes), play(service, scan.volumes[:3])
    ask, log = service.client.request, read_log(service.out / earlier)
    assert ask("runs")["runs"][-2:] == [earlier, latest]
    assert ask("messages", run=earlier, seq=2, count=100)["messages"] == log[2:]
    by_volume = ask("messages", run=earlier, volume=20, count=9)["messages"]
    assert by_volume == read_log(service.out / earlier, "decision")[20:]
    assert ask("messages", volume=3) == {"run": latest, "messages": [], "last_seq": 4}
    with pytest.raises(Refused, match="no run"):
        ask("messages", run=f"../{service.out.name}/{earlier}", seq=0)


def test_bad_requests_are_refused_one_by_one_in_mid_run(service, scan, caplog):
    with FeedSender(service.feed) as sender, zmq.Context.instance().socket(zmq.DEALER) as raw:
        send(sender, scan.volumes[:2])
        service.next("decision", volume=1)
        raw.connect(service.control)
        load = {"request": "load_model", "path": str(scan.model_path)}
        for body in (b"", b"\xc1", b"x" * 100_000, msgpack.packb(load)):
            raw.send(body)
            assert raw.poll(TIMEOUT_S * 1000)
            assert msgpack.unpackb(raw.recv())["ok"] is False
        with pytest.raises(Refused, match="block_end"):
            service.client.mark("blok").result(TIMEOUT_S)
        assert "did not take a blok marker" in caplog.text
        send(sender, scan.volumes[2:4])
    assert service.next("run_end")["n_volumes"] == 4
    with pytest.raises(Refused, match="absent"):
        service.client.request("load_model", TIMEOUT_S, path=str(service.out / "absent.rtd"))
    assert service.client.status()["model_checksum"] == scan.model.checksum


def test_a_late_client_gets_the_run_in_progress_whole_and_no_earlier_one(service, scan):
    play(service, scan.volumes[:2])
    with Client(service.publish, service.control) as between, FeedSender(service.feed) as sender:
        between.wait(TIMEOUT_S)
        assert between.latest() is None
        send(sender, scan.volumes[:5])
        service.next("decision", volume=4)
        with Client(service.publish, service.control) as late:
            late.wait(TIMEOUT_S)
            send(sender, scan.volumes[5:8])
            sender.end()
            for client in (between, late):
                assert [m["volume"] for m in client.decisions(TIMEOUT_S)] == list(range(8))
                assert client.latest()["volume"] == 7
    service.next("run_end")


def test_messages_that_pub_drops_are_fetched_even_whole_runs(service, scan):
    (lossy,) = free_addresses(1)
    with zmq.Context.instance().socket(zmq.XPUB) as relay, Client(lossy, service.control) as client:
        relay.bind(lossy)
        assert relay.poll(TIMEOUT_S * 1000)

        def heartbeat():
            relay.send_multipart(messages.encode({"type": "heartbeat", **service.client.status()}))

        heartbeat()
        client.wait(TIMEOUT_S)
        logs = [read_log(service.out / play(service, v)) for v in (scan.volumes * 5, scan.volumes)]
        for message in (logs[0][0], logs[0][0], logs[1][3], logs[1][1]):
            relay.send_multipart(messages.encode(message))
        assert [list(client.messages(TIMEOUT_S)) for _ in logs] == logs
        last = read_log(service.out / play(service, scan.volumes[:1]))
        heartbeat()
        assert list(client.messages(TIMEOUT_S)) == last


def test_now_does_not_depend_on_the_stimulus_computers_clock(service, scan, monkeypatch):
    monkeypatch.setattr(client_module, "perf_counter", lambda: time.perf_counter() - 12345)
    with Client(None, service.control) as client, FeedSender(service.feed) as sender:
        assert client.clock_offset() + client_module.perf_counter() == pytest.approx(
            time.time(), abs=1
        )
        began = time.perf_counter()
        send(sender, scan.volumes[:4])
        service.next("decision", volume=3)
        reply = client.mark("block", "a").result(TIMEOUT_S)
        assert -0.5 < reply["time"] - 4 * scan.tr_s < time.perf_counter() - began + 0.5
    service.next("run_end")


def test_the_operator_listens_pauses_marks_and_ends_a_run(service, scan, capsys):
    addresses = ["--publish", service.publish, "--control", service.control]
    listen = [*command.COMMAND, "listen", "--json", "--once", *addresses]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(listen, **pipes) as listener, FeedSender(service.feed) as sender:
        assert any("Listening" in line for line in listener.stderr)
        send(sender, scan.volumes[:1])
        run = service.next("decision")["run"]
        control(Action.PAUSE, address=service.control)
        control(Action.BLOCK, "face", volume=1, address=service.control)
        send(sender, scan.volumes[1:2])
        assert service.next("decision")["feedback"]["paused"]
        assert "feedback paused" in invoke("control", "--control", service.control)
        control(Action.END_RUN, address=service.control)
        send(sender, scan.volumes[2:4])
        heard = [json.loads(line) for line in listener.stdout]
    assert service.next("run_end")["reason"] == "operator"
    assert heard == read_log(service.out / run)
    assert f"Marked block at {scan.tr_s:.2f} s of {run}.\nEnded {run}." in capsys.readouterr().out
    assert service.client.status()["run"] == run


def test_a_busy_port_and_a_shared_folder_are_one_message_each(service, tmp_path):
    feed, publish, requests = free_addresses(3)
    for out, address, words in (
        (tmp_path / "out", service.publish, f"{service.publish} is already in use"),
        (service.out, publish, "Another `rtdecode serve`"),
    ):
        connections = launch.Connections("feed", feed, out, address, requests)
        with pytest.raises(InputError, match=words):
            launch.serve(Choice(None, Protocol(), None), connections, should_stop=lambda: True)
    assert not (tmp_path / "out").exists()


def test_a_run_that_is_scanned_during_a_slow_start_is_decoded(scan, tmp_path, monkeypatch):
    (folder := tmp_path / "export").mkdir()
    out, make_models = tmp_path / "out", launch.Models

    def slowly(*arguments):
        for number, volume in enumerate(scan.volumes[:4], start=1):
            (staged := tmp_path / "staged").write_bytes(nifti_bytes(volume))
            os.utime(staged, (time.time() - 300 + number,) * 2)  # The kernels took five minutes.
            staged.rename(folder / f"vol_{number}.nii")
        return make_models(*arguments)

    def n_decisions():
        logs = out.glob("run-*/decisions.jsonl")
        return sum(log.read_text().count('"type":"decision"') for log in logs)

    monkeypatch.setattr(launch, "Models", slowly)
    connections = launch.Connections("folder", str(folder), out, *free_addresses(2))
    deadline = time.perf_counter() + TIMEOUT_S
    choice = Choice(None, Protocol(), None)
    launch.serve(choice, connections, lambda: n_decisions() == 4 or time.perf_counter() > deadline)
    assert n_decisions() == 4


def test_serve_imports_no_offline_library(service):
    imported = set(re.findall(r"^import time:.*\| +(\w+)", service.stderr(), re.MULTILINE))
    assert "numpy" in imported
    assert not imported & {"sklearn", "nilearn", "matplotlib"}


def test_the_client_file_stands_alone_on_python_3_8(service, tmp_path):
    control(Action.CLIENT_FILE, str(tmp_path))
    path = tmp_path / "rtdecode_client.py"
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"), feature_version=(3, 8))))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    ]
    assert {name.split(".")[0] for name in modules} - sys.stdlib_module_names == {"zmq", "msgpack"}
    with runpy.run_path(str(path))["Client"](service.publish, service.control) as client:
        assert client.wait(TIMEOUT_S)["classes"]
    path.write_text("# edited")
    with pytest.raises(InputError, match="exists already"):
        control(Action.CLIENT_FILE, str(path))
