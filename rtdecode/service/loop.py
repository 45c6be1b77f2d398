"""The service's one loop. A volume goes source, `Session.receive`, `RecordedRun.step`, socket."""

import gc
import logging
import math
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import zmq

from rtdecode.service.control import Control
from rtdecode.service.keepalive import Keepalive
from rtdecode.service.run.recorded_run import internal_error_text
from rtdecode.service.session.publisher import Publisher
from rtdecode.service.session.session import Session
from rtdecode.service.storage.saver import Saver
from rtdecode.sources.source import Arrival, Notice, SeriesEnd, Source, SourceEvent

_CHORES_S = 0.5
_LOADING_CHECK_S = 0.02
_PAUSE_AFTER_ERROR_S = 0.05
_REPEAT_ERROR_AFTER_S = 60.0
_log = logging.getLogger(__name__)


@dataclass
class Loop:
    """One thread does all but the saving of volumes, the terminal and the loading of a model."""

    source: Source
    session: Session
    control: Control
    publisher: Publisher
    saver: Saver
    output_notices: Callable[[], Iterable[Notice]]
    _quiet_until: float = 0.0
    _next_chores: float = 0.0

    def run(self, should_stop: Callable[[], bool]) -> None:
        """Take up an interrupted run, then go from run to run until told to stop."""
        self.session.recovery.keep_alive = self._stay_responsive
        self.session.recovery.restart(self.session.setup)
        self.source.resume(*self.session.recovery.progress(self.session.run))
        self.session.prepare()
        _settle_memory()
        poller = zmq.Poller()
        for waitable in (*self.source.waitables(), self.control.socket, self.saver.wake.fileno()):
            poller.register(waitable, zmq.POLLIN)
        duties = partial(self._safely, self._stay_responsive), partial(self._safely, self._handle)
        with closing(Keepalive(*duties)) as keepalive:
            while not should_stop():
                self._safely(self._turn, poller, keepalive)
        self.session.stop()
        self._acknowledge()
        gc.enable()

    def _turn(self, poller: zmq.Poller, keepalive: Keepalive) -> None:
        if self.control.is_loading:
            self._await_model()
        else:
            timeout_s = min(self.source.timeout_s(), self.publisher.until_heartbeat_s())
            poller.poll(math.ceil(timeout_s * 1e3))
            events = self.source.poll()
            while event := keepalive.next_of(events):
                while self.control.is_loading:  # The keepalive thread took the request.
                    self._await_model()
                    self._stay_responsive()
                self._safely(self._handle, event)
                self._beat()
            self._acknowledge()
        self._stay_responsive()
        self._keep_house()

    def _await_model(self) -> None:
        """Volumes wait in their source meanwhile, so a run never starts on the wrong model."""
        self.control.socket.poll(int(_LOADING_CHECK_S * 1e3))
        before = self.session.setup.model
        if setup := self.control.finish_loading():
            self.source.tr_s = setup.run_tr_s()
            _settle_memory()
            if setup.model is not before:
                _log.info(
                    "Loaded the model, with classes %s."
                    if setup.classes
                    else "Loaded the model of %s.",
                    ", ".join(setup.classes) or setup.protocol.training.target,
                )

    def _handle(self, event: SourceEvent) -> None:
        run = self.session.run
        match event:
            case Arrival():
                self.session.receive(event)
            case SeriesEnd(series) if run and run.manifest.series == series:
                self.session.end("ended")
            case Notice(code="stalled" | "flowing") if run is None:
                pass  # The operator has ended that run.
            case Notice(code, text, alarm=True):
                self.session.alarm(code, text)
            case Notice(text=text):
                _log.info("%s", text)

    def _acknowledge(self) -> None:
        for series, number in self.saver.receipts():
            self.source.stored(series, number)

    def _stay_responsive(self) -> None:
        self.control.answer()
        self._beat()

    def _beat(self) -> None:
        if self.publisher.until_heartbeat_s() == 0:
            archive = self.session.archive
            self.publisher.heartbeat(self.control.state(), archive.last_run, archive.last_seq)

    def _keep_house(self) -> None:
        """Chores, among them the garbage collection that must not strike within a decision."""
        if time.perf_counter() < self._next_chores:
            return
        self._next_chores = time.perf_counter() + _CHORES_S
        gc.collect()
        for notice in self.output_notices():
            self._handle(notice)
        self.session.check_disk()
        self.session.archive.retry()
        if not self.control.is_loading:
            self.session.prepare()

    def _safely(self, action: Callable[..., None], *args: object) -> None:
        """No error ends the service; one that keeps coming neither floods the log nor spins."""
        try:
            action(*args)
        except Exception as error:
            if time.perf_counter() >= self._quiet_until:
                self._quiet_until = time.perf_counter() + _REPEAT_ERROR_AFTER_S
                _log.error("Internal error", exc_info=error)
                self.session.alarm("internal_error", internal_error_text(error))
            self._stay_responsive()
            time.sleep(_PAUSE_AFTER_ERROR_S)


def _settle_memory() -> None:
    """Put all that start-up made out of the collector's sight, so that collecting takes no time."""
    gc.disable()
    gc.unfreeze()
    gc.collect()
    gc.freeze()
