"""The interface that every signal has. docs/architecture.md shows how to add one."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from protocols.settings import Protocol
from protocols.wire.quantities import Quantity
from rtdecode.arrays import Floats
from rtdecode.model import Model
from rtdecode.per_volume import per_volume
from rtdecode.preprocess.screen import Screened
from rtdecode.signals.plugin_file import PluginFile
from rtdecode.volumes.volume import Volume

Fields = dict[str, Any]  # A signal's part of a message.

# A sham varies a value that it uses again, since true values never repeat exactly. This is the
# spread in log-probability, or as a share of the number's usual change between volumes.
JITTER = 0.3


@dataclass(frozen=True, eq=False)
class SignalSetup:
    """What is known before the scan."""

    model: Model | None
    protocol: Protocol
    reference: Volume | None
    tr_s: float | None
    plugin: PluginFile | None = None


@per_volume
class Reading:
    """What a signal made of one volume: its fields, and its numbers with NaN for a null.

    `values` is None in a gap. `features` is for the signal's tally, and for later signals.
    `projected` is the decoder's volume in the space of its classes' patterns.
    """

    fields: Fields
    values: Floats | None = None
    features: Floats | None = None
    projected: Floats | None = None


@per_volume
class Frame:
    """One volume and the run's timing. It holds no block's label, so no signal can peek at one.

    `time_s` is the moment that the decision is about, which trails `acquired_s`. `block_onset_s`
    is of the block that holds that moment, or None at rest. `earlier` holds this volume's
    readings from the signals that are listed first, by their names.
    """

    screened: Screened
    acquired_s: float
    time_s: float
    block_onset_s: float | None
    earlier: dict[str, Reading] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class DonorValues:
    """A donor's numbers for one volume, with classes traded, and the decision that held them.

    `noise` is standard normal if they may have been shown before, and `steps` is the spread of
    their changes between volumes.
    """

    values: Floats
    decision: Mapping[str, Any]
    noise: Floats | None
    steps: Floats


class Signal:
    """Turns a run's volumes into named numbers, with no clock, file or socket once it is built.

    It is built once, before the scan, and each run starts a shallow copy. A subclass gives
    `name`, `quantities` and `measure`; the other methods suit any plain numbers.
    """

    name: str
    quantities: Sequence[Quantity]
    scale: tuple[float, float] = (-1.0, 1.0)  # What feedback shows as 0 and 1 by default.
    lead_in_s = 0.0  # How long it needs before its first number.
    advice = "Check the head's motion."  # For the operator, if none has come well after that.
    limits: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def __init__(self, setup: SignalSetup) -> None:
        """Read any files, and raise InputError for whatever cannot work."""

    @classmethod
    def wanted(cls, setup: SignalSetup) -> bool:
        """Whether it runs."""
        return setup.protocol.feedback.signal == cls.name

    def start(self, reference: Volume, tr_s: float) -> None:
        """Make anew all that changes during a run, whose volumes are aligned to `reference`."""

    def measure(self, frame: Frame) -> Sequence[float] | Floats | None:
        """A value for each quantity, or None. It is called for every volume, usable or not."""
        raise NotImplementedError

    def step(self, frame: Frame) -> Reading:
        """The next volume's reading."""
        return self.reading(self.measure(frame))

    def reading(self, numbers: Sequence[float] | Floats | None) -> Reading:
        """The numbers in the message fields that the signal owns."""
        values = None if numbers is None else np.array(numbers, float)
        listed = [math.nan] * len(self.quantities) if values is None else values.tolist()
        fields: Fields = {}
        for quantity, value in zip(self.quantities, listed, strict=True):
            quantity.write(fields, value if math.isfinite(value) else None)
        return Reading(fields, values)

    def regions(self) -> dict[str, Floats]:
        """Once started: the weights of each region that it reads, on the reference's grid."""
        return {}

    def alarms(self) -> list[tuple[str, str]]:
        """The code and text of what the operator should hear of, since the last call."""
        return []

    def recall(self, decisions: Iterable[Mapping[str, Any]]) -> None:
        """Before a replay: what was logged, for a signal that could not work it out again."""

    def tally(self, *, sham: bool = False) -> "BlockTally":
        """What makes a block's value of its readings."""
        return MeanTally(self)

    def shown(self, message: Mapping[str, object], target: str | None) -> float | None:
        """The number in a decision or a block that feedback follows: the target's, or the first."""
        mine = (q for q in self.quantities if not q.by_class or q.path[-1] == target)
        quantity = next(mine, None)
        return quantity.read(message) if quantity else None

    def recorded(self, decision: Mapping[str, Any]) -> list[float | None]:
        """Its numbers in a donor's decision, which an earlier release may have written."""
        return [quantity.read(decision) for quantity in self.quantities]

    def borrow(self, true: Reading, borrowed: DonorValues) -> Reading:
        """What a sham publishes in place of a reading that is no gap. Nulls stay nulls."""
        assert true.values is not None
        values, (low, high) = borrowed.values, self.limits
        if borrowed.noise is not None:
            values = values + JITTER * borrowed.steps * borrowed.noise
            values = 2 * values.clip(low, high) - values  # Clipping would leave a telltale limit.
        return self.reading(np.where(np.isfinite(true.values), values, np.nan))


class BlockTally:
    """One signal's result for one block so far."""

    def add(self, values: Floats, features: Floats | None = None, sign: int = 1) -> None:
        """Count a volume in, or with a `sign` of -1 take it out again."""
        raise NotImplementedError

    def result(self) -> Fields:
        """The signal's fields of the block."""
        raise NotImplementedError


class MeanTally(BlockTally):
    """Each number's mean over the volumes that have it. `n_volumes` counts the first's."""

    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self._sums, self._counts = np.zeros((2, len(signal.quantities)))

    def add(self, values: Floats, features: Floats | None = None, sign: int = 1) -> None:
        known = np.isfinite(values)
        self._sums[known] += sign * values[known]
        self._counts[known] += sign

    def result(self) -> Fields:
        means = self._sums / np.where(self._counts, self._counts, np.nan)
        return {"n_volumes": int(self._counts[0]), **self._signal.reading(means).fields}
