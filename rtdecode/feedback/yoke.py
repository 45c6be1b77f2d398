"""Follows a donor's run in step with this one, and gives its values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from protocols.messages import Message
from rtdecode.arrays import Floats
from rtdecode.feedback.donor import Donor

# A value that is used again is varied, since true values never repeat exactly. This is the
# spread in log-probability, or as a share of the signal's usual change between volumes.
_JITTER = 0.3


@dataclass(frozen=True, eq=False)
class Borrowed:
    """A donor's values for one volume. `decision` is the one that `probabilities` came from."""

    probabilities: Floats | None
    signal: float | None
    decision: Message | None
    varied: bool


class Yoke:
    """Block k of this run gets block k of the donor's, whatever their onsets, lengths and targets.

    The donor's target and this block's trade places among the classes, so the participant sees
    the donor's success. A block or run that outlasts the donor's goes back and forth in it.
    """

    def __init__(self, donor: Donor, classes: Sequence[str], target: str | None) -> None:
        self._donor = donor
        self._classes = list(classes)
        self._fixed_target = target
        self._order = list(classes)
        self._onset_s: float | None = None
        self._n_blocks = 0
        self._span = range(len(donor.decisions))
        self._offset = -1
        self._used = np.full(len(donor.decisions), donor.lap > 0)
        signals = [donor.decisions[v]["feedback"]["signal"] for v in sorted(set(donor.signals))]
        self._signal_step = float(np.diff(signals).std()) if signals else 0.0

    def step(self, decision: Message) -> Borrowed:
        """The donor's values for this run's next decision."""
        donor, block = self._donor, decision.get("block")
        at = self._advance(block["onset"] if block else None)
        reused, self._used[at] = self._used[at], True
        random = np.random.default_rng([donor.lap, decision["volume"]])

        signal = None
        if donor.signals:
            theirs = donor.decisions[donor.signals[at]]["feedback"]
            signal = theirs["signal"]
            if reused or donor.signals[at] != at:
                signal += _JITTER * self._signal_step * random.normal()
                signal = _fold(signal) if theirs["source"] == "correlation" else signal
        if not donor.decoded:
            return Borrowed(None, signal, None, varied=False)

        self._trade(self._fixed_target or (block and block["target"]), donor.decisions[at])
        source = donor.decisions[donor.decoded[at]]
        probabilities = np.array([source["probabilities"][name] for name in self._order])
        varied = bool(reused or donor.decoded[at] != at)
        if varied:
            probabilities *= np.exp(_JITTER * random.normal(size=len(probabilities)))
            probabilities /= probabilities.sum()
        return Borrowed(probabilities, signal, source, varied)

    def _advance(self, onset_s: float | None) -> int:
        self._offset += 1
        blocks = self._donor.blocks
        if onset_s != self._onset_s and blocks:
            if onset_s is None:
                self._span, self._offset = range(len(self._donor.decisions)), self._span.stop
            else:
                self._span, self._offset = blocks[self._n_blocks % len(blocks)], 0
                self._n_blocks += 1
        self._onset_s = onset_s
        laps, place = divmod(self._offset, len(self._span))
        return self._span[-1 - place if laps % 2 else place]

    def _trade(self, ours: str | None, theirs: Message) -> None:
        """A trade stays through the rest that follows, as the response to a block lingers."""
        feedback = theirs["feedback"]
        target = feedback["target"] or (theirs["block"] or {}).get("target")
        if ours in self._classes and target in self._classes:
            swap = {ours: target, target: ours}
            self._order = [swap.get(name, name) for name in self._classes]


def _fold(correlation: float) -> float:
    """Mirror a value back into -1..1; clipping would leave a telltale 1."""
    return correlation if abs(correlation) <= 1 else float(np.sign(correlation) * 2 - correlation)
