"""The facts about a folder, run, record or model, as JSON values."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import aff2axcodes

from protocols.errors import InputError
from protocols.settings import Protocol
from protocols.tables.events import Event, read_events
from rtdecode.arrays import Floats
from rtdecode.record.reader import Record, is_record
from rtdecode.runs import open_nifti
from rtdecode.volumes import files
from rtdecode.volumes.errors import UnreadError
from rtdecode.volumes.formats import nifti
from rtdecode.volumes.formats.nifti_run import NiftiRun
from rtdecode.volumes.privacy import Redactor
from rtdecode.volumes.stored.folder import StoredSeries, survey
from rtdecode.volumes.stored.siblings import find_events
from rtdecode.volumes.timing import late_start

Facts = dict[str, Any]

# Enough files to meet each participant of a folder, whose names are then kept out of the output.
_FILES_SAMPLED_FOR_NAMES = 200


def describe(path: Path, protocol: Protocol) -> Facts:
    """What `path` holds; `kind` is folder, run, record, records or model."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a scanner folder, run, record or model.")
    if is_record(path):
        return {"kind": "record", **_record(path)}
    if path.is_dir() and (records := sorted(filter(is_record, path.iterdir()))):
        return {"kind": "records", "records": [_record(record) for record in records]}
    if path.is_file() and (path.suffix.lower() == ".rtd" or _is_zip(path)):
        return {"kind": "model", **_model(path)}
    if path.is_file() and path.name.lower().endswith(nifti.SUFFIXES):
        return {"kind": "run", **_run(path, protocol)}
    return {"kind": "folder", **_folder(path, protocol)}


def _is_zip(path: Path) -> bool:
    try:
        return files.read_bytes(path, 4) == b"PK\3\4"
    except UnreadError:
        return False


def _grid(shape: Sequence[int], affine: Floats) -> Facts:
    return {
        "shape": list(shape),
        "voxel_mm": np.round(voxel_sizes(affine), 3).tolist(),
        "axes": "".join(code or "?" for code in aff2axcodes(affine)),
    }


def _events(events: Sequence[Event]) -> dict[str, int]:
    return dict(sorted(Counter(event.label for event in events).items()))


def _folder(path: Path, protocol: Protocol) -> Facts:
    found = survey(path, protocol.scanner)
    skipped = defaultdict(list)
    if found.unread:
        redact = Redactor([*_one_file_each(found.series), *_sample(sorted(found.unread))])
        root = path if path.is_dir() else path.parent
        for file, error in sorted(found.unread.items(), key=lambda item: item[0]):
            skipped[error.reason].append(redact(file.relative_to(root).as_posix()))
    return {
        "series": [_series(series) for series in found.series],
        "skipped": [{"reason": reason, "files": names} for reason, names in skipped.items()],
    }


def _one_file_each(found: Sequence[StoredSeries]) -> list[Path]:
    return [next(iter(series.entries.values())).paths[0] for series in found]


def _sample(paths: Sequence[Path]) -> list[Path]:
    """One file from each folder, and others spread evenly."""
    spread = paths[:: len(paths) // _FILES_SAMPLED_FOR_NAMES + 1]
    return [*{path.parent: path for path in paths}.values(), *spread]


def _series(series: StoredSeries) -> Facts:
    about, cadence_s = series.about, series.cadence_s()
    first, skip = min(series.entries), series.settings.skip_volumes
    tr_s = series.settings.tr_s or series.tr_s
    remarks = [
        None if series.settings.tr_s else series.judged_tr().remark,
        late_start(first, skip, tr_s) if first > skip else None,
    ]
    return {
        "key": about.key,
        "number": about.number,
        "format": about.format,
        "n_volumes": len(series.entries),
        "planned_volumes": about.planned_volumes,
        **_grid(series.shape, series.affine),
        "tr_s": tr_s,
        "cadence_s": cadence_s and round(cadence_s, 3),
        "slice_times_s": series.typical_slice_times_s(),
        "missing": series.missing,
        "partly_blank": series.partly_blank(),
        "conflicting": sorted(series.conflicting),
        "warnings": ([about.caveat] if about.caveat else [])
        + [f"The series {remark}" for remark in remarks if remark],
    }


def _run(path: Path, protocol: Protocol) -> Facts:
    layout = NiftiRun(path).layout
    facts: Facts = {
        "format": layout.format,
        "n_volumes": layout.n_volumes,
        **_grid(layout.shape, layout.affine),
        "tr_s": None,
        "slice_times_s": None,
        "events_file": None,
        "events": {},
        "warnings": [],
    }
    # What stops `train` is a finding here, not a failure.
    try:
        run = open_nifti(path, protocol.scanner)
        first = next(run.volumes())
        facts |= {"tr_s": run.tr_s, "slice_times_s": first and first.slice_times_s}
        if table := find_events(path):
            facts["events_file"] = table.name
            events = read_events(
                table,
                protocol.events,
                tr_s=run.tr_s,
                n_volumes=run.n_volumes,
                target=protocol.training.target,
            )
            facts["events"] = _events(events)
    except InputError as error:
        facts["warnings"].append(str(error))
    return facts


def _record(path: Path) -> Facts:
    record = Record(path)
    manifest = record.manifest
    statuses, alarms, ended = Counter[str](), Counter[str](), None
    for message in record.messages():
        if message.get("type") == "decision":
            statuses[str(message.get("status"))] += 1
        elif message.get("type") == "alarm":
            alarms[str(message.get("code"))] += 1
        elif message.get("type") == "run_end":
            ended = message.get("reason")
    numbers = range(record.n_volumes if manifest.has_volumes else 0)
    first = next(filter(None, map(record.volume, numbers)), None)
    return {
        "name": manifest.name,
        "source": manifest.source,
        "n_volumes": record.n_volumes,
        **(_grid(first.data.shape, first.affine) if first else {}),
        "tr_s": manifest.tr_s,
        "skip_volumes": manifest.skip_volumes,
        "model_checksum": manifest.model_checksum,
        "decisions": dict(statuses),
        "events": _events(record.events()),
        "alarms": dict(alarms),
        "ended": ended,
    }


def _model(path: Path) -> Facts:
    from rtdecode.model_file import load_model

    model = load_model(path)
    return {
        "classes": list(model.classes),
        "target": model.protocol.training.target,
        **_grid(model.reference.data.shape, model.reference.affine),
        "tr_s": model.tr_s,
        "delay_s": model.delay_s,
        "skip_volumes": model.protocol.scanner.skip_volumes,
        "n_mask_voxels": int(model.mask.sum()),
        "n_voxels": len(model.voxels),
        "classifier": model.protocol.training.classifier if model.decoder else None,
        "decodes_trials": model.trials is not None,
        "detects_reactivation": bool(model.reactivation and model.reactivation.is_live),
        "trained_on": model.inputs,
        "chosen": model.chosen,
        "validation": model.validation,
        "checksum": model.checksum,
    }
