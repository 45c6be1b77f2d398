"""When a series' next volume is due, going by the last few."""

import math
from collections import deque
from statistics import median_low

_N_INTERVALS = 5
# The service stays awake for this share of the usual interval on either side, or this long at most.
_AWAKE_SHARE, _LONGEST_AWAKE_S = 0.1, 0.05


class Pace:
    """A sleeping processor is slow to wake, so the service polls while a volume is due."""

    def __init__(self) -> None:
        self._intervals_s: deque[float] = deque(maxlen=_N_INTERVALS)
        self._arrived_at: float | None = None

    def add(self, arrived_at: float) -> None:
        """Take a volume that came just now."""
        if self._arrived_at is not None:
            self._intervals_s.append(arrived_at - self._arrived_at)
        self._arrived_at = arrived_at

    def sleep_s(self, now: float) -> float:
        """How long until the next volume is due: 0 if it is, and infinite if nobody can tell."""
        if self._arrived_at is None or not self._intervals_s:
            return math.inf
        interval_s = median_low(self._intervals_s)
        margin_s = min(_AWAKE_SHARE * interval_s, _LONGEST_AWAKE_S)
        early_s = self._arrived_at + interval_s - now
        return max(early_s - margin_s, 0.0) if early_s > -margin_s else math.inf
