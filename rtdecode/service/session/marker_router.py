"""Decides which run a marker belongs to, and where it lies on that run's clock."""

import contextlib
import uuid
from pathlib import Path

from protocols.errors import InputError, warn
from protocols.limits import MAX_EVENTS
from protocols.wire.control import NEXT_RUN, MarkerRequest, Reply
from protocols.wire.markers import Marker
from rtdecode.record.journal import Journal, read_entries, to_line
from rtdecode.record.layout import PlacedMarker
from rtdecode.record.writer import RecordWriter, replace_file
from rtdecode.service.run.clock import RunClock, service_clock
from rtdecode.service.run.recorded_run import RecordedRun

# How long before the first scan a marker's moment may lie, and still be of that run.
_MAX_LEAD_S = 10.0
_MAX_AHEAD_S = 86_400.0
_SWITCHES = ("pause", "resume")
_RETRY_S = 5.0  # Between scans, an id that comes again after this long is the next run's.
# How far from a run's present a program that is still on its clock may place a marker.
_MOST_LATE_S, _MOST_EARLY_S = 30.0, 60.0
_JITTER_S = 10.0  # Runs of one design begin with a marker at much the same time.
_LEFT = (
    "Markers that were timed on the clock of the run before are left out of this one ({}). "
    'If they were for this run, send them with run="next".'
)


class MarkerRouter:
    """While no volumes come, markers wait here, on disk, for the run of the next volume.

    That includes a run which is open but silent: the scan may be over, and the markers those
    that the stimulus program sends ahead of the next one.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._journal = Journal(path)
        self._placed: dict[str, Marker] = {}
        self._known: set[Marker] = set()
        self._placed_in: str | None = None
        self._placed_at = service_clock()
        self.waiting: dict[str, MarkerRequest] = {}
        try:
            requests = map(MarkerRequest.model_validate, read_entries(path))
            self.waiting = {str(request.id): request for request in requests}
        except (InputError, ValueError):
            warn(f"{path} is damaged, so markers sent ahead of the next run must be sent again.")
            self._keep([])

    def follow(self, record: RecordWriter) -> None:
        """Learn the markers of the latest run, to know a retry when it comes."""
        markers = map(PlacedMarker.model_validate, record.markers)
        self._placed = {placed.id: placed.marker for placed in markers}
        self._known = set(self._placed.values())
        self._placed_in = record.manifest.name
        waiting = self.waiting.values()
        if any(request.id in self._placed for request in waiting):
            self._keep([r for r in waiting if r.id not in self._placed or r.run == NEXT_RUN])

    def take(
        self, request: MarkerRequest, run: RecordedRun | None, clock: RunClock | None
    ) -> Reply:
        """Record the marker and give the reply. `run` is open; `clock` is the latest run's."""
        key = request.id or uuid.uuid4().hex
        is_live = bool(run and clock and not clock.is_silent())
        may_be_retry = service_clock() - self._placed_at < _RETRY_S or is_live
        if earlier := self.waiting.get(key) or (self._placed.get(key) if may_be_retry else None):
            return self._repeat(request, earlier)
        if len(self._placed if run else ()) + len(self.waiting) >= MAX_EVENTS:
            raise InputError(f"A run can have at most {MAX_EVENTS} markers.")
        name = run.manifest.name if run else None
        if request.run not in (None, NEXT_RUN, name):
            raise InputError(f"{request.run!r} is not the run in progress ({name or 'none is'}).")
        request = _with_id_and_moment(request, key)
        if run and clock and request.run != NEXT_RUN and (request.run or is_live):
            placed = _place(request, run, clock)
            if self._is_new(placed):
                run.mark(placed)
                self._note(placed)
            return {"run": name, "time": placed.marker.time_s}
        if clock and self._continues(request, clock):
            request = request.model_copy(update={"run": self._placed_in})
        elif key in self._placed:
            request = request.model_copy(update={"run": NEXT_RUN})
        self.waiting[key] = request
        self._journal.append(_line(request))
        return {"run": None, "time": request.time}

    def release(self, run: RecordedRun, clock: RunClock) -> None:
        """A volume of this run has come, so it gets the markers that have waited for it."""
        if not self.waiting:
            return
        waiting = list(self.waiting.values())
        for_next = [r for r in waiting if r.run == NEXT_RUN and run.position > 0]
        if len(for_next) == len(self.waiting):
            return
        ours = (None, run.manifest.name, NEXT_RUN if run.position == 0 else None)
        n_left = sum(r.run not in (*ours, NEXT_RUN) and r.label is not None for r in waiting)
        for request in _latest_of_each_onset([r for r in waiting if r.run in ours]):
            try:
                placed = _place(request, run, clock)
            except InputError:
                continue  # It was sent after the end of an earlier run.
            if self._is_new(placed):
                run.schedule(placed)
                self._note(placed)
        self._keep(for_next)
        if n_left:
            run.alarm("marker_refused", _LEFT.format(n_left))

    def discard(self) -> int:
        """Forget the blocks and trials that wait, and say how many they were."""
        n_before = len(self.waiting)
        self._keep([request for request in self.waiting.values() if request.kind in _SWITCHES])
        return n_before - len(self.waiting)

    def paused(self, run: RecordedRun | None) -> bool:
        """Whether feedback will be paused for the next volume."""
        switches = [request.kind for request in self.waiting.values() if request.kind in _SWITCHES]
        return switches[-1] == "pause" if switches else bool(run and run.paused)

    def close(self) -> None:
        self._journal.close()

    def _is_new(self, placed: PlacedMarker) -> bool:
        """A stimulus program that is restarted sends its schedule again, under other ids."""
        is_scheduled = placed.marker.kind not in _SWITCHES and not placed.by_clock
        return placed.id not in self._placed and not (is_scheduled and placed.marker in self._known)

    def _note(self, placed: PlacedMarker) -> None:
        self._placed[placed.id], self._placed_at = placed.marker, service_clock()
        self._known.add(placed.marker)

    def _repeat(self, request: MarkerRequest, earlier: Marker | MarkerRequest) -> Reply:
        if (request.kind, request.label) != (earlier.kind, earlier.label):
            raise InputError(f"The id {request.id!r} is that of another marker. Give each its own.")
        if isinstance(earlier, Marker):
            return {"run": self._placed_in, "time": earlier.time_s}
        return {"run": None, "time": earlier.time}

    def _continues(self, request: MarkerRequest, clock: RunClock) -> bool:
        """Whether the sender is still on the last run's clock, as when a scan was broken off."""
        time_s = request.time if request.volume is None else request.volume * clock.tr_s
        if request.run or time_s is None:
            return False
        timed = (r for r in reversed(self.waiting.values()) if r.clock is None)
        if (previous := next(timed, None)) and previous.run != self._placed_in:
            return False
        ahead_s = time_s - clock.run_time_s(service_clock())
        onsets_s = [marker.time_s for marker in self._known if marker.kind not in _SWITCHES]
        if onsets_s and time_s > min(onsets_s) + _JITTER_S:
            return -_MOST_LATE_S <= ahead_s <= _MOST_EARLY_S
        return time_s >= clock.run_time_s(clock.heard_at) and abs(ahead_s) <= 2 * clock.tr_s

    def _keep(self, requests: list[MarkerRequest]) -> None:
        self.waiting = {str(request.id): request for request in requests}
        self._journal.close()
        with contextlib.suppress(OSError):
            if requests:
                replace_file(self.path, b"".join(map(_line, requests)))
            else:
                self.path.unlink(missing_ok=True)
        self._journal = Journal(self.path)


