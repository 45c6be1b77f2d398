"""What the sources that listen on a ZeroMQ socket share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np
import zmq

from protocols.limits import MAX_FEED_MESSAGE_BYTES
from protocols.wire.access import Access, Gate
from protocols.wire.feed import FeedGrid, RefusedError
from rtdecode.sources.sequencer import Sequencer
from rtdecode.sources.source import LONGEST_POLL_S, LONGEST_WAIT_S, Notice, SourceEvent
from rtdecode.volumes.volume import Volume

_QUEUED_MESSAGES = 8
_MAX_WAITING = 64
_ALARM_INTERVAL_S = 1.0


class SocketSource(ABC):
    """A `Source` that hands each message to `_take`."""

    def __init__(
        self,
        socket_type: int,
        address: str,
        option: str,
        tr_s: float | None,
        access: Access,
        clock: Callable[[], float],
        n_queued: int = _QUEUED_MESSAGES,
    ) -> None:
        self.tr_s = tr_s
        self._clock = clock
        self._sequencer = Sequencer(tr_s, take_turns=True)
        self._alarmed_at = -_ALARM_INTERVAL_S
        self._notices: list[Notice] = []
        self._gate = Gate(access)
        try:
            self._socket = self._gate.listen(
                socket_type,
                address,
                option,
                max_bytes=MAX_FEED_MESSAGE_BYTES,
                n_queued=n_queued,
            )
        except BaseException:
            self._gate.close()
            raise

    def resume(self, finished: Mapping[str, int], series: str | None, next_number: int) -> None:
        """See `Source.resume`."""
        self._sequencer.resume(finished, series, next_number, self._clock())

    def waitables(self) -> list["zmq.Socket[bytes] | int"]:
        """See `Source.waitables`."""
        return [self._socket]

    def timeout_s(self) -> float:
        """See `Source.timeout_s`."""
        now = self._clock()
        due_s = max(self._sequencer.next_event_at() - now, 0.0)
        return min(due_s, self._sequencer.sleep_s(now), LONGEST_WAIT_S)

    def poll(self) -> Iterator[SourceEvent]:
        """See `Source.poll`."""
        self._sequencer.tr_s = self.tr_s
        started_at = now = self._clock()
        while self._socket.get(zmq.EVENTS) in (zmq.POLLIN, zmq.POLLIN | zmq.POLLOUT):
            if now > started_at + LONGEST_POLL_S:
                yield from self._sequencer.events(now, caught_up=False)
                return
            frames = [frame.buffer for frame in self._socket.recv_multipart(copy=False)]
            try:
                self._take(frames, now)
            except RefusedError as error:
                self._refuse(error)
            while self._notices:
                yield self._notices.pop(0)
            yield from self._sequencer.events(now, caught_up=False, look_ahead=True)
            now = self._clock()
        yield from self._sequencer.events(started_at)

    @abstractmethod
    def stored(self, series: str, number: int) -> None:
        """See `Source.stored`."""

    def close(self) -> None:
        """See `Source.close`. The last replies get a moment to leave."""
        self._socket.close(linger=200)
        self._gate.close()

    @abstractmethod
    def _take(self, frames: list[memoryview], now: float) -> None:
        """Answer one message and offer its volume. Raises RefusedError."""

    def _has_room(self, series: str, number: int) -> bool:
        sequencer = self._sequencer
        return len(sequencer.waiting(series)) < _MAX_WAITING or number <= sequencer.next_number(
            series
        )

    def _send(self, *frames: bytes) -> None:
        with suppress(zmq.ZMQError):  # The peer is gone, or does not read.
            self._socket.send_multipart(frames, zmq.NOBLOCK)

    def _refuse(self, error: RefusedError) -> None:
        self._warn(f"A feed message was refused: {error}.")

    def _warn(self, text: str) -> None:
        # A flood of bad messages must not become a flood of alarms.
        alarm = (now := self._clock()) >= self._alarmed_at + _ALARM_INTERVAL_S
        if alarm:
            self._alarmed_at = now
        self._notices.append(Notice("bad_message", text, alarm=alarm))


def to_volume(grid: FeedGrid, frame: memoryview) -> Volume:
    """The volume in a frame, without a copy unless the frame's memory is misaligned."""
    data = grid.voxels(frame)
    if not data.flags.aligned:
        data = data.copy(order="K")
    data.flags.writeable = False
    return Volume(data, np.array(grid.affine), grid.tr_s, grid.slice_times_s)
