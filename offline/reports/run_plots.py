"""The figures of a run's report."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from offline.data.recorded import RecordedLog
from offline.reports.page import colour
from protocols.wire.messages import BlockMessage, DecisionMessage, TrialMessage
from protocols.wire.quantities import Quantity
from rtdecode.arrays import Array, Floats

_WIDTH_IN = 9.5
_SHADE = "#dde2e9"


def plot_probabilities(log: RecordedLog) -> Figure:
    """A row for each class, so that no class is told by its colour alone."""
    classes, times_s = log.figures.classes, _series(log, lambda d: d["time"])
    figure, rows = _rows(len(classes) + 1, 1.0 if len(classes) < 6 else 0.65)
    for index, (name, axes) in enumerate(zip(classes, rows, strict=False)):
        chances = _field(log, "probabilities", name)
        _shade(axes, [result for result in log.figures.results if result["target"] == name])
        axes.fill_between(times_s, chances, color=colour(index), alpha=0.3, linewidth=0)
        axes.plot(times_s, chances, color=colour(index), linewidth=1.2)
        axes.axhline(1 / len(classes), color="grey", linestyle=":", linewidth=0.8)
        axes.set(ylim=(0, 1.02), yticks=[0, 1])
        _name(axes, name)
    rows[-1].plot(times_s, _series(log, lambda d: d["l_score"]), color="black", linewidth=1)
    _name(rows[-1], "L-score")
    rows[-1].set_xlabel("Time that the decision is about (s)")
    return figure


def plot_strengths(log: RecordedLog) -> Figure:
    """A row for each class, all on one scale."""
    classes, times_s = log.figures.classes, _series(log, lambda d: d["time"])
    figure, rows = _rows(len(classes), 1.1 if len(classes) < 6 else 0.75)
    for index, (name, axes) in enumerate(zip(classes, rows, strict=True)):
        values, sds = _field(log, "strength", name), _field(log, "strength_sd", name)
        _shade(axes, [result for result in log.figures.results if result["target"] == name])
        band = values - sds, values + sds
        axes.fill_between(times_s, *band, color=colour(index), alpha=0.25, linewidth=0)
        axes.plot(times_s, values, color=colour(index), linewidth=1.2)
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.axhline(1, color="grey", linestyle=":", linewidth=0.8)
        if index:
            axes.sharey(rows[0])
        _name(axes, name)
    rows[0].autoscale(axis="y")
    rows[-1].set_xlabel("Time that the decision is about (s)")
    return figure


def plot_quantities(
    log: RecordedLog, quantities: Sequence[Quantity], boxed: Sequence[BlockMessage | TrialMessage]
) -> Figure:
    """A row for each of the signals' numbers."""
    figure, rows = _rows(len(quantities), 1.2 if len(quantities) < 6 else 0.65)
    for axes, quantity in zip(rows, quantities, strict=True):
        _shade(axes, boxed)
        axes.plot(_series(log, lambda d: d["time"]), _series(log, quantity.read), linewidth=1.2)
        _name(axes, quantity.title)
    rows[-1].set_xlabel("Time that the decision is about (s)")
    return figure


def plot_feedback(log: RecordedLog, boxed: Sequence[BlockMessage | TrialMessage]) -> Figure:
    """The value, the signal behind it, and the staircase if there is one."""
    times_s = _series(log, lambda d: d["time"])
    series = {key: _field(log, "feedback", key) for key in ("value", "signal", "level")}
    series = {key: values for key, values in series.items() if np.isfinite(values).any()}
    figure, rows = _rows(len(series), 1.2)
    paused = _field(log, "feedback", "paused") == 1
    for axes, (key, values) in zip(rows, series.items(), strict=True):
        _shade(axes, boxed)
        axes.plot(times_s, values, ".-", linewidth=1.2, markersize=3)
        _mark(axes, times_s[paused])
        _name(axes, key.title())
    rows[0].set_ylim(-0.05, 1.05)
    rows[-1].set_xlabel("Time that the decision is about (s)")
    return figure


def plot_motion(log: RecordedLog, snr: Sequence[float | None]) -> Figure:
    """Motion and noise, by volume. `snr` is empty for a record without volumes."""
    motion = np.array([d["motion"] or [np.nan] * 6 for d in log.decisions])
    lines = {
        "Framewise displacement (mm)": _series(log, lambda d: d["fd"]),
        "DVARS (%)": _series(log, lambda d: d["dvars"]),
        **({"Temporal SNR": np.array(snr, float)} if any(snr) else {}),
    }
    figure, rows = _rows(2 + len(lines), 1.15)
    poses = {"Shift (mm)": motion[:, :3], "Rotation (°)": np.degrees(motion[:, 3:])}
    for axes, (name, values) in zip(rows, poses.items(), strict=False):
        for column, axis, style in zip(values.T, "xyz", ("-", "--", ":"), strict=True):
            axes.plot(column, style, label=axis, linewidth=1.4)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        _name(axes, name)
    for axes, (name, values) in zip(rows[2:], lines.items(), strict=True):
        axes.plot(values, linewidth=1.2)
        axes.set_ylim(0, 1.15 * np.nanmax(values, initial=0.01))
        _name(axes, name)
    _mark(rows[2], [d["volume"] for d in log.decisions if d["status"] in ("motion", "missing")])
    rows[-1].set_xlabel("Volume")
    return figure


def plot_latency(log: RecordedLog) -> Figure:
    """On a logarithmic scale, since it should lie far below the TR."""
    figure, (axes,) = _rows(1, 1.7)
    axes.semilogy(np.maximum(_series(log, lambda d: d["latency_ms"]), 0.01), ".", markersize=4)
    axes.yaxis.set_major_formatter("{x:g}")  # The default needs math text, which is off.
    axes.minorticks_off()
    if tr_s := log.start["tr_s"]:
        axes.axhline(1000 * tr_s, color=colour(5), linestyle="--", label="TR")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    _mark(axes, [d["volume"] for d in log.decisions if d["late"]])
    _name(axes, "Latency (ms)")
    axes.set_xlabel("Volume")
    return figure


def plot_slices(slices: Array, aspect: float) -> Figure:
    """One row of the slices that a `Slicer` drew."""
    figure = Figure(figsize=(_WIDTH_IN, min(_WIDTH_IN / len(slices) / aspect, 3) + 0.1))
    axes = figure.subplots()
    axes.imshow(np.hstack(list(slices)), extent=(0, len(slices) * aspect, 0, 1))
    axes.set_axis_off()
    for side, x, align in (("L ", 0, "right"), (" R", 1, "left")):
        axes.text(x, 0.5, side, ha=align, va="center", weight="bold", transform=axes.transAxes)
    return figure


def _series(log: RecordedLog, read: Callable[[DecisionMessage], float | None]) -> Floats:
    return np.array([read(decision) for decision in log.decisions], float)


def _field(
    log: RecordedLog,
    field: Literal["probabilities", "strength", "strength_sd", "feedback"],
    key: str,
) -> Floats:
    return np.array([(d[field] or {}).get(key) for d in log.decisions], float)


def _rows(count: int, height_in: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(_WIDTH_IN, count * height_in + 0.5))
    return figure, list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])


def _name(axes: Axes, text: str) -> None:
    printable = "".join(c if c.isprintable() else " " for c in text)
    label = textwrap.fill(printable, 16, max_lines=3, placeholder="…")
    axes.set_ylabel(label, rotation=0, ha="right", va="center", labelpad=10)


def _shade(axes: Axes, results: Sequence[BlockMessage | TrialMessage]) -> None:
    spans = [(result["onset"], max(result["duration"], 0.5)) for result in results]
    heights = axes.get_xaxis_transform()
    axes.broken_barh(
        spans, (0, 1), transform=heights, facecolor=_SHADE, edgecolor="#526071", zorder=0
    )


def _mark(axes: Axes, places: Sequence[float] | Floats) -> None:
    heights = [0.93] * len(places)
    axes.plot(places, heights, "x", color=colour(5), transform=axes.get_xaxis_transform())
