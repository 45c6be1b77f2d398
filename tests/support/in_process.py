"""Runs a command in this process, which saves importing scikit-learn again."""

from importlib.metadata import entry_points

import typer
from typer.testing import CliRunner


def invoke(name, *args):
    """Standard output of a command that must work."""
    app = typer.Typer()
    app.command()(entry_points(group="rtdecode.commands")[name].load())
    done = CliRunner().invoke(app, list(map(str, args)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout
