"""Finds which number in a file's name counts the volumes, from how the folder's names differ.

Other numbers may stay the same (a date), tell runs apart (a series number) or change with every
volume (a time). A run's first file is alone, so there the look of the name has to decide.
"""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from protocols.limits import MAX_VOLUMES
from rtdecode.volumes.errors import Skipped

SUFFIX = re.compile(r"\.(nii|hdr|img)(\.gz)?$", re.IGNORECASE)

_NUMBER = re.compile(r"[0-9]+")
_ECHO = re.compile(r"_(?:e|echo-?)([0-9]{1,2})(?![0-9A-Za-z])")
# SPM's import writes series, acquisition, instance and echo.
_SPM = re.compile(r"-[0-9]{4}-([0-9]{5})-([0-9]{6})(?:-([0-9]{2}))?$")
_NO_COUNTER = re.compile(r"(?<![a-z])(sub|subj|ses|run|series|ser|task)-?$", re.IGNORECASE)
_COUNTER = re.compile(r"(?<![a-z])(vol|volume|dyn|dynamic|d|t|tr|rep|frame)[-_]?$", re.IGNORECASE)
# Another number must count this many times further to beat the one that looks like the counter.
_BENEFIT_OF_DOUBT = 3
# At most this many files share a time stamp, or are lost between two that belong together.
_FEW = 4
_FAMILIES_KEPT = 64
_TO_ZEROS = str.maketrans("123456789", "0" * 9)

_Values = tuple[int, ...]


class Name(NamedTuple):
    """A name cut at the numbers that may count volumes. The echo's number is left out."""

    texts: tuple[str, ...]
    digits: tuple[str, ...]
    echo: int | None
    is_spm: bool

    @classmethod
    def of(cls, stem: str) -> "Name":
        """Cut a name that has no suffix."""
        spm, echo = _SPM.search(stem), None
        if spm and spm[3]:
            echo, stem = int(spm[3]) or None, stem[: spm.start(3)]
        elif (marked := _ECHO.search(stem)) and len(_NUMBER.findall(stem)) > 1:
            echo, stem = int(marked[1]), stem[: marked.start(1)] + stem[marked.end(1) :]
        pieces = [stem[part] for part in _cuts(stem.translate(_TO_ZEROS), bool(spm))]
        return cls(tuple(pieces[::2]), tuple(pieces[1::2]), echo, bool(spm))

    @property
    def values(self) -> _Values:
        """The numbers."""
        return tuple(map(int, self.digits))

    def around(self, index: int) -> tuple[str, str]:
        """All that comes before and after one number."""
        pieces = [p for pair in zip(self.texts, (*self.digits, ""), strict=True) for p in pair]
        return "".join(pieces[: 2 * index + 1]), "".join(pieces[2 * index + 2 :])


@lru_cache(maxsize=_FAMILIES_KEPT)
def _cuts(stem: str, is_spm: bool) -> list[slice]:
    """Where to cut. Digits are given as zeros, so that a run's names share the answer."""
    spans = [number.span() for number in _NUMBER.finditer(stem)]
    if is_spm:
        spans = spans[-2:]
    spans = [span for span in spans if not _NO_COUNTER.search(stem[: span[0]])] or spans
    edges = [0, *(edge for span in spans for edge in span), len(stem)]
    return [slice(start, end) for start, end in pairwise(edges)]


@dataclass
class NameChain:
    """The names of one run. `pattern` is the first one's text around its counter."""

    pattern: tuple[str, str]
    lowest: int
    highest: int
    last_others: _Values
    n_with_last_others: int = 0


