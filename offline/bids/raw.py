"""A record's volumes and events as raw BIDS."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from offline.bids.names import named
from protocols.errors import InputError, warn
from protocols.settings import Protocol
from protocols.tables.events import write_events
from protocols.text.showing import ranges
from protocols.text.writing import write_json
from rtdecode.record.reader import Record, open_record
from rtdecode.volumes.stored.conversion import sidecar_path, write_nifti
from rtdecode.volumes.volume import Run, Volume


def write_raw(stem: Path, record: Record, protocol: Protocol, task: str) -> tuple[int, list[int]]:
    """Write bold, sidecar and events. Returns how many volumes there are, and which are lost."""
    run = open_record(record.path, protocol)
    kinds = [(volume.data.shape, volume.data.dtype) for volume in run.volumes() if volume]
    if len(kinds) < 2:
        raise InputError(f"{record.path} holds fewer than two volumes. Leave this run out.")
    shapes = [shape for shape, _ in kinds]
    usual_shape = max(dict.fromkeys(shapes), key=shapes.count)

    def volumes() -> Iterator[Volume | None]:
        return (v if v and v.data.shape == usual_shape else None for v in run.volumes())

    bold = named(stem, "bold.nii.gz")
    write_nifti(bold, replace(run, volumes=volumes), np.result_type(*{kind for _, kind in kinds}))
    sidecar = json.loads(sidecar_path(bold).read_bytes())
    if lost := sidecar.get("MissingVolumes", []):
        warn(
            f"{record.path}: volumes {ranges(lost)} were lost, or had another size. They are all "
            "zeros in the image, to keep the timing, and its sidecar lists them."
        )
    skipped = {"NumberOfVolumesDiscardedByUser": record.manifest.skip_volumes}
    if place := record.manifest.study:
        sidecar["PlannedRun"] = {
            "Name": place.run,
            "Role": place.role,
            "Attempt": place.attempt,
            "Complete": place.is_complete(run.n_volumes, record.manifest.tr_s),
        }
    write_json(sidecar_path(bold), {"TaskName": task, **sidecar, **skipped})
    if run.events:
        write_events(named(stem, "events.tsv"), run.events, record.protocol().training.target)
        _warn_of_overrun(record, run)
    return run.n_volumes, lost


def _warn_of_overrun(record: Record, run: Run) -> None:
    """A last rest that was cut short is usual, and so is a task that lacks one volume."""
    is_rest, end_s = record.protocol().feedback.is_rest, run.n_volumes * run.tr_s
    n_past = sum(
        e.onset_s >= end_s or (e.onset_s + e.duration_s > end_s + run.tr_s and not is_rest(e.label))
        for e in run.events
    )
    if n_past:
        warn(
            f"{record.path}: the image ends at {end_s:g} s, before {n_past} of its "
            f"{len(run.events)} events had ended. The events table lists them all, so trim it or "
            "leave this run out of an analysis."
        )
