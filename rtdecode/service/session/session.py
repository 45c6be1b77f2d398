"""From a source's volumes to runs: when one starts, and when it ends."""

import contextlib
import logging
import time

from protocols.errors import InputError
from protocols.wire.control import MarkerRequest, Reply
from protocols.wire.messages import EndReason
from rtdecode.engine import Engine
from rtdecode.record.layout import SourceKind
from rtdecode.record.writer import RecordWriter, count_sham_runs
from rtdecode.service.run import setting_warnings
from rtdecode.service.run.clock import RunClock, service_clock, start_implied_by
from rtdecode.service.run.recorded_run import RecordedRun
from rtdecode.service.run.setup import Setup
from rtdecode.service.session.marker_router import MarkerRouter
from rtdecode.service.session.publisher import Publisher
from rtdecode.service.session.recovery import Recovery, step_from_record
from rtdecode.service.session.visit_setups import VisitSetups
from rtdecode.service.storage.archive import Archive
from rtdecode.service.storage.saver import Saver
from rtdecode.sources.source import Arrival
from rtdecode.study.visit import OtherScan

_NOMINAL_TR_S = 2.0  # Paces the clock of a run whose TR nobody knows.
_CATCH_UP_S = 120.0  # Longer than a folder looks back at start-up, and than it takes to do so.
_OF_ANOTHER_VISIT = (
    "This scan was begun under {}, and is now recorded for this visit too. If it is not this "
    "participant's, choose this run again and repeat it."
)
_log = logging.getLogger("rtdecode")


