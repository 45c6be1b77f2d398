"""The page on a whole study."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from offline.analyses.reactivation.group import GroupResult
from offline.analyses.study import outcomes
from offline.analyses.study.behaviour import Behaviour, read_behaviour
from offline.analyses.study.groups import CORRELATED, FEWEST_TO_POOL, Finding, StudyAnalysis, reader
from offline.analyses.study.outcomes import Outcome, ParticipantOutcomes
from offline.analyses.study.runs import read_study
from offline.analyses.study.statistics import FEWEST_FOR_A_CORRELATION
from offline.reports.page import PageSection, Picture, Table, Verdict, plot_style, write_page
from offline.reports.study import plots, words
from offline.reports.study.checklist import checklist
from offline.reports.study.methods import describe_methods
from offline.reports.study.tables import write_tables
from offline.reports.study.words import GROUP_NAMES, interval, number, p_value, plural
from protocols.errors import InputError

_Items = list[str | Table | Picture]
_Findings = dict[str, list[Finding]]
_BARS = "Bars are 95 % confidence intervals over participants."


def write_study_report(
    path: Path, study: Path, unblind: bool = False, behaviour_path: Path | None = None
) -> Path:
    """Write the page, and its tables to the folder that is returned.

    A blinded study is pooled unless `unblind`, and nothing is said of any one participant's signal.
    """
    folder = path.with_name(f"{path.stem}-tables")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"The tables go to {folder}, but that is a file. Choose another --out.")
    analysis = StudyAnalysis(read_study(study), unblind)
    if behaviour_path and analysis.is_masked:
        raise InputError(
            f"{study} is blinded, and behaviour is analysed by group. Add --unblind, or leave out "
            "--behaviour."
        )
    names = [member.name for member in analysis.participants]
    behaviour = read_behaviour(behaviour_path, names) if behaviour_path else None
    findings, methods = _findings(analysis, behaviour), describe_methods(analysis)
    with plot_style(), warnings.catch_warnings():
        # The tables carry the names that matplotlib's font cannot draw.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        sections = [
            PageSection("Learning", _learning(analysis)),
            PageSection("Regulation and transfer", _regulation(analysis, findings)),
            PageSection("Groups compared", _compared(analysis, findings)),
            PageSection("Motion", _motion(analysis, findings)),
            PageSection(
                "Behaviour", _behaviour(analysis, behaviour, findings) if behaviour else []
            ),
            PageSection("Participants", _participants(analysis)),
            PageSection("Methods", [str(methods)]),
            checklist(analysis, methods, behaviour),
        ]
        title = f"Report on the study {analysis.records.runs[0].place.plan}"
        shown = [section for section in sections if section.items]
        write_page(path, title, shown, _verdict(analysis, findings), _headline(analysis))
    write_tables(folder, analysis, findings, behaviour)
    return folder


def _findings(analysis: StudyAnalysis, behaviour: Behaviour | None) -> _Findings:
    """By table. A masked page leaves out the values that differ in a sham."""
    balance = (outcomes.BASELINE,) if analysis.is_masked else outcomes.OF_BALANCE
    trained = () if analysis.is_masked else (outcomes.TRAINED,)
    return {
        "regulation": analysis.within_groups(outcomes.OF_REGULATION),
        "regulation_compared": analysis.comparisons,
        "balance": analysis.within_groups(balance + trained),
        "balance_compared": analysis.between_groups(balance),
        "motion": analysis.within_groups(outcomes.OF_MOTION),
        "motion_compared": analysis.between_groups(outcomes.OF_MOTION),
        "behaviour": analysis.correlations(behaviour) if behaviour else [],
        "behaviour_compared": analysis.behaviour_between_groups(behaviour) if behaviour else [],
    }


def _verdict(analysis: StudyAnalysis, findings: _Findings) -> Verdict:
    if analysis.is_masked:
        return Verdict(
            "doubtful",
            "This study is blinded, so all participants are pooled, and a mean needs "
            f"{FEWEST_TO_POOL} of them. --unblind compares the groups.",
        )
    compared = [f for f in analysis.comparisons if f.p_holm is not None and "true" in f.groups]
    if not compared:
        return Verdict(
            "doubtful",
            "True feedback cannot be compared with a control: that needs a control group, and two "
            "participants in each group. A change over time may come from practice alone.",
        )
    said, is_good = [], True
    for pair in dict.fromkeys(finding.groups for finding in compared):
        differing = [f for f in compared if f.groups == pair and f.is_significant]
        higher = [f for f in differing if (f.effect.value or 0) > 0]
        is_good &= bool(differing) and higher == differing
        other, n_tests = GROUP_NAMES[pair[1]], sum(f.groups == pair for f in compared)
        for verb, own in (("above", higher), ("below", [f for f in differing if f not in higher])):
            if own:
                said.append(
                    f"The true feedback group was {verb} the {other} group on {len(own)} of "
                    f"{plural(n_tests, 'measure')}."
                )
        if not differing:
            said.append(f"No difference was found between true feedback and the {other} group.")
    unlike = {
        "before training": [
            f for f in findings["balance_compared"] if f.title == outcomes.BASELINE.title
        ],
        "in head motion": findings["motion_compared"],
    }
    for what, own in unlike.items():
        if any(finding.is_significant for finding in own):
            said.append(f"Note that the groups differed {what}.")
            is_good = False
    return Verdict("good" if is_good else "doubtful", " ".join(said))


def _headline(analysis: StudyAnalysis) -> list[tuple[str, str]]:
    sizes = [(GROUP_NAMES[g].capitalize(), f"n = {len(own)}") for g, own in analysis.groups.items()]
    records = analysis.records
    return [
        *sizes,
        ("Runs analysed", str(len(records.runs))),
        ("Scans left out", str(len(records.left_out))),
    ]


def _learning(analysis: StudyAnalysis) -> _Items:
    text = words.regulation_defined(
        analysis.records.runs[0].protocol.feedback, analysis.has_neutral
    )
    if "control" in analysis.groups:
        text += (
            " The control group is measured in the target region too, not in the one it was shown."
        )
    if not analysis.has_neutral:
        text += " Some runs have no rest to compare with, so its level is not tested against 0."
    if not _present(analysis, [outcomes.REGULATION, outcomes.BASELINE]):
        return [text, "Too few participants have values for a curve."]
    thin = "" if analysis.is_masked else " Thin lines are participants."
    caption = f"Within visits: each run's mean. Shaded runs had no feedback.{thin} {_BARS}"
    items: _Items = [text, Picture(plots.plot_runs(analysis), caption)]
    if len(analysis.visits) > 1:
        caption = f"Between visits: the mean of each visit's feedback runs. {_BARS}"
        items.append(Picture(plots.plot_visits(analysis), caption))
    return items


def _regulation(analysis: StudyAnalysis, findings: _Findings) -> _Items:
    items: _Items = []
    shown = _present(analysis, [outcomes.REGULATION, outcomes.LEARNING, outcomes.GAIN])
    if shown and not analysis.is_masked:
        caption = f"Each participant, and each group's mean. {_BARS}"
        items.append(Picture(plots.plot_outcomes(analysis, shown), caption))
    text = (
        "Each mean is tested against 0, and * marks an adjusted p below 0.05. The baseline is from "
        "runs without feedback before training, and transfer from the last visit with such runs."
    )
    items += _tests(text, findings["regulation"], "Mean")
    return items + _tests("Where they began, and what they saw:", findings["balance"], "Mean")


def _compared(analysis: StudyAnalysis, findings: _Findings) -> _Items:
    text = (
        "Welch's t-tests, with one value for each participant. Only these show an effect of the "
        "feedback itself. Finding no difference does not show that there is none: see the interval."
    )
    balance = "The groups should be alike before training, and ideally in what they were shown."
    return [
        *_tests(text, analysis.comparisons, "Difference"),
        *_tests(balance, findings["balance_compared"], "Difference"),
    ]


def _motion(analysis: StudyAnalysis, findings: _Findings) -> _Items:
    if not _present(analysis, outcomes.OF_MOTION[:1]):
        is_measured = any(run.fd_mm for run in analysis.records.runs)
        return [] if is_measured else ["Motion was not measured, since its correction was off."]
    caption = f"Framewise displacement, by the condition in which a volume was acquired. {_BARS}"
    text = "Motion that follows the task or the signal can pass for regulation."
    return [
        Picture(plots.plot_motion(analysis), caption),
        *_tests(text, findings["motion"], "Mean"),
        *_tests("The groups compared:", findings["motion_compared"], "Difference"),
    ]


def _behaviour(analysis: StudyAnalysis, behaviour: Behaviour, findings: _Findings) -> _Items:
    items: _Items = []
    if shown := _present(analysis, CORRELATED):
        figure = plots.plot_behaviour(analysis, behaviour, shown)
        items.append(Picture(figure, "Each participant's scores against their regulation."))
    rows = [
        _unbroken(
            f.title,
            " minus ".join(f.groups),
            str(f.effect.n[0]),
            number(f.effect.value),
            interval(f.effect),
            *_p(f),
        )
        for f in findings["behaviour"]
    ]
    items.append(
        "Pearson's correlations are within groups, since a difference between groups would pass "
        f"for one. Each needs {FEWEST_FOR_A_CORRELATION} participants whose values differ."
    )
    if rows:
        items.append(Table(("Measure", "Group", "n", "r", "95 % CI", "p", "Adjusted p"), rows))
    items += _tests("The groups' scores compared:", findings["behaviour_compared"], "Difference")
    return items + (_reactivation(behaviour.reactivation) if behaviour.reactivation else [])


def _reactivation(found: GroupResult) -> _Items:
    named = {"Task": found.task, "Control task": found.control, "Difference": found.difference}
    rows = [(name, number(one.r), p_value(one.p_value)) for name, one in named.items() if one]
    return [
        "As in Schrouff et al. (2012): behaviour against the change in Pr, the share of rest scans "
        f"with a reactivation, over all {found.n_participants} complete rows of the table. The "
        f"p-values are one-sided, from {found.n_permutations} shuffles, and not adjusted.",
        Table(("Change in Pr", "r", "p"), rows),
    ]


def _participants(analysis: StudyAnalysis) -> _Items:
    header = ["Participant", "Runs", "Displacement (mm)"]
    rows = [
        [member.name, len(member.runs), number(member.values[outcomes.OF_MOTION[0]])]
        for member in analysis.participants
    ]
    items: _Items = [Table(header, rows)]
    if not analysis.is_masked:
        header += ["Group", "Target", "Regulation", "95 % CI", "Regulated"]
        for row, member in zip(rows, analysis.participants, strict=True):
            row += [GROUP_NAMES[member.group], member.target or "-", number(member.success.value)]
            row += [interval(member.success), _has_regulated(analysis, member)]
        counts = (
            f"{sum(_has_regulated(analysis, member) == 'yes' for member in members)} of "
            f"{len(members)} ({GROUP_NAMES[group]})"
            for group, members in analysis.groups.items()
        )
        text = (
            "A participant regulated if the interval over their own feedback runs lies above 0. "
            f"That holds for {words.listed(counts)}."
        )
        items = [text, *items] if analysis.has_neutral else items
    if left_out := analysis.records.left_out:
        cells = [
            (a.place.participant, a.place.visit, a.place.run, a.path.name, why)
            for a, why in left_out
        ]
        items += [
            "These scans do not count:",
            Table(("Participant", "Visit", "Run", "Record", "Why"), cells),
        ]
    return items


def _has_regulated(analysis: StudyAnalysis, member: ParticipantOutcomes) -> str:
    low = member.success.low
    return "-" if low is None or not analysis.has_neutral else "yes" if low > 0 else "no"


def _present(analysis: StudyAnalysis, asked: Sequence[Outcome]) -> list[Outcome]:
    return [o for o in asked if any(analysis.values(group, reader(o)) for group in analysis.groups)]


def _tests(text: str, findings: Sequence[Finding], value: str) -> _Items:
    rows = [
        _unbroken(
            finding.title if index == 0 or findings[index - 1].title != finding.title else "",
            " minus ".join(finding.groups),
            ", ".join(map(str, effect.n)),
            number(effect.value),
            interval(effect),
            "-" if effect.size is None else f"{effect.size:.2f}",
            *_p(finding),
        )
        for index, finding in enumerate(findings)
        for effect in [finding.effect]
    ]
    header = ("Measure", "Group", "n", value, "95 % CI", "Hedges' g", "p", "Adjusted p")
    return [text, Table(header, rows)] if rows else []


def _unbroken(title: str, *cells: str) -> list[str]:
    """A row in which only the title may wrap."""
    return [title, *(cell.replace(" ", "\N{NO-BREAK SPACE}") for cell in cells)]


def _p(finding: Finding) -> tuple[str, str]:
    return p_value(finding.effect.p), p_value(finding.p_holm) + " *" * finding.is_significant
