"""The report on one recorded run."""

import statistics
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from offline.data.recorded import RecordedLog, read_log
from offline.reports import run_plots
from offline.reports.page import PageSection, Picture, Table, Verdict, plot_style, write_page
from offline.reports.run_images import AlignedRun
from offline.reports.run_signals import region_items, signal_items, task_results
from offline.reports.run_strength import strength_items
from protocols.errors import InputError
from protocols.text.showing import ranges
from protocols.wire.messages import EventFields
from protocols.wire.quantities import besides_classes, declared
from rtdecode.console.figures import RunFigures
from rtdecode.console.slices import Slicer
from rtdecode.console.snr import WINDOW_VOLUMES, TemporalSnr
from rtdecode.model import Model
from rtdecode.record.reader import Record
from rtdecode.signals.blocks import TOLERANCE_S
from rtdecode.volumes.volume import Volume

_BAD_SHARE = 0.2  # Of volumes that could not be decoded.
_MAX_ROWS = 500
_OUTCOMES = {"right": "✓ right", "wrong": "✗ wrong", "withheld": "withheld", None: "not scored"}
_UNBLINDED = "Unblinded"
_ENDINGS = {
    "ended": "The scan ended",
    "operator": "The operator ended it",
    "stopped": "The service was stopped",
    "interrupted": "The service was restarted with other settings",
}


@dataclass
class _RunPictures:
    """What the saved volumes show: the temporal SNR at each one, and the last with a signal."""

    snr: list[float | None] = field(default_factory=list)
    last: Volume | None = None
    aligned: list[Picture] = field(default_factory=list)


def write_run_report(
    path: Path, record_path: Path, unblind: bool = False, model: Model | None = None
) -> None:
    """Without `unblind`, nothing on the page depends on whether the run was sham."""
    record = Record(record_path)
    log = read_log(record)
    if not log.decisions:
        raise InputError(f"{record_path} holds no decisions, so there is nothing to report.")
    if model and model.checksum != record.manifest.model_checksum:
        raise InputError(f"{record_path} was not decoded with this model. Leave out --model.")
    aligned = AlignedRun(log.decisions, model.reference if model else None)
    images = _measure(record, len(log.decisions), aligned)
    with plot_style(), warnings.catch_warnings():
        # The tables carry the labels that matplotlib's font cannot draw.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        images.aligned = aligned.pictures()
        sections = [
            _alarms(log),
            PageSection("Decoding", _decoding(log)),
            PageSection("Strength", strength_items(log)),
            PageSection("Signals", _signals(record, log)),
            PageSection("Regions", region_items(record)),
            PageSection("Feedback", _feedback(record, log)),
            PageSection(_UNBLINDED, _truth(record) if unblind else []),
            _quality(log, images),
            _timing(record, log),
            _facts(record, log),
        ]
        shown = [section for section in sections if section.items]
        title = f"Report on {record.manifest.name}"
        if place := record.manifest.study:
            title += f": {place.participant}, {place.visit}, {place.run}"
        verdict = _verdict(record, log)
        if unblind and record.manifest.is_sham:
            whose = (
                "This was a sham run: the results and feedback are the donor's. "
                f"The participant's own are under “{_UNBLINDED}”."
            )
            verdict = Verdict(verdict.level, f"{whose} {verdict.text}")
        write_page(path, title, shown, verdict, _headline(log.figures, images))


def _measure(record: Record, n_volumes: int, aligned: AlignedRun) -> _RunPictures:
    images, snr = _RunPictures(), None
    for number in range(n_volumes if record.manifest.has_volumes else 0):
        if (volume := record.volume(number)) and (volume.data > 0).any():
            snr = snr or TemporalSnr(volume.data)
            snr.add(number, volume.data)
            aligned.add(number, volume)
            images.last = volume
        images.snr.append(snr.value() if snr else None)
    return images


def _verdict(record: Record, log: RecordedLog) -> Verdict:
    figures, n_volumes = log.figures, len(log.decisions)
    n_missing, n_spoiled = figures.statuses["missing"], figures.statuses["motion"]
    place, early = record.manifest.study, _early_stop(record, log)
    is_void = bool(
        place and place.run_number and not place.is_complete(n_volumes, record.manifest.tr_s)
    )
    doubts = {
        "This run is incomplete, and does not count in the study.": is_void,
        **dict.fromkeys(filter(None, [early or _blocks_out_of_reach(record, log)]), True),
        f"{n_missing} of {n_volumes} volumes went missing.": n_missing,
        f"Motion spoiled {n_spoiled} of {n_volumes} volumes.": n_spoiled,
        f"{figures.n_late} of {n_volumes} decisions came late.": figures.n_late,
        "Confidence was well below the localizer's.": figures.confidence_is_low,
        "The service raised alarms.": _has_troubling_alarm(log, is_cut_short=bool(early)),
        "The record has no end: the run is going on, or was cut off.": log.end is None,
    }
    if found := [text for text, holds in doubts.items() if holds]:
        bad = is_void or n_missing + n_spoiled > _BAD_SHARE * n_volumes
        return Verdict("bad" if bad else "doubtful", " ".join(found))
    return Verdict("good", f"None of the {n_volumes} volumes was missing, spoiled or late.")


def _planned_task(record: Record, log: RecordedLog) -> list[EventFields]:
    settings = record.protocol().feedback
    return [event for event in log.start["events"] or () if not settings.is_rest(event["label"])]


def _early_stop(record: Record, log: RecordedLog) -> str | None:
    """As in a study, a run may lack its last rest and one more volume."""
    ends_s = [event["onset"] + event["duration"] for event in _planned_task(record, log)]
    place, tr_s = record.manifest.study, record.manifest.tr_s
    needed_s = place.needed_s if place else max(ends_s, default=0.0)
    if not tr_s or (len(log.decisions) + 1) * tr_s >= needed_s:
        return None
    stop = "The run stopped" if log.end else "The record stops"
    return f"{stop} at {len(log.decisions) * tr_s:g} s, before its task's end at {needed_s:g} s."


def _blocks_out_of_reach(record: Record, log: RecordedLog) -> str | None:
    """Told by the times alone, since a sham run's results are the donor's."""
    tr_s, last_s = record.manifest.tr_s, log.decisions[-1]["time"]
    if not (tr_s and log.end and declared(log.start)) or last_s is None:
        return None
    delay_s = log.decisions[-1]["volume"] * tr_s - last_s
    onsets_s = [e["onset"] for e in _planned_task(record, log) if e["onset"] > last_s + TOLERANCE_S]
    if not onsets_s:
        return None
    which = "The block at" if len(onsets_s) == 1 else f"The {len(onsets_s)} blocks from"
    return (
        f"{which} {min(onsets_s):g} s got no result: the scan stopped before the decisions' "
        f"delay of {delay_s:g} s had passed."
    )


def _has_troubling_alarm(log: RecordedLog, is_cut_short: bool) -> bool:
    """Every scan into a folder ends in `stalled`. That matters only if planned blocks were left."""
    n_volumes = len(log.decisions)
    return any(
        is_cut_short or (alarm["code"], alarm["volume"]) != ("stalled", n_volumes)
        for alarm in log.alarms
    )


def _scores(figures: RunFigures) -> list[tuple[str, str]]:
    scores = [
        (f"{kind.title()}s{'' if score.is_withheld else ' right'}", str(score))
        for kind, score in figures.scores.by_kind().items()
    ]
    if figures.scores.n_decided:
        both = (figures.scores.mean_confidence, figures.localizer_confidence)
        text = " / ".join("-" if mean is None else f"{mean:.0%}" for mean in both)
        scores.append(("Confidence: run / localizer", text))
    return scores


def _headline(figures: RunFigures, images: _RunPictures) -> list[tuple[str, str]]:
    headline = _scores(figures)
    if figures.fd_mm.count:
        headline.append(("Mean displacement", f"{figures.fd_mm.mean:.2f} mm"))
    if snr := [value for value in images.snr if value is not None]:
        headline.append(("Temporal SNR", f"{statistics.median(snr):.0f}"))
    return headline


def _alarms(log: RecordedLog) -> PageSection:
    rows = [(alarm["volume"], alarm["code"], alarm["text"]) for alarm in log.alarms]
    return PageSection("Alarms", _table(("Volume", "Code", "What happened"), rows))


def _decoding(log: RecordedLog) -> list[str | Table | Picture]:
    figures = log.figures
    if not figures.classes:
        said = "No model was loaded, so nothing was classified."
        return [] if besides_classes(log.start) else [said]
    caption = (
        "Each class's probability. Its own blocks and trials are boxed, and the dotted line is "
        f"chance ({1 / len(figures.classes):.0%}). Gaps are volumes with no probabilities."
    )
    rows = [
        (
            f"{result['type']} at {result['onset']:g} s",
            result["target"] or "-",
            result["label"] or "-",
            "-" if result["confidence"] is None else f"{result['confidence']:.0%}",
            _OUTCOMES[figures.scores.outcome(result)],
        )
        for result in figures.results
    ]
    table = _table(("When", "Target", "Decoded", "Confidence", "Outcome"), rows)
    return [Picture(run_plots.plot_probabilities(log), caption), *table]


def _signals(record: Record, log: RecordedLog) -> list[str | Table | Picture]:
    if (place := record.manifest.study) and place.blind and place.role == "transfer":
        return ["A blinded transfer run publishes no signal. The report with --unblind has it."]
    return signal_items(log, record.protocol().feedback)


def _fixed(number: float | None) -> str:
    return "-" if number is None else f"{number:.2f}"


def _feedback(record: Record, log: RecordedLog) -> list[str | Table | Picture]:
    given = [decision["feedback"] for decision in log.decisions if decision["feedback"]]
    values = [feedback["value"] for feedback in given if feedback["value"] is not None]
    n_paused = sum(feedback["paused"] for feedback in given)
    if (place := record.manifest.study) and place.role == "transfer":
        return ["This was a transfer run, so the participant saw no feedback."]
    if not values:
        return [f"No value was sent; {n_paused} volumes were paused."] if given else []
    text = (
        f"{len(values)} of {len(log.decisions)} decisions carried a value, with a mean of "
        f"{statistics.fmean(values):.2f}. Feedback was paused for {n_paused} volumes."
    )
    source = given[0]["source"]
    caption = f"Feedback from the {source}. Task blocks are boxed; crosses mark a pause."
    figure = run_plots.plot_feedback(log, task_results(log, record.protocol().feedback))
    return [text, Picture(figure, caption), *_block_scores(record, log)]


def _block_scores(record: Record, log: RecordedLog) -> list[str | Table]:
    settings, figures = record.protocol().feedback, log.figures
    if settings.timing != "block":
        return []

    def is_scored(label: str | None) -> bool:
        # A blinded log has no classes, and the blocks that `scores` dropped would name the target.
        classes = figures.classes
        return settings.scores(label, classes) if classes else not settings.is_rest(label)

    rows = [
        (
            f"{result['onset']:g} s",
            result["target"] or "-",
            *map(_fixed, (shown["signal"], shown["value"])),
        )
        for result in figures.results
        if result["type"] == "block"
        and (shown := result["feedback"])
        and is_scored(result["target"])
    ]
    return _table(("Block at", "Label", "Signal", "Value shown"), rows)


def _truth(record: Record) -> list[str | Table | Picture]:
    if not record.withheld():
        return ["This was not a sham run: the values above are the participant's own."]
    log = read_log(record, true_values=True)
    above = "This was not a sham run, but some of its values were not published."
    if record.manifest.is_sham:
        above = "This was a sham run: the values above are the donor's."
    if (place := record.manifest.study) and place.group:
        region = record.protocol().feedback.region
        if place.group == "control":
            above = f"The signal followed the control region, {region}, in place of the target."
        target = f", with the target {place.target}" if place.target else ""
        above = f"{place.participant} is in the {place.group} group{target}. {above}"
    return [
        f"{above} The participant's own values follow.",
        *_table(("Figure", "True value"), _scores(log.figures)),
        *(_decoding(log) if log.figures.classes else []),
        *strength_items(log),
        *signal_items(log, record.protocol().feedback),
        *_feedback(record, log),
    ]


def _quality(log: RecordedLog, images: _RunPictures) -> PageSection:
    rows = []
    for status, count in log.figures.statuses.most_common():
        numbers = [d["volume"] for d in log.decisions if d["status"] == status]
        rows.append(
            (status, count, ranges(numbers, most=None) if status in ("motion", "missing") else "")
        )
    caption = "Crosses mark volumes that were missing or spoiled."
    if images.last:
        caption += f" Temporal SNR is of the raw volumes, over the last {WINDOW_VOLUMES}."
    items: list[str | Table | Picture] = [
        Picture(run_plots.plot_motion(log, images.snr), caption),
        Table(("Status", "Volumes", "Which"), rows),
    ]
    if images.last:
        slicer = Slicer(images.last)
        figure = run_plots.plot_slices(slicer.draw(images.last)[::2], slicer.aspect)
        items.append(Picture(figure, "The last volume, with the participant's left on the left."))
    return PageSection("Motion and image quality", [*items, *images.aligned])


def _timing(record: Record, log: RecordedLog) -> PageSection:
    if record.manifest.source == "decode":
        return PageSection("Latency", [])
    latencies_ms = [decision["latency_ms"] for decision in log.decisions]
    caption = (
        f"From each volume being complete to its decision: median "
        f"{statistics.median(latencies_ms):.1f} ms, longest {max(latencies_ms):.1f} ms. "
        "Crosses mark late decisions."
    )
    return PageSection("Latency", [Picture(run_plots.plot_latency(log), caption)])


def _facts(record: Record, log: RecordedLog) -> PageSection:
    manifest, delay_s = record.manifest, log.start["delay_s"]
    facts = {
        "Source": manifest.source,
        "TR": f"{manifest.tr_s:g} s" if manifest.tr_s else "unknown",
        "Dummy scans skipped": manifest.skip_volumes,
        "Classes": ", ".join(log.figures.classes) or None,
        "Model's delay": None if delay_s is None else f"{delay_s:g} s",
        "Model's SHA-256": manifest.model_checksum,
        "How it ended": log.end and _ENDINGS[log.end["reason"]],
        "Software": manifest.software,
    }
    rows = [(name, value) for name, value in facts.items() if value is not None]
    return PageSection("The run", [Table(("Item", "Value"), rows)])


def _table(header: tuple[str, ...], rows: Sequence[Sequence[object]]) -> list[str | Table]:
    cut = [f"The record holds {len(rows) - _MAX_ROWS} more."] if len(rows) > _MAX_ROWS else []
    return [Table(header, rows[:_MAX_ROWS]), *cut] if rows else []
