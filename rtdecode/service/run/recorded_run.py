"""One run: volumes and markers go into the engine, and its messages into the transcript.

`serve`, recovery after a crash and `decode` all drive this class, so their logs agree.
"""

import bisect
import contextlib
import json
import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from protocols.errors import InputError
from protocols.wire.messages import (
    DecisionMessage,
    EndReason,
    EventFields,
    Message,
    RunStartMessage,
    filled,
)
from rtdecode.engine import Engine
from rtdecode.preprocess.restlessness import Restlessness
from rtdecode.record.layout import STATE, PlacedMarker
from rtdecode.record.regions import REGIONS, PlacedRegions, write_regions
from rtdecode.record.writer import RecordWriter, replace_file
from rtdecode.service.run.block_warnings import BlockWarnings
from rtdecode.service.run.feedback_alarms import FeedbackAlarms
from rtdecode.service.run.setup import Setup
from rtdecode.service.run.transcript import Publish, Transcript
from rtdecode.study.attempts import RunAttempt
from rtdecode.study.study_run import StudyRun
from rtdecode.volumes.volume import Volume

_NO_TR = "The scanner's files do not say what the TR is. Start `serve` with --tr SECONDS."
_FROZEN = (
    "A volume is an exact copy of the one before it. The export may be repeating an image, and "
    "decisions on copies mean nothing: check the scanner."
)
_STILL_PERCENT = 0.1
_POSITION = attrgetter("position")
_log = logging.getLogger(__name__)


