"""One participant's visit as the plan has it: each run's events and settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from protocols.errors import InputError
from protocols.plans.plan import EXTRA_RUN, Plan, Role
from protocols.plans.plan_file import image_files, load_plan, plan_path, protocol_source
from protocols.settings import Protocol
from protocols.settings.mistakes import explain, validated
from protocols.settings.protocol_file import load_protocol, override
from protocols.tables.events import Event, read_events
from protocols.text.reading import quoted
from rtdecode.signals.regions.rest_check import check_rest
from rtdecode.study.allocation import Arm, arms

# The source and the outputs are opened once, with the plan's own protocol.
_FOR_THE_VISIT = ("scanner", "outputs")


@dataclass(frozen=True)
class ScheduledRun:
    """`number` is None for a run outside the plan."""

    name: str
    number: int | None
    role: Role
    protocol: Protocol
    table: Path | None = None
    duration_s: float | None = None

    @property
    def has_signal(self) -> bool:
        return self.role in ("feedback", "transfer")

    def events(self, tr_s: float | None) -> tuple[Event, ...]:
        settings, target = self.protocol.events, self.protocol.training.target
        events = read_events(self.table, settings, tr_s=tr_s, target=target) if self.table else ()
        if self.has_signal:
            check_rest(events, self.protocol, self.table)
        return events

    def needed_s(self, events: tuple[Event, ...]) -> float:
        """How long it must last to count. A last rest may be cut short."""
        task = [e for e in events if not self.protocol.feedback.is_rest(e.label)] or events
        return self.duration_s or max((e.onset_s + e.duration_s for e in task), default=0.0)

    def scan_s(self, events: tuple[Event, ...]) -> float:
        """How long to scan for the whole table, and for the last block's result to be shown."""
        if self.duration_s or not events:
            return self.needed_s(events)
        feedback = self.protocol.feedback
        shown_s = feedback.show_s if self.role == "feedback" and feedback.timing == "block" else 0
        result_s = self.needed_s(events) + self.protocol.training.delay_s + shown_s
        return max(result_s, *(event.onset_s + event.duration_s for event in events))


class StudyPlan:
    """A plan file with its protocols. `flags` are settings from the command line, by table."""

    def __init__(self, path: Path, flags: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        self.path = plan_path(path)
        self.settings: Plan = load_plan(self.path)
        self.visits = {name: visit for visit in self.settings.visits for name in visit.names()}
        allocation = self.settings.allocation
        self.arms = arms(tuple(dict.fromkeys(allocation.groups)), allocation.targets)
        self.source = protocol_source(self.settings.protocol, self.path)
        names = [run.protocol for visit in self.settings.visits for run in visit.runs]
        self._protocols = {
            name: override(load_protocol(protocol_source(name, self.path)), **(flags or {}))
            for name in dict.fromkeys([self.settings.protocol, *filter(None, names)])
        }
        self.protocol = self._protocols[self.settings.protocol]
        for name, protocol in self._protocols.items():
            self._protocols[name] = self._within_visit(protocol, name)
        for path in self.settings.display.images.values():
            image_files(path)

    def runs(self, visit: str, participant: str, number: int) -> list[ScheduledRun]:
        """The visit of the participant who was enrolled as `number`, and last an extra run."""
        scheduled: list[ScheduledRun] = []
        planned = self.visits[visit]
        for run in planned.runs:
            protocol = _filled(self._protocols[run.protocol or self.settings.protocol], participant)
            first = number - 1 + planned.names().index(visit) * run.repeat
            for turn, name in enumerate(run.names(), first):
                table = run.events[turn % len(run.events)] if run.events else None
                table = table and _with_participant(table, participant)
                scheduled.append(
                    ScheduledRun(
                        name, len(scheduled) + 1, run.role, protocol, table, run.duration_s
                    )
                )
        extra = ScheduledRun(EXTRA_RUN, None, "other", _filled(self.protocol, participant))
        return [*scheduled, extra]

    def feedback_number(self, visit: str, run: str) -> int | None:
        """A run's place among all the feedback runs of the plan, from 1."""
        planned = [
            (name, each)
            for name, settings in self.visits.items()
            for runs in settings.runs
            for each in runs.names()
            if runs.role == "feedback"
        ]
        return planned.index((visit, run)) + 1 if (visit, run) in planned else None

    def protocol_for(self, run: ScheduledRun, arm: Arm) -> Protocol:
        """The run's settings in that group and with that target, before any yoking."""
        if not run.has_signal:
            return without_feedback(run.protocol)
        feedback, allocation = run.protocol.feedback, self.settings.allocation
        about = f"{self.path}: the protocol of the run {quoted(run.name)}"
        if feedback.signal == "none":
            raise InputError(f'{about} has no feedback. Give the run role = "other".')
        for key in ("yoked_to", "live_map"):
            if getattr(feedback, key, None) and (allocation.is_blind or key == "yoked_to"):
                raise InputError(f"{about} has [feedback] {key}. Leave that to [allocation].")
        group, target = arm
        changes = {"target" if feedback.by_class else "region": target}
        if group == "control":
            changes["region"] = allocation.control_region
        settings = run.protocol.model_dump(exclude_unset=True)
        given = {key: value for key, value in changes.items() if value is not None}
        settings["feedback"] = settings.get("feedback", {}) | given
        try:
            return Protocol.model_validate({"regions": {}} | settings)
        except ValidationError as error:
            raise InputError(f"{about} does not suit [allocation]. {explain(error)}") from None

    def _within_visit(self, protocol: Protocol, name: str | None) -> Protocol:
        settings = protocol.model_dump(exclude_unset=True)
        shared = self.protocol.model_dump(exclude_unset=True)
        for table in _FOR_THE_VISIT:
            if not settings.get(table, {}).items() <= shared.get(table, {}).items():
                raise InputError(
                    f"{self.path}: the protocol {name} changes [{table}], which holds for a whole "
                    "visit. Put it in the protocol that is named at the top of the plan."
                )
        kept = {table: shared[table] for table in _FOR_THE_VISIT if table in shared}
        return validated(settings | kept)


def without_feedback(protocol: Protocol) -> Protocol:
    """For runs that need no masks, since those may be made from them."""
    feedback = {"signal": "none", "rest_labels": protocol.feedback.rest_labels}
    settings = protocol.model_dump(exclude_unset=True)
    return validated(settings | {"feedback": feedback, "regions": {}})


def _with_participant(path: Path, participant: str) -> Path:
    return Path(str(path).replace("{participant}", participant))


def _filled(protocol: Protocol, participant: str) -> Protocol:
    def fill(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: fill(inner) for key, inner in value.items()}
        if isinstance(value, tuple):
            return tuple(map(fill, value))
        return _with_participant(value, participant) if isinstance(value, Path) else value

    return validated(fill(protocol.model_dump(exclude_unset=True)))
