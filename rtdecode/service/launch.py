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

from protocols.errors import InputError
from protocols.limits import MAX_CONTROL_MESSAGE_BYTES
from protocols.wire.access import LOOPBACK_ONLY, Access, Gate
from protocols.wire.addresses import connectable, split
from protocols.wire.keys import TOKEN_FILE
from rtdecode.model import Model
from rtdecode.model_file import load_model
from rtdecode.outputs.process import running_outputs
from rtdecode.record.layout import SourceKind
from rtdecode.service.control import Control
from rtdecode.service.loop import Loop
from rtdecode.service.operator.terminal import Terminal
from rtdecode.service.run.clock import service_clock
from rtdecode.service.run.setup import Setup
from rtdecode.service.session.marker_router import MarkerRouter
from rtdecode.service.session.models import Choice, Models
from rtdecode.service.session.publisher import Publisher
from rtdecode.service.session.session import Session
from rtdecode.service.session.visit_setups import VisitSetups
from rtdecode.service.storage.archive import Archive
from rtdecode.service.storage.out_folder import OutFolder
from rtdecode.service.storage.saver import Saver
from rtdecode.sources.folder.watcher import Watcher
from rtdecode.sources.source import Source

_LINGER_MS = 500  # For `run_end` to leave; a stalled subscriber holds up the exit no longer.
_SLOW_START_S = 5.0
_log = logging.getLogger("rtdecode")


@dataclass(frozen=True)
class Connections:
    """Where volumes come from (a folder or an address), and where everything goes."""

    source_kind: SourceKind
    source: str
    out: Path
    publish: str
    control: str
    console_port: int | None = None
    console_host: str = "127.0.0.1"
    access: Access = LOOPBACK_ONLY


def serve(choice: Choice, connections: Connections, should_stop: Callable[[], bool]) -> None:
    """Run the service. Whatever the user must mend is raised before the first heartbeat."""
    _check_folders(connections)
    model = load_model(choice.model) if choice.model else None
    _check_reach(connections, choice, model)
    with ExitStack() as stack:
        gate = stack.enter_context(closing(Gate(connections.access)))
        publish = stack.enter_context(_bound(gate, zmq.PUB, connections.publish, "--publish"))
        requests = stack.enter_context(_bound(gate, zmq.ROUTER, connections.control, "--control"))
        folder = stack.enter_context(OutFolder(connections.out))
        began_at = service_clock()
        with _explained_if_slow():
            # Watching begins first, since a scan may begin and even end while the kernels compile.
            watcher = stack.enter_context(_watching(connections))
            models = Models(choice, model, folder)
            setup = models.first_setup
            source = stack.enter_context(closing(_open_source(connections, setup, watcher)))
        stack.enter_context(threadpool_limits(1))

        addresses = (
            connectable(connections.publish, "--publish"),
            connectable(connections.control, "--control"),
        )
        outputs = stack.enter_context(
            running_outputs(setup.protocol.outputs, *addresses, connections.access)
        )
        console_url = stack.enter_context(_console(connections, *addresses))

        terminal = stack.enter_context(_operator_terminal())
        publisher = Publisher(publish, folder.session, terminal)
        saver = stack.enter_context(closing(Saver()))
        markers = stack.enter_context(closing(MarkerRouter(folder.waiting_markers)))
        archive = Archive(folder)
        kind = connections.source_kind
        session = Session(setup, kind, archive, markers, publisher, saver, models.visit, began_at)
        control = Control(requests, session, models, publisher)
        _greet(connections, setup, console_url, is_planned=models.visit is not None)
        if models.visit:
            _begin_visit(models.visit)
        if markers.waiting:
            _log.warning("Markers from before the restart are waiting: %d.", len(markers.waiting))
        Loop(source, session, control, publisher, saver, outputs.notices).run(should_stop)


def _begin_visit(setups: VisitSetups) -> None:
    visit = setups.visit
    visit.begin()
    _log.info("%s, %s. The next run is %s.", visit.participant, visit.name, visit.upcoming().name)
    if problem := setups.problem():
        _log.warning("Warning: %s", problem)


def _check_folders(connections: Connections) -> None:
    if connections.source_kind == "folder":
        watched = Path(connections.source)
        if connections.out.resolve().is_relative_to(watched.resolve()):
            raise InputError(
                f"--out {connections.out} lies inside the watched folder {watched}, so the "
                "recorded volumes would be decoded again. Give a folder outside it."
            )


