"""Messages as the engine hands them to the feedback stage."""

from protocols.settings import Protocol
from rtdecode.feedback.stage import Feedback
from rtdecode.preprocess.screen import Screened

CLASSES = ("calm", "fear", "other")
TR_S = 2.0


def protocol(**table):
    return Protocol.model_validate({"feedback": table})


def stage(**table):
    return Feedback(protocol(**table), CLASSES, TR_S)


def probabilities(calm):
    return None if calm is None else dict(zip(CLASSES, (calm, 1 - calm, 0.0), strict=True))


def decision(volume, calm=None, target="calm", status=None):
    return {
        "type": "decision",
        "volume": volume,
        "time": volume * TR_S,
        "status": status or ("motion" if calm is None else "ok"),
        "probabilities": probabilities(calm),
        "block": target and {"onset": 0.0, "target": target},
    }


def block(calm=None, target="calm", onset=0.0, duration=8.0):
    fields = {"onset": onset, "duration": duration, "target": target}
    return {"type": "block", **fields, "probabilities": probabilities(calm)}


def shown(feedback, series, field="value", start=0, **options):
    """One field of the feedback for each probability of `calm`."""
    decisions = (decision(volume, calm, **options) for volume, calm in enumerate(series, start))
    return [feedback.decision(message, Screened())["feedback"][field] for message in decisions]
