"""Everything that a run is decoded with, read and checked before the scan."""

from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

from protocols.settings import Protocol
from protocols.tables.events import Event, read_events
from protocols.wire.messages import SetupFields, StudyFields
from rtdecode.engine import Engine, same_tr
from rtdecode.feedback.gauge import GaugeState
from rtdecode.feedback.inputs import FeedbackInputs, load_inputs
from rtdecode.model import Model
from rtdecode.record.layout import Manifest, SourceKind
from rtdecode.record.place import StudyPlace
from rtdecode.signals.plugin_file import PluginFile
from rtdecode.signals.regions.rest_check import check_rest

_SOFTWARE = f"rtdecode {version('rtdecode')}"


@dataclass(frozen=True, eq=False)
class Setup:
    """A model, or none while localizer runs are collected, with the protocol in force.

    `tr_is_inherited` if the protocol's TR is one that training was given, not this command.
    """

    model: Model | None
    protocol: Protocol
    events: tuple[Event, ...]
    feedback_inputs: FeedbackInputs
    tr_is_inherited: bool = False
    study: StudyPlace | None = None
    plugin: PluginFile | None = None

    @classmethod
    def prepare(
        cls,
        model: Model | None,
        protocol: Protocol,
        events: Path | None,
        plugin: PluginFile | None = None,
    ) -> "Setup":
        """Read the files that the protocol and the command name."""
        tr_s = protocol.scanner.tr_s or (model.tr_s if model else None)
        target = protocol.training.target
        table = read_events(events, protocol.events, tr_s=tr_s, target=target) if events else ()
        check_rest(table, protocol, events)
        return cls(
            model, protocol, table, load_inputs(model, protocol, tr_s, plugin), plugin=plugin
        )

    @property
    def checksum(self) -> str | None:
        return self.model.checksum if self.model else None

    @property
    def classes(self) -> list[str]:
        return list(self.model.classes) if self.model else []

    def run_tr_s(self, stated_s: float | None = None) -> float | None:
        """The TR of a run whose headers state this one: the override, theirs, or the model's."""
        tr_s = self.protocol.scanner.tr_s or stated_s
        if self.model and (tr_s is None or same_tr(tr_s, self.model.tr_s)):
            return self.model.tr_s
        return tr_s

    def engine(self, tr_s: float, yoked_index: int) -> Engine:
        """A new engine; InputError if a run with this TR cannot be decoded."""
        inputs = self.feedback_inputs.for_run(yoked_index)
        if self.study:
            inputs = replace(inputs, carried=cast(GaugeState | None, self.study.carried))
        return Engine(self.model, self.protocol, tr_s, self.events, feedback_inputs=inputs)

    def describe(self, tr_s: float | None) -> SetupFields:
        """What any listener may know. It must say nothing that tells a sham run from a true one."""
        model, public = self.model, set(StudyFields.__annotations__)
        return {
            "tr_s": tr_s,
            "classes": self.classes,
            "delay_s": model.delay_s if model else None,
            "localizer_confidence": model.validation.get("mean_confidence") if model else None,
            "model_checksum": self.checksum,
            "live_map": self.feedback_inputs.shown is None or self.protocol.feedback.live_map,
            "study": cast(StudyFields, self.study.model_dump(include=public))
            if self.study
            else None,
            "quantities": [
                q.declaration()
                for signal in self.feedback_inputs.signals
                for q in signal.quantities
            ],
        }

    def manifest(
        self,
        name: str,
        source: SourceKind,
        *,
        series: str | None,
        started_at: float,
        tr_s: float | None,
        yoked_index: int,
    ) -> Manifest:
        return Manifest(
            software=_SOFTWARE,
            name=name,
            source=source,
            series=series,
            started_at=started_at,
            tr_s=tr_s,
            skip_volumes=self.protocol.scanner.skip_volumes,
            model_checksum=self.checksum,
            protocol=self._settings(),
            events=self.events,
            plugin=self.plugin.identity if self.plugin else None,
            yoked_index=yoked_index,
            study=self.study,
        )

    def reproduces(self, manifest: Manifest) -> bool:
        """Whether a replay of that record gives the messages that were published."""
        recorded = {**manifest.protocol, "outputs": None}
        return (
            manifest.model_checksum == self.checksum
            and manifest.study == self.study
            and manifest.plugin == (self.plugin.identity if self.plugin else None)
            and manifest.events == self.events
            and recorded == {**self._settings(), "outputs": None}
        )

    def _settings(self) -> dict[str, Any]:
        return self.protocol.model_dump(mode="json")
