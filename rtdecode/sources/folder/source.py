"""Live volumes from the folder that a scanner exports to.

A file's way: `Watcher` sees it, `Intake` reads it once it is whole, `NamedRuns` finds its run if
only its name numbers it, `TrCheck` settles its TR, and `Sequencer` gives it out in turn.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import zmq

from protocols.settings.scanner import ScannerSettings
from rtdecode.sources.folder.backlog import OldVolume, Search, latest_run
from rtdecode.sources.folder.intake import Intake, LastVolume, Read
from rtdecode.sources.folder.naming import NamedRuns, StartOver, names_of
from rtdecode.sources.folder.tr_check import Timed, TrCheck
from rtdecode.sources.folder.watcher import Change, Watcher
from rtdecode.sources.order import QueuedVolume
from rtdecode.sources.sequencer import STALL_TRS, Sequencer
from rtdecode.sources.source import (
    LONGEST_POLL_S,
    LONGEST_WAIT_S,
    Arrival,
    Notice,
    SeriesEnd,
    SourceEvent,
)
from rtdecode.volumes.assembler import warm_up
from rtdecode.volumes.series import SeriesVolume
from rtdecode.volumes.timing import late_start
from rtdecode.volumes.volume import Volume

_LONGEST_STALL_S = 3600.0


class FolderSource:
    """A `Source` that goes from run to run under `folder`, unattended.

    A `watcher` is its caller's to start. The other keyword arguments let a test own time.
    """

    def __init__(
        self,
        folder: Path,
        settings: ScannerSettings,
        tr_s: float | None,
        *,
        clock: Callable[[], float] = time.perf_counter,
        time_of_day: float | None = None,
        watcher: Watcher | None = None,
    ) -> None:
        self.tr_s = tr_s
        self._settings, self._clock = settings, clock
        self._watcher = watcher or Watcher(Path(folder))
        self._started_at = time_of_day or self._watcher.started_at
        self._intake = Intake(settings)
        self._tr_check = TrCheck()
        self._starts_late: str | None = None
        self._names = NamedRuns()
        self._sequencer = Sequencer(tr_s, take_turns=False)
        self._unread: deque[Change] = deque()
        self._met: set[str] = set()
        self._offered_at = -math.inf
        self._searching: Iterator[None] | None = None
        self.resume({}, None, 0)
        warm_up()
        if watcher is None:
            self._watcher.start()

    def resume(self, finished: Mapping[str, int], series: str | None, next_number: int) -> None:
        """See `Source.resume`."""
        interrupted = [] if series is None else [series]
        self._sequencer.resume(finished, series, next_number, self._clock())
        self._names.resume([*finished, *interrupted])
        search = Search(
            self._settings,
            wanted=[names_of(key) for key in interrupted],
            next_number=self._sequencer.next_number,
            recent_at=self._started_at,
            known={names_of(key) for key in [*finished, *interrupted]},
        )
        self._searching = self._catch_up(search)

    def waitables(self) -> list["zmq.Socket[bytes] | int"]:
        """See `Source.waitables`."""
        return [*self._watcher.descriptors()]

    def timeout_s(self) -> float:
        """See `Source.timeout_s`."""
        if self._unread or self._searching:
            return 0.0
        due_at = min(self._sequencer.next_event_at(), self._intake.next_retry_at())
        due_at, now = min(due_at, self._tr_check.next_due_at()), self._clock()
        # Staying awake would keep the interpreter from a thread that has to find the file.
        sleep_s = math.inf if self._watcher.needs_thread else self._sequencer.sleep_s(now)
        return min(max(due_at - now, 0.0), sleep_s, LONGEST_WAIT_S)

    def poll(self) -> Iterator[SourceEvent]:
        """See `Source.poll`."""
        self._sequencer.tr_s = self.tr_s or self._settings.tr_s
        self._watcher.busy = True
        try:
            yield from self._work(self._clock())
        finally:
            self._watcher.busy = False

    def stored(self, series: str, number: int) -> None:
        """The files stay where they are, so there is nobody to tell."""

    def close(self) -> None:
        """See `Source.close`."""
        self._watcher.close()

    def _work(self, started_at: float) -> Iterator[SourceEvent]:
        for happened in self._watcher.take():
            if isinstance(happened, Notice):
                yield happened
            else:
                self._unread.append(happened)
        if due := self._intake.due(started_at):
            self._unread.extend(Change(path) for path in due)
        while self._unread or self._searching:
            now = self._clock()
            if now > started_at + LONGEST_POLL_S:
                # A flood of other files must not keep a volume back.
                look_ahead = now < self._offered_at + 5 * LONGEST_POLL_S
                yield from self._events(now, caught_up=False, look_ahead=look_ahead)
                return
            if self._searching:
                if next(self._searching, True):
                    self._searching = None
            else:
                yield from self._read(self._unread.popleft(), now)
        yield from self._offer_all(self._tr_check.overdue(started_at), timely=False)
        # Silence is judged as of the moment when the folder was last asked.
        yield from self._events(started_at, caught_up=True)
        if self._sequencer.has_gap():
            self._watcher.relist()

    def _read(self, change: Change, now: float) -> Iterator[SourceEvent]:
        tr_s = self._sequencer.tr_s
        for result in self._intake.read(change.path, now, tr_s, renamed=change.renamed):
            if isinstance(result, Notice):
                yield result
            elif isinstance(result, LastVolume):
                self._sequencer.expect(result.series, result.n_volumes)
            elif not self._look_back(result.found, change, now):
                ready: Iterable[Timed | Notice] = [(result, now)]
                if not self._settings.tr_s:
                    ready = self._tr_check.add(result, now, self.tr_s)
                notices = self._offer_all(ready, timely=change.timely)
                self._offered_at = now
                if self._unread:
                    yield from self._events(now, caught_up=False, look_ahead=True)
                yield from notices

    def _events(
        self, now: float, *, caught_up: bool, look_ahead: bool = False
    ) -> Iterator[SourceEvent]:
        for event in self._sequencer.events(now, caught_up=caught_up, look_ahead=look_ahead):
            if isinstance(event, SeriesEnd) and names_of(event.series) == event.series:
                self._intake.forget(event.series)
            yield event
            if isinstance(event, Arrival):
                yield from self._remark_on_start(event)

    def _remark_on_start(self, arrival: Arrival) -> Iterator[Notice]:
        if arrival.volume is None:
            if arrival.number == 0:
                self._starts_late = arrival.series
            return
        skip = self._settings.skip_volumes
        if self._starts_late == arrival.series and arrival.number > skip:
            text = late_start(arrival.number, skip, self._sequencer.tr_s or arrival.volume.tr_s)
            yield Notice("late_start", f"This run {text}", alarm=True)
        self._starts_late = None

    def _offer_all(self, ready: Iterable[Timed | Notice], *, timely: bool) -> list[Notice]:
        notices = []
        for item in ready:
            notices += [item] if isinstance(item, Notice) else self._offer(*item, timely=timely)
        return notices

    def _reload(self, paths: tuple[Path, ...], tr_s: float | None) -> Volume | None:
        volume = self._intake.reload(paths)
        return volume and replace(volume, tr_s=tr_s)

    def _offer(self, read: Read, now: float, *, timely: bool) -> list[Notice]:
        found = read.found
        series, number = found.series, found.number
        if found.counter is not None:
            run = self._names.run_of(found)
            series, number = run.key, found.counter - run.first_counter
            pause_s = STALL_TRS * (self._sequencer.tr_s or found.volume.tr_s or 1.0)
            if start_over := self._names.check(
                found, self._sequencer.next_number(series), now, pause_s
            ):
                return self._start_over(found, start_over, now)
        next_number = self._sequencer.next_number(series)
        if number < next_number:
            return self._remark_on_repeat(series, number)
        notices = []
        if read.spoiled:
            offered = QueuedVolume(None, now)
            notices.append(Notice("blank", f"The file of volume {number} was left part blank."))
        else:
            # A file of many volumes would have to be read again for each.
            reload = partial(self._reload, found.paths, found.volume.tr_s)
            offered = QueuedVolume(found.volume, now, None if read.shares_file else reload)
        self._sequencer.offer(series, number, offered, timely=timely and not self._unread)
        if number == 0 and found.about.caveat:
            notices.append(Notice("format", found.about.caveat))
        if number == next_number and number + 1 == found.about.planned_volumes:
            self._sequencer.end(series, now)
        elif number + 1 == found.about.planned_volumes:
            self._sequencer.expect(series, number + 1)
        return notices

    def _remark_on_repeat(self, series: str, number: int) -> list[Notice]:
        if number < 0:
            text = "A file numbered 0 came late in a run counted from 1: its numbers are 1 too low."
            return [Notice("numbering", text, alarm=self._sequencer.is_live(series))]
        if number == 0 and not self._sequencer.is_live(series):
            return [Notice("repeat", f"{series} was exported again, and is not decoded twice.")]
        return []

    def _start_over(self, found: SeriesVolume, how: StartOver, now: float) -> list[Notice]:
        self._intake.forget(found.series)
        self._unread.extendleft(Change(path, renamed=True) for path in reversed(how.paths))
        if not how.misnumbered:
            self._sequencer.end(how.key, now)
            return []
        self._sequencer.abandon(how.key)
        if self._sequencer.next_number(how.key) == 0:
            return []
        text = "File 0 came after file 1, so the run starts again with the right numbers."
        return [Notice("numbering", text, alarm=True)]

    def _look_back(self, found: SeriesVolume, change: Change, now: float) -> bool:
        """Start a search of the old files if this one shows that their series goes on."""
        if found.series in self._met:
            return False
        self._met.add(found.series)
        old_files = self._watcher.old_files
        if found.number == 0 or not old_files or self._sequencer.is_flowing(now):
            return False
        try:
            if old_files[0].modified_at < change.path.stat().st_mtime - _LONGEST_STALL_S:
                return False
        except OSError:
            return False
        self._unread.extendleft(Change(path, change.renamed) for path in reversed(found.paths))
        search = Search(self._settings, [found.series], self._sequencer.next_number)
        self._searching = self._catch_up(search, OldVolume.of(found, math.inf))
        return True

    def _catch_up(self, search: Search, newest: OldVolume | None = None) -> Iterator[None]:
        yield from search.steps(self._watcher.old_files)
        paths: list[Path] = []
        for series, volumes in reversed(search.volumes.items()):
            self._met.add(series)
            if newest:
                volumes = [newest, *(old for old in volumes if old.paths != newest.paths)]
            paths += [path for old in self._undecoded(series, volumes) for path in old.paths]
        paths += reversed(search.unfinished)
        self._unread.extendleft(
            Change(path, timely=False) for path in reversed(dict.fromkeys(paths))
        )

    def _undecoded(self, series: str, newest_first: list[OldVolume]) -> list[OldVolume]:
        volumes, lowest = newest_first, 0
        if volumes and volumes[0].fingerprint is not None:
            volumes = latest_run(volumes)
            fingerprints = {old.number: old.fingerprint or 0 for old in volumes}
            run = self._names.known(series)
            if run and run.adopt(fingerprints, overwrite_another=len(volumes) < len(newest_first)):
                lowest = run.first_counter + self._sequencer.next_number(run.key)
            elif run:
                self._names.forget(series)
                self._sequencer.end(run.key, self._clock())
        return sorted((old for old in volumes if old.number >= lowest), key=lambda old: old.number)
