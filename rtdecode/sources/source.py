"""What the service needs from a source of live volumes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

import zmq

from rtdecode.per_volume import per_volume
from rtdecode.volumes.volume import Volume

# A source returns to the service this often, so that heartbeats and requests are not held up.
LONGEST_POLL_S = 0.02
LONGEST_WAIT_S = 0.5


@per_volume
class Arrival:
    """A series' next volume, or None if it is given up as lost.

    `series` names the run in the same way after a restart, and holds nothing personal. `number`
    counts from 0, dummy scans included. `complete_at` is on the `time.perf_counter` clock.
    It is `behind` if the next volume is already here, as in a burst or after a late start.
    """

    series: str
    number: int
    volume: Volume | None
    complete_at: float
    behind: bool = False


@dataclass(frozen=True)
class SeriesEnd:
    """The series is over, as far as can be told.

    An export that had only stalled may still go on: the next `Arrival` of this series then
    carries the number after its last one, and belongs to the same run.
    """

    series: str


@dataclass(frozen=True)
class Notice:
    """Something for the operator's log; an alarm is also published."""

    code: str
    text: str
    alarm: bool = False


SourceEvent = Arrival | SeriesEnd | Notice


class Source(Protocol):
    """Gives one series at a time, and each of its numbers once, in order.

    `tr_s` is the model's, which may change between runs. Without it, the volumes' own is used.
    """

    tr_s: float | None

    def resume(self, finished: Mapping[str, int], series: str | None, next_number: int) -> None:
        """Before the first poll: take the interrupted `series` up at `next_number`.

        `finished` gives the next number of every other recorded series, oldest first.
        """

    def waitables(self) -> list["zmq.Socket[bytes] | int"]:
        """Sockets or descriptors that turn readable when `poll` has work. They never change."""

    def timeout_s(self) -> float:
        """How long the service may wait before it polls anyway."""

    def poll(self) -> Iterator[SourceEvent]:
        """Yield what is ready, without blocking. Each event is handled before the next is read."""

    def stored(self, series: str, number: int) -> None:
        """The volumes up to `number` are on disk, so their sender may forget them."""

    def close(self) -> None:
        """Release sockets and threads."""
