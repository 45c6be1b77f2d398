"""Runs the real command in a process of its own."""

import subprocess
import sys

COMMAND = [sys.executable, "-m", "rtdecode"]


def run(*args):
    return subprocess.run([*COMMAND, *map(str, args)], capture_output=True, encoding="utf-8")


def succeed(*args):
    """Standard output of a command that must work."""
    done = run(*args)
    assert done.returncode == 0, done.stderr
    return done.stdout


def refuse(*args):
    """The message of a command that must fail cleanly."""
    done = run(*args)
    assert done.returncode != 0, done.stdout
    assert "Traceback" not in done.stderr, done.stderr
    return done.stderr
