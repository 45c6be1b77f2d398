"""Where one participant's visit stands. All of it is read back from the records on a restart."""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from protocols.errors import InputError
from protocols.plans.plan import checked_name
from protocols.settings import Protocol
from protocols.text.reading import closest, quoted
from rtdecode.record import layout
from rtdecode.record.place import StudyPlace
from rtdecode.record.reader import Record
from rtdecode.record.writer import replace_file
from rtdecode.study.allocation import Arm, open_allocation
from rtdecode.study.attempts import RunAttempt, counted, read_attempts
from rtdecode.study.schedule import ScheduledRun, StudyPlan

_CHOICE = ".next.json"
# Runs that differ in one of these have signals that one scale cannot follow.
_SAME_SIGNAL = ("signal", "timing", "region", "target", "versus")


class OtherScan(NamedTuple):
    """A scan that another participant's or day's folder holds. It may still be going on."""

    visit: tuple[str, ...]
    is_over: bool


class Visit:
    """Nothing is written, and no place in the allocation is used up, before `begin`."""

    def __init__(self, plan: StudyPlan, study: Path, participant: str, name: str | None) -> None:
        self.plan, self.participant = plan, _checked_participant(participant)
        self.name = _visit_named(plan, name)
        self._study = study.absolute()
        self.folder = self._study / participant / self.name
        self.model = self.folder.with_name("model.rtd")
        self._allocation = allocation = open_allocation(study, plan.settings.allocation)
        first = next(iter(plan.visits))
        if participant not in allocation.participants and self.name != first:
            known = ", ".join(allocation.participants) or "nobody yet"
            raise InputError(
                f"--participant {participant} has had no visit in {study}, which has {known}. "
                f"Check the name and --out, or begin with --visit {first}."
            )
        self._entry = allocation.enrol(participant)
        *self.runs, self.extra = plan.runs(self.name, participant, self._entry.number)
        self._others: dict[str, list[RunAttempt]] = {}
        if not self._entry.group and any(run.has_signal for run in self.runs):
            can_yoke = "yoked" in allocation.groups
            donors = [name for name in self._true_group() if can_yoke and self._runs_of(name)]
            allocation.allocate(participant, donors)
        self.attempts = {a.path.resolve(): a for a in read_attempts(self.folder.parent)}
        self._choice: list[str | None] = []
        with contextlib.suppress(OSError, ValueError, TypeError):
            self._choice = list(json.loads((self.folder / _CHOICE).read_bytes()))

    @property
    def arm(self) -> Arm:
        """The secret."""
        return self._entry.group or "true", self._entry.target

    @property
    def protocol(self) -> Protocol:
        """The settings that hold for the whole visit."""
        return self.plan.protocol_for(self.extra, self.arm)

    @property
    def kept_model(self) -> Path | None:
        """A copy of the model that the participant had last."""
        return self.model if self.model.exists() else None

    @property
    def total(self) -> float:
        """The reward so far. What was earned in an aborted run is kept."""
        return round(sum(a.total - a.place.total_before for a in self.attempts.values()), 6)

    @property
    def todays(self) -> list[RunAttempt]:
        """The attempts of this visit, oldest first."""
        return [a for a in self.attempts.values() if a.place.visit == self.name]

    def begin(self) -> None:
        self._allocation.save(self._study)

    def note(self, attempt: RunAttempt) -> None:
        """A run has ended, perhaps for the second time."""
        self.attempts[attempt.path.resolve()] = attempt

    def run_named(self, name: str) -> ScheduledRun:
        runs = {run.name: run for run in (*self.runs, self.extra)}
        if name not in runs:
            raise InputError(f"This visit has no run {quoted(name)}. Use: {', '.join(runs)}.")
        return runs[name]

    def choose(self, name: str) -> None:
        """Make that run the next, whether or not it has been done."""
        self._choice = [self._last_record(), self.run_named(name).name]
        with contextlib.suppress(OSError):
            replace_file(self.folder / _CHOICE, json.dumps(self._choice).encode())

    def upcoming(self) -> ScheduledRun:
        """The chosen run, an aborted one again, or the next that is not done."""
        for run in (*self.runs, self.extra):
            if self._choice == [self._last_record(), run.name]:
                return run
        names = [run.name for run in self.runs]
        tried = [a for a in self.todays if a.place.run in names]
        done = {a.place.run for a in tried if a.is_complete}
        last = names.index(tried[-1].place.run) if tried else 0
        if tried and not tried[-1].is_complete:
            return self.runs[last]
        return next((run for run in self.runs[last:] if run.name not in done), self.extra)

    def place(self, run: ScheduledRun, protocol: Protocol, needed_s: float) -> StudyPlace:
        """The place of the next attempt at that run."""
        settings, gives = self.plan.settings, run.role == "feedback"
        return StudyPlace(
            plan=settings.name,
            participant=self.participant,
            visit=self.name,
            visit_number=list(self.plan.visits).index(self.name) + 1,
            run=run.name,
            run_number=run.number,
            feedback_number=self.plan.feedback_number(self.name, run.name),
            role=run.role,
            attempt=1 + sum(a.place.run == run.name for a in self.todays),
            needed_s=needed_s,
            group=self._entry.group,
            target=self._entry.target,
            blind=settings.allocation.is_blind and run.role != "localizer",
            reward=settings.reward.per_block if settings.reward and gives else None,
            total_before=self.total,
            carried=self._carried(run, protocol) if gives else None,
        )

    def donor_runs(self, run: ScheduledRun) -> Iterator[Path]:
        """Records to yoke that run to, the best first: a donor may lag behind, or drop out."""
        names = sorted(self._true_group(), key=lambda name: name != self._entry.donor)
        for wanted in (True, False):
            for name in names:
                for attempt in reversed(self._runs_of(name)):
                    if wanted == (
                        (attempt.place.visit, attempt.place.run) == (self.name, run.name)
                    ):
                        yield attempt.path

    def scans_elsewhere(self, within_s: float) -> dict[str | None, OtherScan]:
        """The series that other visits of the study have lately recorded."""
        scans = {}
        for log in self._study.glob(f"*/*/run-*/{layout.LOG}"):
            with contextlib.suppress(InputError, OSError):
                if log.parents[1] != self.folder and time.time() - log.stat().st_mtime < within_s:
                    record, visit = Record(log.parent), log.parents[1].relative_to(self._study)
                    scans[record.manifest.series] = OtherScan(visit.parts, _is_over(record))
        return scans

    def _carried(self, run: ScheduledRun, protocol: Protocol) -> dict[str, Any] | None:
        """A repeat begins where the attempt that it replaces began."""
        ours = protocol.feedback.model_dump(mode="json")
        for attempt in reversed(self.attempts.values()):
            place, theirs = attempt.place, attempt.manifest.protocol["feedback"]
            is_other = (place.visit, place.run) != (self.name, run.name)
            is_alike = all(ours[key] == theirs.get(key) for key in _SAME_SIGNAL)
            if attempt.state and attempt.is_complete and is_other and is_alike:
                return attempt.state
        return None

    def _last_record(self) -> str | None:
        return self.todays[-1].path.name if self.todays else None

    def _true_group(self) -> list[str]:
        return [name for name, e in self._allocation.participants.items() if e.group == "true"]

    def _runs_of(self, participant: str) -> list[RunAttempt]:
        if participant not in self._others:
            attempts = counted(read_attempts(self._study / participant))
            self._others[participant] = [a for a in attempts if a.place.role == "feedback"]
        return self._others[participant]


def _is_over(record: Record) -> bool:
    """It ended, got to the end of its task, or had fallen silent before the service stopped."""
    is_silent, end = False, None
    for message in record.messages():
        if message["type"] == "decision":
            is_silent, end = False, None
        elif message["type"] == "alarm":
            is_silent |= message["code"] == "stalled"
        elif message["type"] == "run_end":
            end = message["reason"]
    return is_silent or end == "ended" or (end is not None and _is_done(record.path))


def _is_done(path: Path) -> bool:
    return any(attempt.path == path for attempt in counted(read_attempts(path.parent)))


def _checked_participant(name: str) -> str:
    try:
        return checked_name(name)
    except ValueError as error:
        raise InputError(f"--participant is {quoted(name)}, but {error}, as in sub-01.") from None


def _visit_named(plan: StudyPlan, name: str | None) -> str:
    names = list(plan.visits)
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        guess = name and closest(name, names)
        fix = f"Did you mean {guess}?" if guess else f"Give one of: {', '.join(names)}."
        raise InputError(f"--visit must name a visit of {plan.path}. {fix}")
    return name
