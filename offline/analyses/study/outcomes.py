"""Each participant's runs, reduced to one number for each question."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from offline.analyses.study.runs import REST, MeasuredRun, mean_of
from offline.analyses.study.statistics import Effect, correlation, one_sample, slope

Slot = tuple[int, int]


@dataclass(frozen=True)
class Outcome:
    """`has_null` if 0 is what would be found with no effect."""

    key: str
    title: str
    has_null: bool = True


REGULATION = Outcome("regulation", "Regulation with feedback")
LEARNING = Outcome("learning", "Change per run, over the study")
WITHIN = Outcome("within_visits", "Change per run, within visits")
BETWEEN = Outcome("between_visits", "Change per visit")
BASELINE = Outcome("baseline", "Regulation before training")
TRANSFER = Outcome("transfer", "Regulation in transfer")
GAIN = Outcome("transfer_gain", "Transfer less baseline")
TRAINED = Outcome("trained", "Regulation of the region that was fed back")
SHOWN = Outcome("shown", "Mean value shown, from 0 to 1", has_null=False)
OF_REGULATION = (REGULATION, LEARNING, WITHIN, BETWEEN, TRANSFER, GAIN)
OF_BALANCE = (BASELINE, SHOWN)
OF_MOTION = (
    Outcome("fd_mm", "Mean displacement (mm)", has_null=False),
    Outcome("fd_task_less_rest_mm", "Displacement in task less rest (mm)"),
    Outcome("fd_regulation_r", "Correlation of blocks' displacement and regulation"),
    Outcome("unusable_percent", "Volumes spoiled or lost (%)", has_null=False),
)
OUTCOMES = (*OF_REGULATION, *OF_BALANCE, TRAINED, *OF_MOTION)


@dataclass(frozen=True, eq=False)
class ParticipantOutcomes:
    """`success` tests their regulation over their own feedback runs."""

    name: str
    group: str
    target: str | None
    runs: list[MeasuredRun]
    values: dict[Outcome, float | None]
    success: Effect

    def fd_mm(self, condition: str) -> float | None:
        return mean_of(fd for run in self.runs for fd in run.fd_mm.get(condition, ()))


def participant_outcomes(runs: Sequence[MeasuredRun]) -> list[ParticipantOutcomes]:
    """Runs are numbered by the plan, so one that a participant missed leaves a gap."""
    training = sorted({run.slot for run in runs if run.place.role == "feedback"})
    planned = {run.slot: n for run in runs if (n := run.place.feedback_number)}
    # A plan that changed during the study may have given two runs one number.
    is_numbered = len(set(planned.values())) == len(training)
    numbers = {slot: planned[slot] if is_numbered else n for n, slot in enumerate(training)}
    by_name = defaultdict(list)
    for run in runs:
        by_name[run.place.participant].append(run)
    transfers = {run.slot for run in runs if run.place.role == "transfer"}
    before = {slot for slot in transfers if not training or slot < training[0]}
    after = {slot for slot in transfers - before if slot[0] == max(transfers)[0]}
    has_control = any(run.place.group == "control" for run in runs)
    found = []
    for name, own in by_name.items():
        trained = [run for run in own if run.place.role == "feedback"]
        curve = {run.slot: y for run in own if (y := run.mean("regulation")) is not None}
        baseline, transfer = (mean_of(map(curve.get, sorted(slots))) for slots in (before, after))
        success = one_sample([curve[slot] for slot in training if slot in curve])
        values = {
            REGULATION: success.value,
            **_slopes(curve, numbers),
            BASELINE: baseline,
            TRANSFER: transfer,
            GAIN: _less(transfer, baseline),
            TRAINED: mean_of(run.mean("trained") for run in trained) if has_control else None,
            SHOWN: mean_of(run.mean("shown") for run in trained),
            **dict(zip(OF_MOTION, _motion(own), strict=True)),
        }
        place = own[-1].place
        group = place.group or "true"
        found.append(ParticipantOutcomes(name, group, place.target, own, values, success))
    return found


def _slopes(curve: dict[Slot, float], numbers: dict[Slot, int]) -> dict[Outcome, float | None]:
    visits: dict[int, list[tuple[float, float]]] = {visit: [] for visit, _ in numbers}
    for slot, number in numbers.items():
        if slot in curve:
            visits[slot[0]].append((number, curve[slot]))
    means = {visit: mean_of(y for _, y in points) for visit, points in visits.items()}
    return {
        LEARNING: slope([[point for points in visits.values() for point in points]]),
        WITHIN: slope(list(visits.values())),
        BETWEEN: slope([[(x, y) for x, y in means.items() if y is not None]]),
    }


def _motion(runs: list[MeasuredRun]) -> tuple[float | None, ...]:
    rest = [fd for run in runs for fd in run.fd_mm.get(REST, ())]
    task = [fd for run in runs for name, own in run.fd_mm.items() if name != REST for fd in own]
    pairs = [
        (block.fd_mm, block.regulation)
        for run in runs
        for block in run.blocks
        if block.fd_mm is not None and block.regulation is not None
    ]
    return (
        mean_of(rest + task),
        _less(mean_of(task), mean_of(rest)),
        correlation(pairs).value,
        100 * sum(run.n_unusable for run in runs) / sum(run.attempt.n_volumes for run in runs),
    )


def _less(first: float | None, second: float | None) -> float | None:
    return None if first is None or second is None else first - second
