"""The service's clock, and how a run's clock lies on it."""

import time
from collections import deque

_UNIX_OFFSET_S = time.time() - time.perf_counter()
_N_RECENT = 64


def service_clock(counter_s: float | None = None) -> float:
    """Unix time, so it means the same after a restart, but never stepped while the service runs."""
    return (time.perf_counter() if counter_s is None else counter_s) + _UNIX_OFFSET_S


def start_implied_by(volume: int, arrived_at: float, tr_s: float) -> float:
    """Volume n is acquired from n TR to (n + 1) TR, so the run began no later than this."""
    return arrived_at - (volume + 1) * tr_s


class RunClock:
    """Takes the start of the run from the most punctual of the recent volumes.

    That is late by the scanner's shortest export delay, which cannot be seen from here. Only
    recent volumes count, so that a TR which is rounded in the header does not add up.
    """

    def __init__(self, tr_s: float, started_at: float, heard_at: float) -> None:
        self.tr_s = tr_s
        self.heard_at = heard_at
        # Each start that no later one undercuts, by its count of arrivals. The first is the least.
        self._starts = deque([(0, started_at)])

    def observe(self, volume: int, arrived_at: float) -> bool:
        """Note an arrival (a dummy scan's number is negative); is it more than a TR overdue?"""
        start = start_implied_by(volume, arrived_at, self.tr_s)
        starts, count = self._starts, self._starts[-1][0] + 1
        while starts and starts[-1][1] >= start:
            starts.pop()
        starts.append((count, start))
        if starts[0][0] <= count - _N_RECENT:
            starts.popleft()
        self.heard_at = max(self.heard_at, arrived_at)
        return start - starts[0][1] > self.tr_s

    def run_time_s(self, clock_s: float) -> float:
        return clock_s - self._starts[0][1]

    def is_silent(self) -> bool:
        """Whether the scan may be over. A folder never says so: its files just stop coming."""
        return service_clock() - self.heard_at > max(3 * self.tr_s, 5.0)
