"""Closed and abandoned streams neither end a command nor spoil what it writes."""

import json
import os
import subprocess
import sys

import pytest

from tests.support.command import COMMAND

# Stands for any command: it warns, opens its output, and then a library writes to descriptor 2.
WORK = """
import json, os, sys
from rtdecode.commands.streams import secure_streams
secure_streams()
print("a warning", file=sys.stderr)
with open(sys.argv[1], "w") as file:
    if sys.argv[2] != "unread":
        os.write(2, b"noise")
    file.write("result")
print(json.dumps({"terminal": sys.stderr.isatty()}), flush=True)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
@pytest.mark.parametrize("closing", ["2>&-", ">&-", "<&- >&- 2>&-"])
def test_closed_streams(tmp_path, closing):
    command = [sys.executable, "-c", WORK, tmp_path / "out", "closed"]
    shell = ["sh", "-c", f'"$@" {closing}', "sh"]
    done = subprocess.run([*shell, *command], capture_output=True, check=True)
    assert (tmp_path / "out").read_text() == "result"
    if closing == "2>&-":
        assert json.loads(done.stdout) == {"terminal": False}


def test_a_stderr_that_nobody_reads(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-c", WORK, tmp_path / "out", "unread"]
    subprocess.run(command, stderr=writer, check=True)
    os.close(writer)
    assert (tmp_path / "out").read_text() == "result"


def test_a_mistake_is_one_line_on_stderr_that_names_the_flag(tmp_path):
    done = subprocess.run(
        [*COMMAND, "serve", "--watch", tmp_path, "--out", tmp_path, "--event-unit", "\u79d2"],
        capture_output=True,
        encoding="ascii",
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("Error: --event-unit is '\\u79d2', but")
    assert len(done.stderr.splitlines()) == 1
