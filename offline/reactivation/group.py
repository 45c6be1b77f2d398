"""Across participants: does the change in Pr follow behaviour, and more than a control's does?"""

import csv
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from protocols.errors import InputError, warn
from protocols.text import quoted, read_text
from rtdecode.arrays import Floats

_REQUIRED = ("behaviour", "before", "after")
_CONTROL = ("control_before", "control_after")
_BLANK = ("", "n/a", "na", "nan")
_FEWEST_PARTICIPANTS = 4


@dataclass(frozen=True, eq=False)
class Participants:
    """One value a participant: behaviour, and Pr after less Pr before each task."""

    behaviour: Floats
    change: Floats
    control_change: Floats | None


@dataclass(frozen=True)
class Correlation:
    """Pearson's r, or a difference of two, with its one-sided permutation p-value."""

    r: float
    p_value: float


@dataclass(frozen=True)
class GroupResult:
    n_participants: int
    n_permutations: int
    task: Correlation
    control: Correlation | None
    difference: Correlation | None


def correlate(participants: Participants, n_permutations: int, seed: int) -> GroupResult:
    """Shuffle behaviour among the participants; the same shuffles serve all three tests."""
    behaviour = _unit(participants.behaviour)
    shuffled = np.random.default_rng(seed).permuted(np.tile(behaviour, (n_permutations, 1)), axis=1)

    def test(direction: Floats) -> Correlation:
        observed = float(behaviour @ direction)
        n_as_large = np.count_nonzero(shuffled @ direction >= observed - 1e-12)
        return Correlation(observed, float((1 + n_as_large) / (1 + n_permutations)))

    task = _unit(participants.change)
    if participants.control_change is None:
        return GroupResult(len(behaviour), n_permutations, test(task), None, None)
    control = _unit(participants.control_change)
    return GroupResult(
        len(behaviour), n_permutations, test(task), test(control), test(task - control)
    )


def read_participants(path: Path) -> Participants:
    """Read a table with a row a participant, split by tabs, semicolons or commas."""
    text = read_text(path).strip("\r\n")
    delimiter = next((mark for mark in "\t;" if mark in text.partition("\n")[0]), ",")
    try:
        header, *rows = list(csv.reader(io.StringIO(text), delimiter=delimiter)) or [[]]
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Save it as TSV or CSV.") from None
    header = [name.strip().lower().replace("behavior", "behaviour") for name in header]
    wanted = _REQUIRED + (_CONTROL if set(_CONTROL) & set(header) else ())
    for name in wanted:
        if header.count(name) != 1:
            raise InputError(
                f"{path} needs one column named '{name}'. The columns are {', '.join(_REQUIRED)} "
                f"and, for a control task, {' and '.join(_CONTROL)}."
            )
    values = []
    for line, row in enumerate(rows, 2):
        cells = dict(zip(header, (cell.strip() for cell in row), strict=False))
        if not any(cells.values()):
            continue
        if any(cells.get(name, "").lower() in _BLANK for name in wanted):
            warn(f"{path}, line {line}: a value is missing, so this participant is left out.")
            continue
        values.append([_number(cells[name], f"{path}, line {line}: {name}") for name in wanted])
    if len(values) < _FEWEST_PARTICIPANTS:
        raise InputError(
            f"{path} has {len(values)} complete rows. A correlation needs at least "
            f"{_FEWEST_PARTICIPANTS} participants."
        )
    table = np.array(values).T
    changes = table[2::2] - table[1::2]
    if min(np.ptp(table[0]), np.ptp(changes[0])) < 1e-12:
        raise InputError(
            f"{path}: behaviour, or the change in Pr, is the same for every participant, so "
            "there is no correlation to test. Check the columns."
        )
    return Participants(table[0], changes[0], changes[1] if len(changes) > 1 else None)


def _number(cell: str, where: str) -> float:
    try:
        value = float(cell.replace(",", ".").removesuffix("%"))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"{where} is {quoted(cell)}, but it should be a number.")
    return value / 100 if cell.endswith("%") else value


def _unit(values: Floats) -> Floats:
    """Centred and of length 1, so that a dot product is a correlation; 0 if constant."""
    centred = values - values.mean()
    length = float(np.linalg.norm(centred))
    return centred / length if length > 1e-12 else np.zeros_like(centred)