@dataclass
class _Family:
    """The names in one folder that differ only in their numbers."""

    index: int
    by_others: dict[_Values, NameChain] = field(default_factory=dict)
    chains: list[NameChain] = field(default_factory=list)

    def join(self, name: Name) -> NameChain | None:
        """The run that the name belongs to, if it is known."""
        counter, others = self._split(name)
        chain = self.by_others.get(others) or self._continued(counter, others)
        if chain:
            if others not in self.by_others:
                self.by_others[others] = chain
                chain.last_others, chain.n_with_last_others = others, 0
            chain.n_with_last_others += counter > chain.highest
            chain.lowest, chain.highest = min(chain.lowest, counter), max(chain.highest, counter)
        return chain

    def begin(self, name: Name) -> NameChain:
        """A run that starts with this name."""
        counter, others = self._split(name)
        chain = NameChain(name.around(self.index), counter, counter, others, 1)
        self.chains.append(chain)
        self.by_others[others] = chain
        return chain

    def _split(self, name: Name) -> tuple[int, _Values]:
        values = name.values
        return values[self.index], values[: self.index] + values[self.index + 1 :]

    def _continued(self, counter: int, others: _Values) -> NameChain | None:
        """The run whose other numbers keep changing, and which this name could go on with."""
        chains = [
            chain
            for chain in self.chains
            if chain.n_with_last_others <= _FEW
            and counter > chain.highest
            and (counter - chain.highest <= _FEW or chain.highest - chain.lowest >= _FEW)
        ]
        earlier = [chain for chain in chains if chain.last_others < others]
        return max(earlier or chains, key=lambda chain: chain.last_others, default=None)


class Counters:
    """Places names in their runs. A folder is listed only when a name fits no known run."""

    def __init__(self) -> None:
        self._families: dict[tuple[str, tuple[str, ...], int | None], _Family] = {}

    def place(self, folder: str, name: Name) -> tuple[NameChain, int]:
        """The name's run, and its counter."""
        if not name.digits:
            raise Skipped("its name holds no volume number")
        key = folder, name.texts, name.echo
        family = self._families.get(key)
        if family is None or not (chain := family.join(name)):
            family = self._families[key] = _family([name, *_siblings(folder, name)])
            chain = family.join(name) or family.begin(name)
            if len(self._families) > _FAMILIES_KEPT:
                del self._families[next(iter(self._families))]
        return chain, int(name.digits[family.index])

    def forget(self) -> None:
        """Look at the folders afresh."""
        self._families.clear()


def _siblings(folder: str, name: Name) -> Iterable[Name]:
    start = name.texts[0].partition("_e")[0]  # The echo's number has been cut out.
    for entry in os.listdir(folder):  # noqa: PTH208 (it is several times faster)
        if entry.startswith(start) and SUFFIX.search(entry):
            other = Name.of(SUFFIX.sub("", entry))
            if (other.texts, other.echo) == (name.texts, name.echo):
                yield other


def _family(names: list[Name]) -> _Family:
    family = _Family(_counter_index(names))
    for name in sorted(set(names), key=lambda n: (int(n.digits[family.index]), n.values, n.digits)):
        if not family.join(name):
            family.begin(name)
    return family


def _counter_index(names: list[Name]) -> int:
    """The number that most often goes up by one, and then the one that varies most."""
    name = names[0]
    columns = [set(column) for column in zip(*(other.values for other in names), strict=True)]
    indices = [i for i, column in enumerate(columns) if min(column) <= MAX_VOLUMES]
    indices = indices or [len(columns) - 1]

    def looks(index: int) -> tuple[bool, bool, bool, int, int]:
        labelled = bool(_COUNTER.search(name.texts[index]))
        starts = min(columns[index]) <= 1
        return labelled, starts, name.is_spm and index == 0, len(name.digits[index]), index

    likeliest = max(indices, key=looks)

    def evidence(index: int) -> tuple[int, int, tuple[bool, bool, bool, int, int]]:
        column, weight = columns[index], _BENEFIT_OF_DOUBT if index == likeliest else 1
        steps = sum(value + 1 in column for value in column)
        return weight * steps, weight * (len(column) - 1), looks(index)

    return max(indices, key=evidence)
