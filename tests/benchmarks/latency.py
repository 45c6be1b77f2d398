"""From a volume's arrival to the client's receipt: python -m tests.benchmarks.latency

It uses the `living` runs, resampled for the larger grid. Linux only, with the `bench` extra.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import count, islice
from pathlib import Path

import numpy as np
import psutil
import zmq
from scipy import ndimage

from offline.training.train import train_model
from protocols.feed_sender import FeedSender
from rtdecode.model_file import save_model
from rtdecode.runs import open_run
from simulator.writers import open_writer
from tests.benchmarks import rtspm_peer
from tests.benchmarks.accuracy import row
from tests.support import command, data
from tests.support.service import Service, free_addresses

TIMED = [sys.executable, "-m", "tests.benchmarks.timed_service"]
STAGES = ("wake", "read", "align", "decode", "send", "deliver")
SHAPES = ((64, 64, 34), (104, 104, 72))
PAUSE_S = 0.1  # Long enough for the processor to go idle, as it does between real volumes.


@dataclass
class Bench:
    work: Path
    model: Path
    volumes: list
    names = count()

    def folder(self):
        path = self.work / f"folder-{next(self.names)}"
        path.mkdir()
        return path

    def volume(self, number):
        """Forwards and backwards through the run, so that the head never jumps."""
        period = 2 * len(self.volumes) - 2
        return self.volumes[min(number % period, -number % period)]


def prepare(paths, shape, work):
    def resized(volume):
        zoom = np.divide(shape, volume.data.shape)
        voxels = np.asfortranarray(ndimage.zoom(volume.data, zoom, order=1))
        affine = volume.affine @ np.diag([*1 / zoom, 1])
        return replace(volume, data=voxels, affine=affine, slice_times_s=None)

    *localizers, live = (open_run(path) for path in paths)
    runs = [replace(run, volumes=lambda r=run: map(resized, r.volumes())) for run in localizers]
    save_model(train_model(runs), work / "model.rtd")
    return Bench(work, work / "model.rtd", [resized(v) for v in islice(live.volumes(), 120)])


@contextmanager
def subscribed(address):
    with zmq.Context.instance().socket(zmq.SUB) as socket:
        socket.rcvtimeo, socket.linger = 60_000, 0
        socket.subscribe(b"")
        socket.connect(address)
        socket.recv_multipart()
        yield socket


def play(bench, source, target, socket, numbers, pause_s=PAUSE_S):
    """The moments at which each volume arrived and its decision was received."""
    moments = []
    writer = None if source == "feed" else open_writer(source)
    for number in numbers:
        volume = bench.volume(number)
        if writer:
            ((name, content),) = writer.files(volume, number)
            staged, path = bench.work / "staged", target / Path(name).name
            staged.write_bytes(content)
        time.sleep(pause_s)
        while socket.poll(0):
            socket.recv_multipart()
        arrived = time.perf_counter()
        if writer:
            staged.rename(path)
        else:
            target.send(volume.data, volume.affine, tr_s=volume.tr_s)
        while socket.recv_multipart()[0] != b"decision":
            pass
        moments.append((arrived, time.perf_counter()))
    return np.array(moments)


@contextmanager
def serving(bench, source, *options, timed=None):
    """A service, its subscriber, and where to put volumes."""
    with ExitStack() as stack:
        target, out = bench.folder(), bench.folder()
        stack.callback(lambda *folders: [shutil.rmtree(folder) for folder in folders], target, out)
        options += () if source == "feed" else ("--watch", target)
        program = [*TIMED, str(timed)] if timed else command.COMMAND
        service = stack.enter_context(Service(bench.model, out, *options, command=program))
        service.client.close()
        if source == "feed":
            target = FeedSender(service.feed)
            stack.callback(target.close)
        yield service, stack.enter_context(subscribed(service.publish)), target
        service.stop()


def by_stage(bench, source, n_volumes):
    """Seconds, a row a volume and a column a stage."""
    stamps_path = bench.work / "stamps.json"
    with serving(bench, source, timed=stamps_path) as (_, socket, target):
        moments = play(bench, source, target, socket, range(n_volumes))
    stamps = json.loads(stamps_path.read_text())
    marks = [moments[:, 0]]
    for stage in STAGES[:-1]:
        times = np.array([at for name, at in stamps if name == stage])
        marks.append(np.minimum(times[np.searchsorted(times, marks[-1])], moments[:, 1]))
    return np.diff([*marks, moments[:, 1]], axis=0).T


def floor(bench, n_volumes):
    folder, (address,) = bench.folder(), free_addresses(1)
    with subprocess.Popen([*TIMED, "floor", folder, address]) as process:
        try:
            with subscribed(address) as socket:
                return np.diff(play(bench, "nifti", folder, socket, range(n_volumes)))
        finally:
            process.kill()


def figures(seconds):
    return " / ".join(f"{value * 1e3:.2f}" for value in np.percentile(seconds, [50, 99, 100]))


def compare(bench, n_volumes):
    peer = rtspm_peer.realign(bench.volumes[0], bench.volumes[1:17])[1][1:]
    found = {source: by_stage(bench, source, n_volumes) for source in ("nifti", "mosaic", "feed")}
    row("ms: median / 99th / worst", *found)
    row(*["---"] * 4)
    for column, stage in enumerate(STAGES):
        row(stage, *(figures(seconds[:, column]) for seconds in found.values()))
    totals = [seconds.sum(axis=1) for seconds in found.values()]
    row("total", *map(figures, totals))
    row(
        "times faster than python-rtspm", *(f"{np.median(peer) / np.median(t):.0f}" for t in totals)
    )
    print(f"\npython-rtspm {figures(peer)}; floor {figures(floor(bench, n_volumes))}\n")
    return float(np.median(peer))


def attached(bench, n_volumes):
    """Alternately without and with a console, its page, and a subscriber that never reads."""
    from tests.support.browser import chromium

    seconds = {False: [], True: []}
    for loaded in (False, True) * 2:
        options = ("--console", "--console-port", 0) if loaded else ()
        with serving(bench, "nifti", *options) as (service, socket, target), ExitStack() as stack:
            if loaded:
                stack.enter_context(subscribed(service.publish))
                url = service.stderr().split("Console: ")[1].split()[0]
                stack.enter_context(chromium()).new_page().goto(url)
            moments = play(bench, "nifti", target, socket, range(n_volumes // 4), pause_s=0.4)
        seconds[loaded] += list(np.diff(moments))
    ratio = np.median(seconds[True]) / np.median(seconds[False])
    print(f"With a console and a stalled subscriber the median is {ratio:.2f} times that without.")


def long_run(bench, n_volumes):
    with serving(bench, "feed") as (service, socket, target):
        process, done = psutil.Process(service.process.pid), 0
        process.cpu_percent()
        idle = process.cpu_percent(5)
        for at in (100, n_volumes):
            play(bench, "feed", target, socket, range(done, at - 50), pause_s=0.01)
            seconds, done = np.diff(play(bench, "feed", target, socket, range(at - 50, at))), at
            megabytes = process.memory_info().rss / 1e6
            print(f"At volume {at}: {np.median(seconds) * 1e3:.2f} ms and {megabytes:.0f} MB.")
    with serving(bench, "nifti") as (service, _, _):
        watching = psutil.Process(service.process.pid).cpu_percent(5)
    print(f"Idle: {idle:.1f} % of a core on the feed, {watching:.1f} % on a folder.")


def training(paths, work, peer_s):
    started_at = time.perf_counter()
    command.succeed("train", *paths, "--out", work / "timed.rtd")
    ours_s, half = time.perf_counter() - started_at, sum(open_run(p).n_volumes for p in paths) / 2
    print(f"train: {ours_s:.1f} s; python-rtspm needs {half * peer_s:.1f} s for half the volumes.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the stages, on 60 volumes")
    args = parser.parse_args()
    folder = data.find("living") or sys.exit(
        f"Set {data.VARIABLE} to the folder that holds living."
    )
    paths = sorted(folder.glob("*_bold.nii.gz"))
    for shape in SHAPES:
        print(f"\n## {' x '.join(map(str, shape))}\n")
        with tempfile.TemporaryDirectory() as work:
            bench = prepare(paths, shape, Path(work))
            peer_s = compare(bench, 60 if args.quick else 200)
            if args.quick:
                continue
            long_run(bench, 5000)
            if shape == SHAPES[0]:
                attached(bench, 160)
                training(paths, Path(work), peer_s)


if __name__ == "__main__":
    main()
