"""Which scan stands for a self-paced event (Schrouff et al. 2012)."""

from collections.abc import Sequence

import numpy as np

from protocols.events import Event
from rtdecode.arrays import Ints


def scans_before(events: Sequence[Event], tr_s: float, n_volumes: int) -> Ints:
    """For each event, the last scan that began before its key press, or -1 if it gets none.

    Scans are on the events' clock, so the response delay is still to be added. The key press is
    the event's end. A scan that two classes claim serves neither, and a scan that one class
    claims twice serves the first event.
    """
    presses_s = np.array([event.onset_s + event.duration_s for event in events])
    scans = np.ceil(presses_s / tr_s - 1e-9).astype(np.int64) - 1
    scans[(scans < 0) | (scans >= n_volumes)] = -1
    values, counts = np.unique(scans[scans >= 0], return_counts=True)
    for scan in values[counts > 1]:
        claims = np.flatnonzero(scans == scan)
        is_one_class = len({events[index].label for index in claims}) == 1
        scans[claims[1:] if is_one_class else claims] = -1
    return scans
