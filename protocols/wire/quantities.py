"""The named numbers of a run's signals, and the one way to find them in a message."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from protocols.wire.messages import QuantityFields

_OF_CLASSES = ("probabilities", "strength", "strength_sd")


@dataclass(frozen=True)
class Quantity:
    """One number of a signal, which lies under the keys of `path` in decisions and blocks.

    `by_class` if the last key is a class, so that a sham can trade it for another class's.
    """

    name: str
    path: Sequence[str]
    unit: str
    description: str
    by_class: bool = False

    @property
    def title(self) -> str:
        """For an axis or a column."""
        return self.name.replace("_", " ") + (f" ({self.unit})" if self.unit else "")

    def read(self, message: Mapping[str, object]) -> float | None:
        """Its value, or None if the message has none."""
        found: Any = message
        for key in self.path:
            found = (found or {}).get(key)
        return None if found is None else float(found)

    def write(self, fields: dict[str, Any], value: float | None) -> None:
        """Put a value in its place."""
        for key in self.path[:-1]:
            fields = fields.setdefault(key, {})
        fields[self.path[-1]] = value

    def declaration(self) -> QuantityFields:
        """Its entry in `run_start`."""
        return QuantityFields(
            name=self.name, path=list(self.path), unit=self.unit, description=self.description
        )


def probabilities(classes: Iterable[str]) -> list[Quantity]:
    """The decoder's numbers."""
    return [
        Quantity(
            f"probability_{c}", ("probabilities", c), "", f"Probability of the class {c}", True
        )
        for c in classes
    ]


def strengths(classes: Sequence[str]) -> list[Quantity]:
    """Each class's strength, and then the standard deviation of each."""
    kinds = {"strength": "Strength", "strength_sd": "Standard deviation of the strength"}
    return [
        Quantity(f"{key}_{c}", (key, c), "", f"{what} of the class {c}", True)
        for key, what in kinds.items()
        for c in classes
    ]


def of_regions(names: Iterable[str]) -> list[Quantity]:
    """The two numbers of each named region."""
    kinds = (("percent", "%", "Percent signal change"), ("mean", "", "Mean intensity"))
    return [
        Quantity(f"{name}_{key}", ("regions", name, key), unit, f"{meaning} of the region {name}")
        for name in names
        for key, unit, meaning in kinds
    ]


def declared(start: Mapping[str, Any]) -> list[Quantity]:
    """The numbers that a `run_start` announces. Older records name only their classes."""
    entries = start.get("quantities") or ()
    found = [Quantity(e["name"], e["path"], e["unit"], e["description"]) for e in entries]
    return found or probabilities(start.get("classes") or ())


def besides_probabilities(start: Mapping[str, Any]) -> list[Quantity]:
    """The declared numbers that have no field of their own in an output."""
    return [quantity for quantity in declared(start) if quantity.path[0] != "probabilities"]


def besides_classes(start: Mapping[str, Any]) -> list[Quantity]:
    """The declared numbers other than the classes' probabilities and strengths."""
    return [q for q in declared(start) if q.path[0] not in _OF_CLASSES]


def is_summarised(quantity: Quantity) -> bool:
    """Whether its mean by condition says something: a class's or a raw intensity's does not."""
    kind, key = quantity.path[0], quantity.path[-1]
    return kind not in _OF_CLASSES and (kind, key) != ("regions", "mean")


def condition_means(
    quantity: Quantity, blocks: Iterable[Mapping[str, Any]]
) -> dict[str | None, list[float]]:
    """The means of the blocks that have one, by their label."""
    means: dict[str | None, list[float]] = {}
    for block in blocks:
        if (mean := quantity.read(block)) is not None:
            means.setdefault(block["target"], []).append(mean)
    return means
