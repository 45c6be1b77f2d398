"""A plan in words, after all that can be checked without a participant."""

import math

from protocols.errors import warn
from protocols.text.reading import quoted
from rtdecode.study.schedule import ScheduledRun, StudyPlan

_ANYONE = "{participant}"


def outline(plan: StudyPlan) -> list[str]:
    """The design, and the first participant's runs. It reads no allocation."""
    settings, allocation = plan.settings, plan.settings.allocation
    lines = [f"Plan:    {settings.name}", f"Groups:  {', '.join(allocation.groups)}"]
    if allocation.targets:
        lines.append(f"Targets: {', '.join(allocation.targets)}")
    lines.append(f"Display: {settings.display.style}")
    if reward := settings.reward:
        lines.append(f"Reward:  up to {reward.per_block:g} {reward.unit} per block")
    labels: set[str] = set()
    for visit in settings.visits:
        names = visit.names()
        lines += ["", names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"]
        for number in range(1, max(len(run.events) or 1 for run in visit.runs) + 1):
            runs = plan.runs(names[0], _ANYONE, number)[:-1]
            described = [_describe(plan, run, labels) for run in runs]
            lines += described if number == 1 else []
    for label in sorted({*settings.display.cues, *settings.display.images} - labels):
        if labels:
            warn(
                f"[display] has a cue or images for {quoted(label)}, but no event of the plan has "
                f"that label. Its labels are {', '.join(sorted(labels))}."
            )
    return lines


def _describe(plan: StudyPlan, run: ScheduledRun, labels: set[str]) -> str:
    """Its line. The labels of its events are added to `labels`."""
    for arm in plan.arms:
        plan.protocol_for(run, arm)
    tr_s = run.protocol.scanner.tr_s
    if run.table and _ANYONE in str(run.table):
        task = f"each participant's own {run.table.name}"
    elif run.table and not tr_s and run.protocol.events.unit == "scans":
        task = f"{run.table.name}, in scans"
    else:
        events = run.events(tr_s)
        labels.update(event.label for event in events)
        source = f"{len(events)} events in {run.table.name}" if run.table else "no events"
        task = f"scan {math.ceil(run.scan_s(events)):4} s  {source}"
    return f"  {run.name:16} {run.role:10} {task}"
