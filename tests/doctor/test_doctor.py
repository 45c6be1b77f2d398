import json
import os
import shutil
import socket
import time
from collections import namedtuple
from dataclasses import replace
from importlib import metadata

import pytest
import typer

from rtdecode.commands.doctor import doctor
from rtdecode.doctor import machine
from rtdecode.doctor.folder import check_folder
from rtdecode.doctor.model import check_model
from tests.support.in_process import invoke
from tests.support.service import free_addresses


def test_a_sound_machine_is_ready_and_nothing_is_left_behind(trained, tmp_path):
    publish, control = free_addresses(2)
    flags = ["--publish", publish, "--control", control, "--out", tmp_path / "records"]
    flags += ["--protocol", "staircase"]
    printed = invoke("doctor", trained.model_path, "--watch", tmp_path, *flags)
    for expected in (
        "can be used",
        "numba",
        "kernels",
        "fit for feedback",
        "of the TR",
        "showed up",
        "Ready",
    ):
        assert expected in printed
    assert not list(tmp_path.iterdir())


def test_every_problem_is_named_in_one_go(tmp_path, capsys):
    (tmp_path / "model.rtd").write_text("not a model")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        publish, (control,) = f"tcp://127.0.0.1:{busy.getsockname()[1]}", free_addresses(1)
        paths = tmp_path / "model.rtd", "no-such-preset", tmp_path / "unmounted"
        with pytest.raises(typer.Exit) as done:
            doctor(*paths, publish=publish, control=control, as_json=True)
    found = json.loads(capsys.readouterr().out)
    problems = {item["check"] for item in found["findings"] if item["level"] == "problem"}
    assert (done.value.exit_code, found["ready"]) == (1, False)
    assert problems - {"disk"} == {"--publish", "model", "protocol", "folder"}


def test_an_old_dependency_is_a_problem(monkeypatch):
    monkeypatch.setattr(metadata, "requires", lambda _: ["numpy>=99.0", "absent>=1.0"])
    found = machine.check_versions()
    assert found.level == "problem"
    assert "99.0 is needed" in found.text
    assert "absent is missing" in found.text


def test_a_full_disk_is_a_problem(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(2e8))
    assert machine.check_disk(tmp_path / "not" / "yet").level == "problem"


def test_files_that_show_up_later_than_a_tr_are_a_problem(tmp_path):
    findings = check_folder(tmp_path, wait_s=0.5, tr_s=2.0)
    assert next(findings).level == "ok"
    (tmp_path / "0001.dcm").write_bytes(b"late")
    os.utime(tmp_path / "0001.dcm", (time.time() - 5,) * 2)
    assert [finding.level for finding in findings] == ["problem"]


def test_a_model_that_is_not_fit_for_feedback_is_a_problem(trained):
    validation = {**trained.model.validation, "fit_for_feedback": False, "warnings": ["Chance."]}
    assert next(check_model(replace(trained.model, validation=validation))).level == "problem"
