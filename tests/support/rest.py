"""Scores p-values against planted reactivations."""

import numpy as np

from rtdecode.engine import Engine
from rtdecode.runs import open_run


def live_p_values(model, path):
    """The times and `l_p_value`s of the decisions that have probabilities."""
    engine = Engine(model, model.protocol, model.tr_s)
    decisions = [engine.step(volume) for volume in open_run(path).volumes()]
    return np.array([(d["time"], d["l_p_value"]) for d in decisions if d["probabilities"]]).T


def near(event, times_s, margin_s=2):
    return (times_s >= event.onset_s - margin_s) & (
        times_s <= event.onset_s + event.duration_s + margin_s
    )


def found_share(events, times_s, p_values):
    return np.mean([p_values[near(event, times_s)].min() < 0.05 for event in events])
