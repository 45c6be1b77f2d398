"""What the service needs from a source of live volumes."""

import socket
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Protocol

import zmq

from rtdecode.volumes.volume import Volume


@dataclass(frozen=True)
class Arrival:
    """A series' next volume, or None if it is given up as lost.

    `series` names the run in the same way after a restart, and holds nothing personal. `number`
    counts from 0, dummy scans included. `complete_at` is on the `time.monotonic` clock.
    """

    series: str
    number: int
    volume: Volume | None
    complete_at: float


@dataclass(frozen=True)
class SeriesEnd:
    """No more volumes of this series will come."""

    series: str


@dataclass(frozen=True)
class Notice:
    """Something for the operator's log; an alarm is also published."""

    code: str
    text: str
    alarm: bool = False


SourceEvent = Arrival | SeriesEnd | Notice


class Source(Protocol):
    """Gives one series at a time, and each of its numbers once, in order."""

    def resume(self, finished: Collection[str], series: str | None, next_number: int) -> None:
        """Before the first poll: leave `finished` alone, and take `series` up at `next_number`."""

    def waitables(self) -> list[zmq.Socket[bytes] | socket.socket]:
        """What turns readable when `poll` has work; the same for the source's whole life."""

    def timeout_s(self) -> float:
        """How long the service may wait before it polls anyway."""

    def poll(self) -> Iterator[SourceEvent]:
        """Yield what is ready, without blocking. Each event is handled before the next is read."""

    def stored(self, series: str, number: int) -> None:
        """The volumes up to `number` are on disk, so their sender may forget them."""

    def close(self) -> None:
        """Release sockets and threads."""
