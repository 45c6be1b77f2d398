"""Blocks that are accepted, but would give the participant the wrong feedback or none."""

import bisect
from difflib import get_close_matches

from protocols.settings.feedback import FeedbackSettings
from protocols.tables.labels import label_key, match_label
from protocols.wire.markers import Marker
from protocols.wire.messages import DecisionMessage
from rtdecode.service.run.setup import Setup
from rtdecode.signals.regions.rest_check import misspelt_rest

PATIENCE_S = 90.0
_LONGEST_LEAD_IN_S = 600.0

CodedWarning = tuple[str, str]


class BlockWarnings:
    """Follows one run's markers and decisions. A warning is an alarm's code and text."""

    def __init__(self, setup: Setup, tr_s: float) -> None:
        self._classes, self._tr_s = setup.classes, tr_s
        self._spans = sorted(
            (event.onset_s, event.onset_s + event.duration_s, label)
            for event in setup.events
            if (label := match_label(event.label, self._classes))
        )
        self._expected = bool(setup.events) or setup.protocol.feedback != FeedbackSettings()
        self._by_class, self._signal = setup.protocol.feedback.by_class, setup.feedback_inputs.shown
        self._settings, self._settled = setup.protocol.feedback, False

    def about_marker(self, marker: Marker) -> CodedWarning | None:
        """A label that is nearly a class or rest, or two classes at once."""
        if marker.kind != "block":
            return None
        self._expected = True
        if label := match_label(marker.label or "", self._classes):
            return self._add((marker.time_s, marker.time_s + (marker.duration_s or 0.0), label))
        keys = {label_key(name): name for name in self._classes}
        for near in get_close_matches(label_key(marker.label or ""), keys, 1, 0.8):
            return "block_label", (
                f"A block is labelled {marker.label!r}, which is no class, so it has no target. "
                f"If {keys[near]!r} was meant, mend the stimulus program."
            )
        if self._signal and (meant := misspelt_rest(marker.label or "", self._settings)):
            return "block_label", (
                f"A block is labelled {marker.label!r}, which counts as a task. If {meant!r} was "
                "meant, mend the stimulus program, or add the label to [feedback] rest_labels."
            )
        return None

    def about_decision(self, decision: DecisionMessage) -> CodedWarning | None:
        """A run that is set up for feedback, and has had nothing to give it for."""
        feedback, time_s = decision["feedback"], decision["time"]
        if self._settled or not feedback or not self._signal or time_s is None:
            return None
        if not self._by_class:
            patience_s = max(PATIENCE_S, 2 * self._signal.lead_in_s)
            self._settled = feedback["signal"] is not None or time_s >= patience_s
            text = f"No {self._signal.name} signal has come in the first {patience_s:g} s."
            is_overdue = self._settled and feedback["signal"] is None
            return ("no_feedback", f"{text} {self._signal.advice}") if is_overdue else None
        self._settled = feedback["target"] is not None or feedback["value"] is not None
        if self._settled or feedback["paused"] or not self._expected:
            return None
        is_coming = bool(self._spans) and self._spans[0][0] < _LONGEST_LEAD_IN_S
        if time_s < PATIENCE_S or is_coming:
            return None
        self._settled = True
        return "no_feedback", (
            f"There has been no feedback in the run's first {PATIENCE_S:g} s. Check that the "
            "stimulus program marks this run's blocks, in seconds and with the model's labels."
        )

    def _add(self, span: tuple[float, float, str]) -> CodedWarning | None:
        place = bisect.bisect(self._spans, span)
        neighbours = self._spans[max(place - 1, 0) : place + 1]
        self._spans.insert(place, span)
        for other in neighbours:
            if other[2] != span[2] and min(span[1], other[1]) - max(span[0], other[0]) > self._tr_s:
                return "blocks_overlap", (
                    f"The block of {span[2]!r} at {span[0]:g} s overlaps one of {other[2]!r} at "
                    f"{other[0]:g} s, so the target may be wrong. Were two schedules sent?"
                )
        return None
