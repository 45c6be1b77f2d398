"""Puts the service together, and takes it apart again."""

import logging
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import zmq
from threadpoolctl import threadpool_limits

from protocols.addresses import bind, connectable
from protocols.errors import InputError
from protocols.limits import MAX_CONTROL_MESSAGE_BYTES
from rtdecode.model_file import load_model
from rtdecode.outputs.process import running_outputs
from rtdecode.record.layout import SourceKind
from rtdecode.service.archive import Archive
from rtdecode.service.control import Control
from rtdecode.service.loop import Loop
from rtdecode.service.marker_desk import MarkerDesk
from rtdecode.service.models import Choice, Models
from rtdecode.service.out_folder import OutFolder
from rtdecode.service.publisher import Publisher
from rtdecode.service.saver import Saver
from rtdecode.service.session import Session
from rtdecode.service.setup import Setup
from rtdecode.service.terminal import Terminal
from rtdecode.sources.source import Source

_LINGER_MS = 500  # For `run_end` to leave; a stalled subscriber holds up the exit no longer.
_SLOW_START_S = 5.0
_log = logging.getLogger("rtdecode")


@dataclass(frozen=True)
class Wiring:
    """Where volumes come from (a folder or an address), and where everything goes."""

    source_kind: SourceKind
    source: str
    out: Path
    publish: str
    control: str
    console_port: int | None = None


def serve(choice: Choice, wiring: Wiring, should_stop: Callable[[], bool]) -> None:
    """Run the service. Whatever the user must mend is raised before the first heartbeat."""
    _check_folders(wiring)
    model = load_model(choice.model) if choice.model else None
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        publish = stack.enter_context(_bound(context, zmq.PUB, wiring.publish, "--publish"))
        requests = stack.enter_context(_bound(context, zmq.ROUTER, wiring.control, "--control"))
        folder = stack.enter_context(OutFolder(wiring.out))
        with _explained_if_slow():
            models = Models(choice, model, folder)
            setup = models.first_setup
            source = stack.enter_context(closing(_open_source(wiring, setup)))
        stack.enter_context(threadpool_limits(1))

        addresses = (
            connectable(wiring.publish, "--publish"),
            connectable(wiring.control, "--control"),
        )
        outputs = stack.enter_context(running_outputs(setup.protocol.outputs, *addresses))
        console_url = None
        if wiring.console_port is not None:
            from rtdecode.console.process import running_console

            console = running_console(*addresses, wiring.console_port)
            console_url = stack.enter_context(console)

        terminal = stack.enter_context(_operator_terminal())
        publisher = Publisher(publish, folder.session, terminal)
        saver = stack.enter_context(closing(Saver()))
        desk = stack.enter_context(closing(MarkerDesk(folder.waiting_markers)))
        archive = Archive(folder)
        session = Session(setup, wiring.source_kind, archive, desk, publisher, saver)
        control = Control(requests, session, models, publisher)
        _greet(wiring, setup, console_url)
        if desk.waiting:
            _log.warning("%d markers from before the restart are waiting.", len(desk.waiting))
        Loop(source, session, control, publisher, saver, outputs.notices).run(should_stop)


def _check_folders(wiring: Wiring) -> None:
    if wiring.source_kind == "folder":
        watched = Path(wiring.source)
        if wiring.out.resolve().is_relative_to(watched.resolve()):
            raise InputError(
                f"--out {wiring.out} lies inside the watched folder {watched}, so the recorded "
                "volumes would be decoded again. Give a folder outside it."
            )


@contextmanager
def _bound(
    context: zmq.Context[zmq.Socket[bytes]], kind: int, address: str, option: str
) -> Iterator[zmq.Socket[bytes]]:
    with context.socket(kind) as socket:
        socket.linger = _LINGER_MS
        # A request somewhat over the limit is told so; one far over it is cut off unread.
        socket.maxmsgsize = 16 * MAX_CONTROL_MESSAGE_BYTES
        socket.rcvhwm = 100
        bind(socket, address, option)
        yield socket


@contextmanager
def _explained_if_slow() -> Iterator[None]:
    text = "Not ready yet: the first start on a machine compiles the kernels."
    timer = threading.Timer(_SLOW_START_S, print, [text], {"file": sys.stderr})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _open_source(wiring: Wiring, setup: Setup) -> Source:
    if wiring.source_kind == "folder":
        from rtdecode.sources.folder import FolderSource

        return FolderSource(Path(wiring.source), setup.protocol.scanner, setup.run_tr_s())
    if wiring.source_kind == "feed":
        from rtdecode.sources.feed import FeedSource

        return FeedSource(wiring.source, setup.run_tr_s())
    from rtdecode.sources.pyneal import PynealSource

    return PynealSource(wiring.source, setup.run_tr_s())


@contextmanager
def _operator_terminal() -> Iterator[Terminal]:
    """From here on, log lines and warnings reach the terminal without blocking their writer."""
    with closing(Terminal(sys.stderr)) as terminal, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _log.warning("Warning: %s", message)
        _log.setLevel(logging.INFO)
        _log.addHandler(terminal)
        try:
            yield terminal
        finally:
            _log.removeHandler(terminal)


def _greet(wiring: Wiring, setup: Setup, console_url: str | None) -> None:
    work = f"Decoding {', '.join(setup.classes)}" if setup.model else "No model: recording volumes"
    _log.info("%s from %s. Records go to %s.", work, wiring.source, wiring.out)
    _log.info("Publishing on %s; control on %s.", wiring.publish, wiring.control)
    if setup.model and not setup.model.validation.get("fit_for_feedback", True):
        _log.warning("Warning: training found this model not fit for feedback.")
    if console_url:
        _log.info("Console: %s", console_url)