class Session:
    """The runs of one `--out` folder, of which at most one is open."""

    def __init__(
        self,
        setup: Setup,
        kind: SourceKind,
        archive: Archive,
        markers: MarkerRouter,
        publisher: Publisher,
        saver: Saver,
        visit: VisitSetups | None = None,
        watching_since: float | None = None,
    ) -> None:
        self.setup = setup
        self.visit = visit
        self.archive = archive
        self.markers = markers
        self.run: RecordedRun | None = None
        self.clock: RunClock | None = None
        self.recovery = Recovery(archive, markers, publisher, self._reopen)
        self._kind = kind
        self._publisher = publisher
        self._saver = saver
        self._spare: Engine | None = None
        self._began_at = service_clock()
        self._of_other_visits: dict[str | None, OtherScan] = {}
        if visit and kind == "folder":
            starting_s = self._began_at - (watching_since or self._began_at)
            self._of_other_visits = visit.visit.scans_elsewhere(_CATCH_UP_S + starting_s)
        self._follow_plan(archive.latest)

    def receive(self, arrival: Arrival) -> None:
        """The hot path: decide on a volume, then hand it to the saver."""
        if self.run is None or self.run.manifest.series != arrival.series:
            self._switch_to(arrival)
        run, clock = self.run, self.clock
        if run and clock:
            number = arrival.number - run.manifest.skip_volumes
            overdue = clock.observe(number, service_clock(arrival.complete_at))
            self.markers.release(run, clock)
            if number > run.n_volumes:
                self.recovery.replay(run, until=number)
            if number == run.n_volumes:
                self._decide(run, arrival, late=overdue or arrival.behind)
        self._saver.confirm(arrival.series, arrival.number)

    def end(self, reason: EndReason) -> None:
        """End the open run, if there is one."""
        run = self.run
        if run is None:
            return
        self.recovery.replay(run, until=run.position)
        # A log that ends with `run_end` promises that the volumes are saved.
        self._saver.drain()
        self.check_disk()
        if warning := setting_warnings.about_unit(self.setup, run.manifest.tr_s, run.n_volumes):
            run.alarm_once("event_unit", warning)
        run.end(reason)
        self._saver.sync(run.record.log.path)
        self.run = None
        if self.visit and (attempt := run.attempt()):
            self.visit.note(attempt)
            self._follow_plan()
        if self.markers.paused(run):  # Nobody expects a restarted scan to lift a pause.
            with contextlib.suppress(InputError):
                self.mark(MarkerRequest(kind="pause"))

    def stop(self) -> None:
        """End the open run, unless its source still owes volumes that a restart can fetch."""
        if self.run and self.run.n_volumes == self.run.position:
            self.end("stopped")
        self._saver.drain()
        self.archive.retry()

    def mark(self, request: MarkerRequest) -> Reply:
        """Record a marker, and give the reply to its sender."""
        reply = self.markers.take(request, self.run, self.clock)
        self._saver.sync(
            self.run.record.markers.path if self.run and reply["run"] else self.markers.path
        )
        return reply

    def use(self, setup: Setup) -> None:
        """Decode the coming runs with another setup."""
        self.setup, self._spare = setup, None
        self._follow_plan()

    def prepare(self) -> None:
        """Build the next run's engine while there is time, not when its first volume is in."""
        if self.run and self.clock and self.clock.is_silent() and _is_complete(self.run.record):
            self.end("ended")  # A folder would not say so before the next scan begins.
        self._follow_plan()
        tr_s = self.setup.run_tr_s()
        if self.run is None and self._spare is None and tr_s is not None:
            with contextlib.suppress(InputError):  # The run will raise it as an alarm.
                self._spare = self.setup.engine(tr_s, self._yoked_index())

    def alarm(self, code: str, text: str) -> None:
        if code == "stalled" and self.run and _is_complete(self.run.record):
            self.end("ended")  # By the plan it is over, so there is nothing to check.
        elif self.run:
            self.run.alarm(code, text)
        else:
            self._publisher.alarm_outside_run(code, text)

    def check_disk(self) -> None:
        if self.run and (error := self.run.record.error or self._saver.error):
            text = (
                f"The record cannot be written ({error.strerror}). Decoding goes on. Free some "
                "space in the --out folder, and what waits in memory will be written."
            )
            self.run.alarm_once("record_failed", text)

    def _decide(self, run: RecordedRun, arrival: Arrival, late: bool) -> None:
        number, files, volume = run.n_volumes, run.record.volume_files, arrival.volume
        if volume is None or (number < run.position and files.is_settled(number)):
            step_from_record(run, arrival.complete_at)
        else:
            run.step(volume, arrival.complete_at, late)
            self._saver.save(files, number, volume)
            if warning := setting_warnings.about_tr(self.setup, volume.tr_s):
                run.alarm_once("other_tr", warning)

    def _switch_to(self, arrival: Arrival) -> None:
        if arrival.series == self.recovery.abandoned and arrival.number > 0:
            return
        self.end("ended")
        if self.visit and not self._plan_takes(self.visit, arrival):
            self.recovery.abandoned = arrival.series
            return
        earlier = self.recovery.resume(arrival, self.setup)
        if self.run:
            self.alarm("run_resumed", "More volumes of this run have come, so it goes on.")
        elif self.recovery.abandoned is None and (earlier or arrival.volume):
            # Volumes that were lost before the first one do not tell the TR.
            self._open(self._new_record(arrival, earlier))
            if self.visit and (problem := self.visit.problem()):
                self.alarm("run_not_ready", f"This scan is only recorded, since {problem}")
            if other := self._of_other_visits.pop(arrival.series, None):
                self.alarm("other_visit", _OF_ANOTHER_VISIT.format(", ".join(other.visit)))

    def _plan_takes(self, visit: VisitSetups, arrival: Arrival) -> bool:
        """Late volumes of a run that is done must not pass for the next run of the plan."""
        is_catching_up = service_clock() - self._began_at < _CATCH_UP_S
        other = self._of_other_visits.get(arrival.series)
        if is_catching_up and other and other.is_over:
            del self._of_other_visits[arrival.series]
            _log.info("The latest scan in the folder belongs to another visit, and is left out.")
            return False
        earlier = self.archive.find(arrival.series) if arrival.number > 0 else None
        visit.retry()
        self._follow_plan(earlier)
        if earlier and _is_complete(earlier):
            return earlier is self.archive.latest and self.setup.reproduces(earlier.manifest)
        return True

    def _follow_plan(self, earlier: RecordWriter | None = None) -> None:
        """Between runs, take the setup with which `earlier` can go on, or else the next run's."""
        if self.visit and self.run is None:
            setup = earlier and self.visit.continuing(earlier.manifest)
            if (setup := setup or self.visit.upcoming()) is not self.setup:
                self.setup, self._spare = setup, None

    def _yoked_index(self) -> int:
        """A plan names each run's donor, whose values are varied a little in a repeat."""
        place = self.setup.study
        return place.attempt - 1 if place else count_sham_runs(self.archive.out)

    def _reopen(self, record: RecordWriter) -> None:
        try:
            self._open(record)
        except Exception:
            self.run = None
            raise

    def _new_record(self, arrival: Arrival, earlier: RecordWriter | None) -> RecordWriter:
        """If the scan began under other settings, it is decoded again from its first volume."""
        stated_tr_s = arrival.volume.tr_s if arrival.volume else None
        tr_s = self.setup.run_tr_s(stated_tr_s or (earlier.manifest.tr_s if earlier else None))
        number = arrival.number - self.setup.protocol.scanner.skip_volumes
        arrived_at = service_clock(arrival.complete_at)
        yoked_index = self._yoked_index()
        record = self.archive.create(
            lambda name: self.setup.manifest(
                name,
                self._kind,
                series=arrival.series,
                started_at=start_implied_by(number, arrived_at, tr_s or _NOMINAL_TR_S),
                tr_s=tr_s,
                yoked_index=yoked_index,
            )
        )
        if earlier:
            record.inherit(earlier)
        return record

    def _open(self, record: RecordWriter) -> None:
        tr_s = record.manifest.tr_s
        is_new = len(record.log) == 0
        spare, self._spare = self._spare, None
        if not (is_new and tr_s == self.setup.run_tr_s()):
            spare = None
        heard_at = service_clock()
        with contextlib.suppress(OSError):
            heard_at -= max(time.time() - record.log.path.stat().st_mtime, 0.0)
        self.clock = RunClock(tr_s or _NOMINAL_TR_S, record.manifest.started_at, heard_at)
        self.markers.follow(record)
        self.run = run = RecordedRun(record, self.setup, self._publisher.send, spare)
        self.recovery.replay_saved(run)
        if run.position:
            self.clock.observe(run.position - 1, heard_at)


def _is_complete(record: RecordWriter) -> bool:
    place = record.manifest.study
    return bool(place and place.is_complete(len(record.log.decision_seqs), record.manifest.tr_s))
