"""Decides which series is live, when it has stalled and when it is over."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from rtdecode.sources.cadence import Cadence
from rtdecode.sources.order import QueuedVolume, VolumeQueue
from rtdecode.sources.pace import Pace
from rtdecode.sources.source import Notice, SeriesEnd, SourceEvent

STALL_TRS = 2.5
_END_AFTER_S = 30.0
_END_AFTER_TRS = 10
_HANDOVER_TRS = 1.5
_ASSUMED_TR_S = 2.0
# A series that came during a run takes over only after this many volumes in a row.
_PERSISTENT = 3
_MAX_SERIES = 16
_VOLUMES_IN_MEMORY = 8


@dataclass
class _Track:
    queue: VolumeQueue
    cadence: Cadence = field(default_factory=Cadence)
    pace: Pace = field(default_factory=Pace)
    n_offered: int = 0
    n_in_a_row: int = 0
    # How many volumes in a row show that this series is now the scanner's run.
    n_needed: int = 1
    shape: tuple[int, ...] | None = None
    stalled: bool = False
    began_at: float = -math.inf  # Its first volume may have waited for the last series to end.
    n_expected: int | None = None


class Sequencer:
    """Takes volumes of any series in any order, and gives what `Source.poll` promises.

    It has no clock of its own. With `take_turns`, a series that comes during a run is decoded
    afterwards; without, it is taken for a localizer or a second stream unless it outlasts the run.
    """

    def __init__(self, tr_s: float | None, *, take_turns: bool) -> None:
        self.tr_s = tr_s
        self._take_turns = take_turns
        self._tracks: dict[str, _Track] = {}
        self._next_numbers: dict[str, int] = {}
        self._live: _Track | None = None
        self._latest: str | None = None
        self._notices: list[Notice] = []

    def resume(
        self, finished: Mapping[str, int], series: str | None, next_number: int, now: float
    ) -> None:
        """See `Source.resume`."""
        self._next_numbers.update(finished)
        self._latest = series or next(reversed(list(finished)), None)
        if series is not None:
            self._next_numbers[series] = next_number
            self._live = self._track(series, now)

    def next_number(self, series: str) -> int:
        """How many of a series' numbers have been given."""
        track = self._tracks.get(series)
        return track.queue.next_number if track else self._next_numbers.get(series, 0)

    def waiting(self, series: str) -> Mapping[int, QueuedVolume]:
        """A series' volumes that are here but not yet given."""
        track = self._tracks.get(series)
        return track.queue.waiting if track else {}

    def is_flowing(self, now: float) -> bool:
        """Whether a run is well under way and on time."""
        live = self._live
        return bool(live and live.n_offered >= _PERSISTENT and now < self._stalled_at(live))

    def offer(
        self, series: str, number: int, offered: QueuedVolume, *, timely: bool = True
    ) -> None:
        """Take a volume. `timely` is false if its arrival says nothing of the export's pace."""
        if number < self.next_number(series):
            return
        track = self._track(series, offered.arrived_at)
        if not track.queue.add(number, offered):
            return
        if track.shape is None and offered.volume:
            track.shape = offered.volume.data.shape
            track.n_needed = max(track.n_needed, self._n_needed(track))
        if number - track.queue.next_number >= _VOLUMES_IN_MEMORY:
            offered.drop_voxels()
        track.n_offered += 1
        track.n_in_a_row += 1
        if timely:
            track.pace.add(offered.arrived_at)
        if track is self._live:
            self._note_overlaps(track)
            tr_s = self.tr_s or track.queue.tr_s
            if timely and tr_s and (notice := track.cadence.add(number, offered.arrived_at, tr_s)):
                self._notices.append(notice)

    def end(self, series: str, now: float, n_volumes: int | None = None) -> None:
        """The series will have no more volumes. It ends once those that wait are given."""
        if series in self._tracks or (n_volumes or 0) > self.next_number(series):
            track = self._track(series, now)
            queue, track.n_in_a_row = track.queue, max(track.n_in_a_row, 1)
            queue.end_at(queue.believable_length() if n_volumes is None else n_volumes)

    def expect(self, series: str, n_volumes: int) -> None:
        """The series ends with this many volumes. Those that are absent still get their time."""
        if track := self._tracks.get(series):
            track.n_expected = min(n_volumes, track.n_expected or n_volumes)

    def abandon(self, series: str) -> None:
        """End a series where it is, without the volumes that wait."""
        if track := self._tracks.get(series):
            track.queue.waiting.clear()
            track.queue.end_at(0)

    def give_up_gap(self, series: str) -> bool:
        """Whether the series' waiting volumes can be given now, with those before them as lost."""
        return not self.is_behind(series) and self._tracks[series].queue.give_up_gap()

    def is_live(self, series: str) -> bool:
        """Whether the series has begun and has not ended."""
        return self._live is not None and self._live.queue.series == series

    def has_gap(self) -> bool:
        """Whether a volume will be given up as lost unless it comes soon."""
        return any(math.isfinite(self._ready_at(track)) for track in self._tracks.values())

    def is_behind(self, series: str) -> bool:
        """Whether another series is live."""
        return self._live is not None and self._live.queue.series != series

    def events(
        self, now: float, *, caught_up: bool = True, look_ahead: bool = False
    ) -> Iterator[SourceEvent]:
        """What is due. Until the source has `caught_up`, silence means nothing.

        `look_ahead` keeps the last volume back, since what is still unread may show it is behind.
        """
        deadline = now if caught_up else -math.inf
        while self._live or self._begin(now, deadline):
            live = self._live
            assert live
            while live.queue.due_at(self._tr_s(live)) <= deadline:
                if look_ahead and len(live.queue.waiting) == 1:
                    return
                if live.stalled:
                    live.stalled = False
                    self._notices.append(Notice("flowing", "Volumes are coming again."))
                yield live.queue.pop(now)
            if self._ends_at(live) > deadline:
                if not live.stalled and self._stalled_at(live) <= deadline:
                    self._raise_stall(live, now)
                break
            yield from self._drain_notices()
            yield self._finish(live)
        yield from self._drain_notices()

    def next_event_at(self) -> float:
        """When `events` will have something, if no volume comes first."""
        live = self._live
        if live is None:
            return min((self._ready_at(track) for track in self._rivals()), default=math.inf)
        stalled_at = math.inf if live.stalled else self._stalled_at(live)
        return min(live.queue.due_at(self._tr_s(live)), self._ends_at(live), stalled_at)

    def sleep_s(self, now: float) -> float:
        """How long until the live series' next volume is due. See `Pace`."""
        return self._live.pace.sleep_s(now) if self._live else math.inf

    def _track(self, series: str, now: float) -> _Track:
        if series not in self._tracks:
            if len(self._tracks) >= _MAX_SERIES:
                idle = [track for track in self._tracks.values() if track is not self._live]
                self._drop(min(idle, key=lambda track: track.queue.last_arrival_at))
            self._tracks[series] = _Track(VolumeQueue(series, self.next_number(series), now))
        return self._tracks[series]

    def _n_needed(self, track: _Track) -> int:
        live = self._live
        if self._take_turns or track is live:
            return 1
        if track.queue.next_number and track.queue.series != self._latest:
            return _PERSISTENT  # One straggler does not bring back an earlier run.
        # A localizer must not end a run that has only stalled.
        under_way = live is not None and live.queue.next_number >= _PERSISTENT
        return 2 if live and under_way and live.shape not in (None, track.shape) else 1

    def _drop(self, track: _Track) -> None:
        queue = track.queue
        del self._tracks[queue.series]
        if queue.next_number:
            self._next_numbers[queue.series] = queue.next_number
        if queue.waiting and track.n_needed == 1:
            text = (
                f"{len(queue.waiting)} stray volume(s) of {queue.series} were left out: the first "
                f"has number {min(queue.waiting)}, but the series reached {queue.next_number}."
            )
            self._notices.append(Notice("stray", text))

    def _note_overlaps(self, live: _Track) -> None:
        for track in self._tracks.values():
            if track is live or self._take_turns or not track.queue.waiting:
                continue
            if track.n_needed < _PERSISTENT:
                text = f"{track.queue.series} came during the run, and is left out."
                self._notices.append(Notice("other_series", text))
            track.n_needed, track.n_in_a_row = _PERSISTENT, 0

    def _rivals(self) -> list[_Track]:
        return [
            track
            for track in self._tracks.values()
            if track is not self._live and track.n_in_a_row >= track.n_needed
        ]

    def _begin(self, now: float, deadline: float) -> bool:
        self._live = next((t for t in self._rivals() if self._ready_at(t) <= deadline), None)
        if self._live:
            self._live.n_needed, self._latest = 1, self._live.queue.series
            self._live.began_at = now
        return self._live is not None

    def _finish(self, live: _Track) -> SeriesEnd:
        self._live = None
        self._drop(live)
        return SeriesEnd(live.queue.series)

    def _ends_at(self, live: _Track) -> float:
        queue, tr_s = live.queue, self._tr_s(live)
        if queue.n_volumes is not None and queue.next_number >= queue.n_volumes:
            return -math.inf
        if queue.next_number == live.n_expected and not queue.waiting:
            return -math.inf
        if queue.due_at(tr_s) < math.inf:
            return math.inf
        ends_at = queue.last_arrival_at + max(_END_AFTER_S, _END_AFTER_TRS * tr_s)
        for rival in self._rivals():
            if rival.n_in_a_row < 2:
                quiet_trs = STALL_TRS
            else:
                # A series of one volume before a longer one was a reference image.
                quiet_trs = 0 if queue.next_number == 1 else _HANDOVER_TRS
            handover_at = max(queue.last_arrival_at + quiet_trs * tr_s, self._ready_at(rival))
            ends_at = min(ends_at, handover_at)
        return ends_at

    def _ready_at(self, track: _Track) -> float:
        return track.queue.due_at(self._tr_s(track))

    def _stalled_at(self, live: _Track) -> float:
        return max(live.queue.last_arrival_at, live.began_at) + STALL_TRS * self._tr_s(live)

    def _raise_stall(self, live: _Track, now: float) -> None:
        live.stalled = True
        text = (
            f"No volume has come for {now - live.queue.last_arrival_at:.1f} s. "
            "Unless the run is over, the export has stopped: check the scanner and the network."
        )
        self._notices.append(Notice("stalled", text, alarm=True))

    def _tr_s(self, track: _Track) -> float:
        return self.tr_s or track.queue.tr_s or _ASSUMED_TR_S

    def _drain_notices(self) -> Iterator[Notice]:
        while self._notices:
            yield self._notices.pop(0)
