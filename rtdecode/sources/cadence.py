"""Compares the pace of an export with the TR."""

from statistics import median

from rtdecode.sources.source import Notice

_N_VOLUMES = 12
_TOLERANCE = 0.2


class Cadence:
    """Warns once if a series' volumes do not come about one TR apart."""

    def __init__(self) -> None:
        self._intervals_s: list[float] = []
        self._last: tuple[int, float] | None = None

    def add(self, number: int, arrived_at: float, tr_s: float) -> Notice | None:
        """Take a volume that came just now, not one that was lying in wait."""
        if len(self._intervals_s) >= _N_VOLUMES:
            return None
        if self._last and number > self._last[0]:
            self._intervals_s.append((arrived_at - self._last[1]) / (number - self._last[0]))
        self._last = number, arrived_at
        if len(self._intervals_s) < _N_VOLUMES:
            return None
        interval_s = median(self._intervals_s)
        if abs(interval_s - tr_s) <= _TOLERANCE * tr_s:
            return None
        return Notice(
            "cadence",
            f"Volumes come {interval_s:.2f} s apart, but the TR is {tr_s:g} s. That is normal in "
            "a replay or while catching up. At a scanner, check the TR and the export.",
        )
