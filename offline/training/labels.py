"""What each decision of a run should say."""

from dataclasses import dataclass

import numpy as np

from offline.selection.frames import REST
from offline.selection.self_paced import scans_before
from offline.training.classes import is_rest
from offline.training.dataset import Dataset, PreparedRun
from protocols.settings.training import TrainingSettings
from rtdecode.arrays import Floats, Ints
from rtdecode.decode.blocks import TOLERANCE_S

OTHER = -2  # Before the run began, or in an event that is no class.


@dataclass(frozen=True, eq=False)
class Labels:
    """By volume: the moment that its decision is about, the class then, and which block that is.

    `classes` holds class numbers, `REST` or `OTHER`. `blocks` is -1 where there is no class.
    """

    times_s: Floats
    classes: Ints
    blocks: Ints


def label_run(run: PreparedRun, dataset: Dataset, settings: TrainingSettings) -> Labels:
    """Label a run's decisions. Where events overlap, the later one counts."""
    times_s = np.arange(len(run.usable)) * dataset.tr_s - settings.delay_s
    classes, blocks = np.full(len(times_s), REST), np.full(len(times_s), -1)
    events = sorted(run.events)
    if settings.frames == "before_event":
        scans = scans_before(events, dataset.tr_s, len(times_s))
        spans = [(scan * dataset.tr_s, dataset.tr_s if scan >= 0 else 0) for scan in scans]
    else:
        spans = [(event.onset_s, max(event.duration_s, dataset.tr_s)) for event in events]
    # Other events go first, so that a cue or a key press inside a block does not hide it.
    for number in sorted(range(len(events)), key=lambda n: events[n].label in dataset.classes):
        (onset_s, length_s), label = spans[number], events[number].label
        first, last = np.searchsorted(times_s + TOLERANCE_S, [onset_s, onset_s + length_s])
        if label in dataset.classes:
            classes[first:last], blocks[first:last] = dataset.classes.index(label), number
        elif not is_rest(label):
            classes[first:last] = OTHER
    for number, name in enumerate(dataset.classes):
        if is_rest(name):
            resting = classes == REST
            starts = np.diff(resting.astype(int), prepend=0) == 1
            classes[resting], blocks[resting] = number, len(events) + starts.cumsum()[resting]
    classes[times_s < -TOLERANCE_S], blocks[times_s < -TOLERANCE_S] = OTHER, -1
    return Labels(times_s, classes, blocks)
