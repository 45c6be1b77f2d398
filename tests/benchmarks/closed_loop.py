"""A controlled trial of synthetic participants, through the real service's sockets."""

import argparse
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from protocols.client import Client
from simulator.designs import blocks
from simulator.rehearsal import rehearse_run
from simulator.responder import Responder
from simulator.sinks import FeedSink
from tests.support.service import Service
from tests.support.study import make_study

N_RUNS = 2


@dataclass(frozen=True)
class Arm:
    """Arrays are (people, runs, blocks). `visible` is all that an operator could have seen."""

    regulation: np.ndarray
    feedback: np.ndarray
    visible: str

    @property
    def early(self):
        return self.regulation[:, 0, :4].mean(axis=1)

    @property
    def late(self):
        return self.regulation[:, -1].mean(axis=1)


def run_trial(study, folder, n_pairs):
    """The arm with true feedback, and the one that is yoked to it."""
    (folder / "p.toml").write_text('[feedback]\nyoked_to = "a"\n')
    with Service(study.model_path, folder / "a") as service:
        true = _run_arm(study, service, range(n_pairs))
    with Service(study.model_path, folder / "b", "--protocol", folder / "p.toml") as service:
        return true, _run_arm(study, service, range(100, 100 + n_pairs))


def _run_arm(study, service, seeds):
    people = [_run_session(study, service, seed) for seed in seeds]
    service.next("run_end", run=f"run-{N_RUNS * len(people):03}")
    client = service.client
    visible = repr([service.received, client.status(), client.heartbeat, service.stderr()])
    table = np.array([[[(a.regulation, a.feedback) for a in run] for run in p] for p in people])
    return Arm(table[..., 0], table[..., 1], visible)


def _run_session(study, service, seed):
    with Client(service.publish, service.control) as client:
        client.wait()
        responder = Responder(study.participant, client, seed)
        for run in range(N_RUNS):
            order = np.random.default_rng([seed, run])
            events = blocks(study.model.classes, order, block_s=12.0, rest_s=6.0)
            with FeedSink(service.feed) as sink:
                rehearse_run(responder, client, sink, events, math.inf)
    return responder.runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 pairs, not 12")
    n_pairs = 2 if parser.parse_args().quick else 12
    with tempfile.TemporaryDirectory() as folder:
        arms = run_trial(make_study(Path(folder)), Path(folder), n_pairs)
    print("| Feedback | First 4 blocks | Second run | Rose by over 0.3 |\n|---|---|---|---|")
    for name, arm in zip(("True", "Yoked"), arms, strict=True):
        learned = f"{(arm.late - arm.early > 0.3).sum()} of {n_pairs}"
        print(f"| {name} | {arm.early.mean():.2f} | {arm.late.mean():.2f} | {learned} |")


if __name__ == "__main__":
    main()
