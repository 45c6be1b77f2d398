"""`rtdecode demo`."""

import math
import signal
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from protocols.errors import InputError

_QUICK_SPEED = 20.0
_WATCHABLE_SPEED = 3.0
_INTERRUPTED = 130


def demo(
    console: Annotated[
        bool, typer.Option("--console", help="Also show the operator's and participant's pages.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the runs, model and record here.")
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="X", min=0.1, max=1000, help="Times real speed: 20, or 3 with --console."
        ),
    ] = None,
) -> None:
    """Train, serve and decode a synthetic participant, with no data and no scanner."""
    if speed is not None and math.isnan(speed):
        raise InputError("--speed is nan. Give a number, such as 4.")
    # Being told to end is cleaned up after just as Ctrl-C is.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _show(console, out, speed or (_WATCHABLE_SPEED if console else _QUICK_SPEED))
    except KeyboardInterrupt:
        typer.echo("\nThe demo was stopped.", err=True)
        raise typer.Exit(_INTERRUPTED) from None


def _show(with_console: bool, out: Path | None, speed: float) -> None:
    from rich.console import Console

    from simulator.demo.show import Demo

    terminal = Console(highlight=False, markup=False)
    with ExitStack() as stack:
        folder = out or Path(stack.enter_context(TemporaryDirectory(prefix="rtdecode-demo-")))
        showing = Demo(folder, terminal, speed, with_console)
        showing.run()
    if out:
        terminal.print(f"The runs, the model and the record are in {out}.", soft_wrap=True)
    showing.print_next_steps()