class RecordedRun:
    """Every volume number gets one decision, whatever the volume holds or the engine does.

    On a record that is not empty it starts again from volume 0, and the caller replays the
    volumes; the markers come from the record. `refusal` says why the last volume did not fit.
    """

    def __init__(
        self, record: RecordWriter, setup: Setup, publish: Publish, engine: Engine | None = None
    ) -> None:
        self.record = record
        self.manifest = record.manifest
        self.n_volumes = 0
        self.paused = False
        self.refusal: str | None = None
        self._last_volume: Volume | None = None
        self._delay_s = setup.model.delay_s if setup.model else 0.0
        self._warnings = BlockWarnings(setup, self.manifest.tr_s or 0.0)
        self._feedback_alarms = FeedbackAlarms(setup.protocol.feedback, self.manifest.tr_s or 0.0)
        self._restlessness = Restlessness(
            self.manifest.tr_s or 1.0, setup.protocol.motion.max_fd_mm
        )
        self._transcript = Transcript(record, publish)
        self._study: StudyRun | None = None
        if place := self.manifest.study:
            tr_s = self.manifest.tr_s or 0.0
            self._study = StudyRun(place, setup.protocol.feedback, setup.classes, tr_s)
        self._scheduled = sorted(map(PlacedMarker.model_validate, record.markers), key=_POSITION)
        self._emit(_run_start(setup, self.manifest.tr_s))
        self._engine = engine or self._new_engine(setup)
        self._signals = self._engine.signals if self._engine else ()
        self._has_kept_regions = False
        for signal in self._signals:
            signal.recall(_true_decisions(record))
        self._apply_due_markers()

    @property
    def position(self) -> int:
        """How many decisions are published. During a replay it is ahead of `n_volumes`."""
        return len(self.record.log.decision_seqs)

    def step(self, volume: Volume | None, complete_at: float, late: bool = False) -> None:
        """Decide on the next volume, which was complete at that `time.perf_counter`."""
        tr_s = self.manifest.tr_s
        self._transcript.advance_to(self.n_volumes)
        if volume is not None and volume.tr_s != tr_s:
            volume = replace(volume, tr_s=tr_s)
        decision = self._decide(volume)
        latency_s = max(time.perf_counter() - complete_at, 0.0)
        late = late or (tr_s is not None and latency_s > tr_s)
        latency_ms = round(latency_s * 1e6) / 1e3
        try:
            self._emit(decision | {"latency_ms": latency_ms, "late": late})
        except (ValueError, TypeError) as error:
            if self.position == self.n_volumes:
                blank = self._blank(self._report(error))
                self._emit(blank | {"latency_ms": latency_ms, "late": late})
        self._look_for_copy(volume, decision)
        if text := self._restlessness.step(decision["status"] == "motion", decision["fd"] or 0.0):
            self.alarm_once("restless", text)
        if warning := self._warnings.about_decision(decision):
            self.alarm_once(*warning)
        for signal in self._signals:
            for code, text in signal.alarms():
                self.alarm_once(code, text)
        self._keep_regions()
        self.n_volumes += 1
        if self._engine:
            with self._guarded():
                self._emit_all(self._engine.follow_up())
        self._apply_due_markers()

    def mark(self, placed: PlacedMarker) -> None:
        """Give the engine a marker and record it. InputError if the engine refuses it."""
        if placed.position > self.n_volumes:
            self.schedule(placed)
            return
        messages = self._give(placed)
        self.record.markers.append(placed.line())
        with self._guarded():
            self._emit_all(messages)

    def schedule(self, placed: PlacedMarker) -> None:
        """Record a marker whose sender is no longer waiting, so that a refusal is an alarm."""
        self.record.markers.append(placed.line())
        bisect.insort(self._scheduled, placed, key=_POSITION)
        self._apply_due_markers()

    def alarm(self, code: str, text: str) -> None:
        self._transcript.emit(
            {"type": "alarm", "code": code, "text": text, "volume": self.position}
        )

    def alarm_once(self, code: str, text: str, *, per_text: bool = False) -> None:
        """Raise an alarm unless this run has had it, also before a restart."""
        if not self._transcript.has_alarm(code, text if per_text else None):
            self.alarm(code, text)

    def end(self, reason: EndReason) -> None:
        """Close the open blocks and trials, and the record."""
        if self._engine:
            with self._guarded():
                self._emit_all(self._engine.finish())
        if state := self._state():
            with contextlib.suppress(OSError):  # A full disk has had its alarm.
                replace_file(self.record.path / STATE, json.dumps(state).encode())
        self._transcript.end(reason)

    def attempt(self) -> RunAttempt | None:
        """What the run has come to, if it is part of a study."""
        if not (self._study and (place := self.manifest.study)):
            return None
        path, total = self.record.path, self._study.total
        return RunAttempt(path, self.manifest, place, self.position, total, self._state())

    def _state(self) -> dict[str, object] | None:
        place = self.manifest.study
        if not (place and place.role == "feedback" and self._engine):
            return None
        return dict(self._engine.gauge_state() or {})

    def _new_engine(self, setup: Setup) -> Engine | None:
        try:
            if self.manifest.tr_s is None:
                raise InputError(_NO_TR)
            return setup.engine(self.manifest.tr_s, self.manifest.yoked_index)
        except InputError as error:
            self._refuse(error)
        except Exception as error:
            self.refusal = self._report(error)
        return None

    def _decide(self, volume: Volume | None) -> DecisionMessage:
        if self._engine is None:
            return self._blank(self.refusal)
        try:
            self.refusal = None
            return self._engine.step(volume)
        except InputError as error:
            self._refuse(error)
        except Exception as error:
            self.refusal = self._report(error)
        with self._guarded():
            decision = self._engine.step(None)
            if decision["volume"] == self.n_volumes:
                decision["reason"] = self.refusal
                return decision
        # An engine that has lost count would put every later decision on the wrong volume.
        self._engine = None
        return self._blank(self.refusal)

    def _keep_regions(self) -> None:
        """Once, after a decision has gone. A disk that fails is reported by the log."""
        if self._has_kept_regions or not (self._engine and (reference := self._engine.reference)):
            return
        self._has_kept_regions = True
        weights = {name: image for s in self._signals for name, image in s.regions().items()}
        with contextlib.suppress(OSError):
            if weights and not (self.record.path / REGIONS).exists():
                write_regions(self.record.path, PlacedRegions(reference, weights))

    def _look_for_copy(self, volume: Volume | None, decision: DecisionMessage) -> None:
        """Noise makes any two scans differ, so only an image that hardly changed is compared."""
        last, self._last_volume = self._last_volume, volume
        dvars = decision["dvars"]
        still = dvars is not None and dvars < _STILL_PERCENT
        if still and volume and last and np.array_equal(volume.data, last.data, equal_nan=True):
            self.alarm_once("repeated_image", _FROZEN)

    def _blank(self, reason: str | None) -> DecisionMessage:
        """The decision on a volume that no engine could look at."""
        tr_s = self.manifest.tr_s
        time_s = None if tr_s is None else self.n_volumes * tr_s - self._delay_s
        known = {"type": "decision", "volume": self.n_volumes, "time": time_s, "status": "missing"}
        return filled(DecisionMessage, known) | {"reason": reason}

    def _apply_due_markers(self) -> None:
        while self._scheduled and self._scheduled[0].position <= self.n_volumes:
            placed = self._scheduled.pop(0)
            with self._guarded():
                try:
                    self._emit_all(self._give(placed))
                except InputError as error:
                    text = f"A {placed.marker.kind} marker was refused. {error}"
                    self.alarm_once("marker_refused", text, per_text=True)

    def _give(self, placed: PlacedMarker) -> Sequence[Message]:
        messages = self._engine.mark(placed.marker) if self._engine else []
        if placed.marker.kind in ("pause", "resume"):
            self.paused = placed.marker.kind == "pause"
        elif warning := self._warnings.about_marker(placed.marker):
            self.alarm_once(*warning)
        return messages

    def _emit_all(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self._emit(message)

    def _emit(self, message: Message) -> None:
        published = self._study.published(message) if self._study else message
        self._transcript.emit(published)
        with self._guarded():
            for warning in self._feedback_alarms.about(published):
                self.alarm_once(*warning)

    def _refuse(self, error: InputError) -> None:
        self.refusal = str(error)
        self.alarm_once("mismatch", self.refusal)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._report(error)

    def _report(self, error: Exception) -> str:
        text = internal_error_text(error)
        if not self._transcript.has_alarm("internal_error", text):
            self.alarm("internal_error", text)
            _log.error("Internal error at volume %d", self.n_volumes, exc_info=error)
        return text


def internal_error_text(error: Exception) -> str:
    """Only the kind of error is published, since its text could quote a personal file name."""
    return f"rtdecode met an internal error ({type(error).__name__}); its terminal has the details."


def _true_decisions(record: RecordWriter) -> Iterator[dict[str, Any]]:
    withheld = {entry["seq"]: entry for entry in record.withheld}
    for message in record.log:
        if message["type"] == "decision":
            yield {**message, **withheld.get(message["seq"], {})}


def _run_start(setup: Setup, tr_s: float | None) -> RunStartMessage:
    events = [
        EventFields(onset=e.onset_s, duration=e.duration_s, label=e.label) for e in setup.events
    ]
    return filled(RunStartMessage, {"type": "run_start", **setup.describe(tr_s), "events": events})
