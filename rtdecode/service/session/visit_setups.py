"""The setup of each run of a visit, made before it is needed: the next scan may start at once."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from protocols.errors import InputError
from protocols.settings import Protocol
from protocols.settings.protocol_file import override
from protocols.tables.events import Event
from protocols.wire.control import Reply
from rtdecode.feedback.inputs import fitted
from rtdecode.feedback.sham.donor import load_donors
from rtdecode.record.layout import Manifest
from rtdecode.service.run.setup import Setup
from rtdecode.study.attempts import RunAttempt, counted
from rtdecode.study.schedule import ScheduledRun
from rtdecode.study.visit import Visit

_NO_DONOR = (
    "It cannot be set up with this protocol, which differs from that of earlier participants. "
    "Ask whoever keeps the allocation."
)

Prepare = Callable[[Protocol], Setup]


class VisitSetups:
    """Every arm is prepared, in one order, so that warnings and errors are the same for all."""

    def __init__(self, visit: Visit) -> None:
        self.visit = visit
        self._prepare: Prepare | None = None
        self._plain: dict[str, Setup] = {}
        self._ready: dict[str, Setup] = {}
        self._problems: dict[str, str] = {}
        self._stamps: dict[str, set[object]] = {}
        self._upcoming: Setup | None = None

    def prepare(self, prepare: Prepare) -> None:
        """Read all files again. A mask or a model that is still to come is only a problem."""
        visit, made = self.visit, _Made(prepare)
        idle = made(visit.protocol)
        plain, ready, problems = {}, {}, {}
        stamps = {run.name: _mask_stamps(run) for run in visit.runs}
        for run in (*visit.runs, visit.extra):
            plain[run.name] = replace(idle, events=run.events(idle.run_tr_s()))
            for arm in visit.plan.arms:
                visit.plan.protocol_for(run, arm)
            try:
                ready[run.name] = self._setup(run, plain[run.name].events, made)
            except InputError as error:
                problems[run.name] = str(error)
        self._prepare, self._plain, self._ready, self._problems = prepare, plain, ready, problems
        self._stamps, self._upcoming = stamps, None

    def note(self, attempt: RunAttempt) -> None:
        self.visit.note(attempt)
        self._upcoming = None

    def choose(self, name: str) -> None:
        self.visit.choose(name)
        self._upcoming = None

    def problem(self) -> str | None:
        """Why the next run is not ready."""
        name = self.visit.upcoming().name
        return f"{name} is not ready. {self._problems[name]}" if name in self._problems else None

    def retry(self) -> None:
        """The scan has begun, so a late first volume is better than a run without feedback,
        or with a mask that has since been replaced."""
        run = self.visit.upcoming()
        stamps = _mask_stamps(run)
        is_stale = not stamps <= self._stamps.get(run.name, set())
        if self._prepare and (is_stale or run.name in self._problems):
            self._stamps[run.name], self._upcoming = stamps, None
            try:
                events = self._plain[run.name].events
                self._ready[run.name] = self._setup(run, events, _Made(self._prepare))
                self._problems.pop(run.name, None)
            except InputError as error:
                self._problems[run.name] = str(error)
                self._ready.pop(run.name, None)

    def upcoming(self) -> Setup:
        """The next run's. One that is not ready is recorded as an extra run, with its events."""
        if self._upcoming is None:
            run = self.visit.upcoming()
            setup = self._ready.get(run.name) or self._plain[run.name]
            run = run if run.name in self._ready else self.visit.extra
            place = self.visit.place(run, setup.protocol, run.needed_s(setup.events))
            self._upcoming = replace(setup, study=place)
        return self._upcoming

    def continuing(self, manifest: Manifest) -> Setup | None:
        """The setup with which that record can go on, if there is one."""
        setups = (*self._ready.values(), *self._plain.values())
        placed = (replace(setup, study=manifest.study) for setup in setups)
        return next((setup for setup in placed if setup.reproduces(manifest)), None)

    def describe(self, setup: Setup) -> Reply:
        """The reply to `visit`, while `setup` is in use or comes next. It is blind."""
        visit, plan, scanner = self.visit, self.visit.plan, setup.protocol.scanner
        tr_s, reward, mask = (
            setup.run_tr_s(),
            plan.settings.reward,
            visit.extra.protocol.training.mask,
        )
        counts = {attempt.path for attempt in counted(visit.attempts.values())}
        return {
            "plan": plan.settings.name,
            "participant": visit.participant,
            "visit": visit.name,
            "next": visit.upcoming().name,
            "total": visit.total,
            "reward": reward.model_dump() if reward else None,
            "runs": [
                {"name": run.name, "role": run.role, "problem": self._problems.get(run.name)}
                for run in (*visit.runs, visit.extra)
            ],
            "records": [_record(a, a.path in counts) for a in visit.attempts.values()],
            "display": plan.settings.display.model_dump(mode="json"),
            "events": [[e.onset_s, e.duration_s, e.label] for e in setup.events],
            "dummies_s": scanner.skip_volumes * tr_s
            if tr_s
            else None
            if scanner.skip_volumes
            else 0,
            "training": {
                "protocol": plan.source,
                "mask": str(mask) if mask else None,
                "folder": str(visit.folder),
            },
        }

    def _setup(self, run: ScheduledRun, events: tuple[Event, ...], made: Prepare) -> Setup:
        plan = self.visit.plan
        for arm in plan.arms:
            setup = made(plan.protocol_for(run, arm))
            if run.has_signal and not setup.feedback_inputs.shown:
                raise InputError(self._no_model())
        setup = replace(made(plan.protocol_for(run, self.visit.arm)), events=events)
        if self.visit.arm[0] != "yoked" or run.role != "feedback":
            return setup
        for donor in self.visit.donor_runs(run):
            with contextlib.suppress(InputError):
                return _yoked(setup, donor)
        raise InputError(_NO_DONOR)

    def _no_model(self) -> str:
        trained = list(self.visit.folder.parent.glob("*/model-*.rtd"))
        if not trained:
            return "It needs a model. Train one on the localizer runs, and load it."
        latest = max(trained, key=lambda path: path.stat().st_mtime)
        return (
            f"It needs a model. {latest.parent.name}/{latest.name} was trained for this "
            "participant, but never loaded. Load it with `rtdecode control load-model`, or train "
            "again."
        )