def _check_reach(connections: Connections, choice: Choice, model: Model | None) -> None:
    """Refuse what would be open to the network, before anything is bound."""
    access = connections.access
    access.check_socket(connections.publish, "--publish")
    access.check_socket(connections.control, "--control")
    if connections.source_kind == "feed":
        access.check_socket(connections.source, "--feed")
    elif option := {"pyneal": "--pyneal-feed", "mrd": "--mrd"}.get(connections.source_kind):
        access.check_plain(split(connections.source, option)[0], f"{option} {connections.source}")
    if connections.console_port is not None:
        access.check_host(connections.console_host, f"--console-host {connections.console_host}")
    protocol = model.live_protocol(choice.protocol) if model else choice.protocol
    access.check_outputs(protocol.outputs)


@contextmanager
def _bound(gate: Gate, kind: int, address: str, option: str) -> Iterator[zmq.Socket[bytes]]:
    # A request somewhat over the limit is told so; one far over it is cut off unread.
    max_bytes = 16 * MAX_CONTROL_MESSAGE_BYTES
    with gate.listen(kind, address, option, max_bytes=max_bytes, n_queued=100) as socket:
        socket.linger = _LINGER_MS
        yield socket


@contextmanager
def _console(connections: Connections, publish: str, control: str) -> Iterator[str | None]:
    """Yields the console's URL without the token, since terminals are logged."""
    if connections.console_port is None:
        yield None
        return
    from rtdecode.console.process import running_console

    access = connections.access
    with running_console(
        publish,
        control,
        connections.console_port,
        host=connections.console_host,
        key=access.client_key,
        token=access.keys.token if access.keys else None,
        trusted_network=access.trusted_network,
    ) as url:
        yield url.partition("?")[0]


@contextmanager
def _explained_if_slow() -> Iterator[None]:
    text = "Not ready yet: the first start on a machine compiles the kernels."
    timer = threading.Timer(_SLOW_START_S, print, [text], {"file": sys.stderr})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def _watching(connections: Connections) -> Iterator[Watcher | None]:
    if connections.source_kind != "folder":
        yield None
        return
    with closing(Watcher(Path(connections.source))) as watcher:
        watcher.start()
        yield watcher


def _open_source(connections: Connections, setup: Setup, watcher: Watcher | None) -> Source:
    if watcher:
        from rtdecode.sources.folder.source import FolderSource

        folder, scanner = Path(connections.source), setup.protocol.scanner
        return FolderSource(folder, scanner, setup.run_tr_s(), watcher=watcher)
    if connections.source_kind == "feed":
        from rtdecode.sources.feed import FeedSource

        return FeedSource(connections.source, setup.run_tr_s(), access=connections.access)
    trusted = connections.access.trusted_network
    if connections.source_kind == "mrd":
        from rtdecode.sources.mrd.source import MrdSource

        scanner = setup.protocol.scanner
        return MrdSource(
            connections.source, setup.run_tr_s(), settings=scanner, trusted_network=trusted
        )
    from rtdecode.sources.pyneal import PynealSource

    return PynealSource(connections.source, setup.run_tr_s(), trusted_network=trusted)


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


def _greet(
    connections: Connections, setup: Setup, console_url: str | None, is_planned: bool
) -> None:
    work = (
        f"Decoding {', '.join(setup.classes) or setup.protocol.training.target}"
        if setup.model
        else "No model: recording volumes"
    )
    if not setup.model and (signals := setup.feedback_inputs.signals):
        work = f"Measuring the {' and '.join(signal.name for signal in signals)} signal"
    if not setup.model and is_planned:
        work = "Following the plan, with volumes"
    _log.info("%s from %s. Records go to %s.", work, connections.source, connections.out)
    _log.info("Publishing on %s; control on %s.", connections.publish, connections.control)
    if n_dummies := setup.protocol.scanner.skip_volumes:
        _log.info("The first %d volumes of each run are dropped as dummy scans.", n_dummies)
    if setup.model and not setup.model.validation.get("fit_for_feedback", True):
        _log.warning("Warning: training found this model not fit for feedback.")
    keys = connections.access.keys
    if keys:
        _log.info("Clients need the client's key from %s.", keys.folder)
    if connections.access.trusted_network:
        _log.warning("Warning: with --trusted-network, whatever has no key is open to all on it.")
    if console_url and keys:
        token_file = keys.folder / TOKEN_FILE
        _log.info("Console: %s?token=TOKEN, with the TOKEN in %s", console_url, token_file)
    elif console_url:
        _log.info("Console: %s", console_url)