def _latest_of_each_onset(requests: list[MarkerRequest]) -> list[MarkerRequest]:
    """A schedule that was sent for a scan which never started gives way to the next one."""

    def onset(r: MarkerRequest) -> object:
        return (r.time, r.volume) if r.kind == "block" and r.clock is None else r.id

    latest = {onset(request): request for request in requests}
    return [request for request in requests if latest[onset(request)] is request]


def _line(request: MarkerRequest) -> bytes:
    return to_line(request.model_dump(exclude_none=True))


def _with_id_and_moment(request: MarkerRequest, key: str) -> MarkerRequest:
    is_now = request.time is None and request.volume is None and request.clock is None
    return request.model_copy(update={"id": key, **({"clock": service_clock()} if is_now else {})})


def _place(request: MarkerRequest, run: RecordedRun, clock: RunClock) -> PlacedMarker:
    if request.clock is not None:
        time_s = _run_time_s(request.clock, request.kind, run, clock)
    elif request.volume is not None:
        time_s = request.volume * clock.tr_s
    else:
        time_s = request.time or 0.0
    marker = Marker(request.kind, time_s, request.duration, request.label, request.group)
    by_clock = request.clock is not None
    return PlacedMarker(id=str(request.id), position=run.position, by_clock=by_clock, marker=marker)


def _run_time_s(clock_s: float, kind: str, run: RecordedRun, clock: RunClock) -> float:
    time_s, ahead_s = round(clock.run_time_s(clock_s), 6), clock_s - service_clock()
    if kind in _SWITCHES and ahead_s < clock.tr_s:
        # It must act on the next decision, however far the volumes are behind the clock.
        return min(max(time_s, 0.0), (run.position + 1) * clock.tr_s)
    if time_s < -run.manifest.skip_volumes * clock.tr_s - _MAX_LEAD_S or ahead_s > _MAX_AHEAD_S:
        raise InputError(
            f"The clock reading {clock_s} lies outside {run.manifest.name}. It must be on the "
            "service's clock: measure the offset with `clock` requests."
        )
    return time_s