class _Made:
    """Prepares each protocol once, however many runs have it."""

    def __init__(self, prepare: Prepare) -> None:
        self._prepare = prepare
        self._setups: dict[str, Setup] = {}

    def __call__(self, protocol: Protocol) -> Setup:
        key = protocol.model_dump_json()
        if key not in self._setups:
            self._setups[key] = self._prepare(protocol)
        return self._setups[key]


def _mask_stamps(run: ScheduledRun) -> set[object]:
    """Changes when a mask does. One that is out of reach has no stamp, and stays as it was read."""
    protocol, stamps = run.protocol, set[object]()
    feedback, denoising = protocol.feedback, protocol.denoising
    paths = (
        *protocol.regions.values(),
        *feedback.masks,
        *(feedback.control_mask, feedback.weight_map, feedback.reference),
        *(denoising.white_matter, denoising.fluid),
    )
    for path in filter(None, paths if run.has_signal else ()):
        with contextlib.suppress(OSError):
            status = path.stat()
            stamps.add((path, status.st_mtime_ns, status.st_size))
    return stamps


def _yoked(setup: Setup, donor: Path) -> Setup:
    """From the true setup, so that no warning about a mask is given a second time."""
    protocol, inputs = (
        override(setup.protocol, feedback={"yoked_to": [donor]}),
        setup.feedback_inputs,
    )
    settings = fitted(protocol.feedback, setup.classes)
    donors = load_donors(protocol, settings, inputs.signals, setup.classes, setup.run_tr_s())
    return replace(setup, protocol=protocol, feedback_inputs=replace(inputs, donors=donors))


def _record(attempt: RunAttempt, counts: bool) -> dict[str, Any]:
    return {
        **attempt.place.model_dump(include={"visit", "run", "role", "attempt"}),
        "path": str(attempt.path),
        "n_volumes": attempt.n_volumes,
        "complete": attempt.is_complete,
        "counts": counts,
    }
