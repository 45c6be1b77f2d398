"""Runs the tutorial's commands as they are written, but on free ports and without its pauses."""

import re
import shlex
from contextlib import ExitStack
from pathlib import Path

from tests.support import command
from tests.support.service import Service, free_addresses, read_log

DOCS = Path(__file__).parents[2] / "docs"


def commands():
    blocks = re.findall(r"```sh\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.S)
    return [shlex.split(line) for block in blocks for line in block.splitlines()]


def test_the_tutorial_goes_from_localizer_to_feedback(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    service = None
    with ExitStack() as stack:
        for program, name, *args in commands():
            if program == "mkdir":
                Path(name).mkdir()
            elif name == "doctor":
                publish, control = free_addresses(2)
                command.succeed(name, *args, "--publish", publish, "--control", control)
            elif name == "serve":
                out = args[args.index("--out") + 1]
                service = stack.enter_context(Service(None, out, *args, "--console-port", 0))
            elif name == "control":
                command.succeed(name, *args, "--control", service.control)
            elif name == "simulate":
                command.succeed(name, *args, "--speed", 1000)
                service.next("run_end")
            else:
                command.succeed(name, *args)
        service.stop()
    blocks = read_log("session/run-003", "block")
    assert sum(block["label"] == block["target"] for block in blocks) >= len(blocks) - 1 > 0
    assert all(block["feedback"]["value"] is not None for block in blocks)
    assert Path("model.html").exists()
    assert Path("run.html").exists()
    assert len(list(Path("bids").glob("sub-01/func/*_bold.nii.gz"))) == 1


def test_the_python_example_of_training_runs(trained, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for path in trained.live_run.parent.glob("run-0*"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    (code,) = re.findall(r"```python\n(.*?)```", (DOCS / "training.md").read_text("utf-8"), re.S)
    exec(code, {})
    pairs = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert len(pairs) == 6
    assert all(target == label for target, label in pairs)
