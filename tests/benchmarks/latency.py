"""From a volume's arrival to the client's receipt: python -m tests.benchmarks.latency

It uses the `living` runs, resampled for the larger grids. Linux only, with the `bench` extra.
Whatever is compared takes turns, so that a change in the machine's speed falls on all alike.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from itertools import count, islice
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
import zmq
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from offline.train import train_model
from protocols.feed_sender import FeedSender
from protocols.settings import Protocol
from protocols.tables.events import Event, write_events
from rtdecode.model_file import load_model, save_model
from rtdecode.preprocess.mask import brain_mask
from rtdecode.runs import open_run
from simulator.writers import open_writer
from tests.benchmarks import niimath_peer
from tests.support import command, data
from tests.support.service import Service, free_addresses

TIMED = [sys.executable, "-m", "tests.benchmarks.timed_service"]
STAGES = ("wake", "read", "align", "decode", "send", "deliver")
# Each grid's shape and TR in seconds.
GRIDS = {
    "small": ((64, 64, 34), 2.0),
    "multiband": ((104, 104, 72), 2.0),
    "7t": ((160, 160, 96), 0.5),
}
# These two keep training short. The model has as many features as one of whole runs and brains.
N_VOLUMES, MOST_MASK_VOXELS = 120, 60_000
PAUSE_S = 0.1  # Long enough for the processor to go idle, as it does between real volumes.
SUMMARY = (
    "Grid",
    "Median / 99th percentile / worst, ms",
    "niimath, ms",
    "Times faster",
    "Memory, MB",
)
WHAT_EACH_DOES = """\
rtdecode notices a volume, reads it, estimates its motion, interpolates only the voxels that the
model needs, decodes, logs the decision and sends it to a client.
niimath reads, realigns, reslices and writes whole volumes, back to back, and decodes nothing.
python-rtspm, if installed, realigns and reslices whole volumes that are already in memory.
The floor notices a file, reads its bytes and sends one message."""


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


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def resized(volume, shape, tr_s):
    """Linear interpolation, an axis at a time, which is far quicker than all at once."""
    zoom, voxels = np.divide(shape, volume.data.shape), volume.data.T.astype(np.float32)
    for axis, factor in enumerate(zoom[::-1]):
        weights = ndimage.zoom(np.eye(voxels.shape[axis], dtype=np.float32), (factor, 1), order=1)
        moved = weights @ np.moveaxis(voxels, axis, 1) if axis < 2 else voxels @ weights.T
        voxels = np.moveaxis(moved, 1, axis) if axis < 2 else moved
    voxels = np.asfortranarray(voxels.round().astype(volume.data.dtype).T)
    affine = volume.affine @ np.diag([*1 / zoom, 1])
    return replace(volume, data=voxels, affine=affine, tr_s=tr_s, slice_times_s=None)


def on_grid(run, shape, tr_s):
    """The run's start with other voxels, played faster if the TR is shorter."""
    pace = tr_s / run.tr_s
    events = tuple(
        replace(e, onset_s=e.onset_s * pace, duration_s=e.duration_s * pace)
        for e in run.events
        if e.onset_s + e.duration_s < (N_VOLUMES - 4) * run.tr_s
    )
    return replace(
        run,
        tr_s=tr_s,
        n_volumes=N_VOLUMES,
        events=events,
        volumes=lambda: (resized(v, shape, tr_s) for v in islice(run.volumes(), N_VOLUMES)),
    )


def prepare(paths, shape, tr_s, work):
    *localizers, live = (on_grid(open_run(path), shape, tr_s) for path in paths)
    volumes = list(islice(live.volumes(), 60))
    brain, affine = brain_mask(volumes[0].data), volumes[0].affine
    from_the_back = np.argsort(apply_affine(affine, np.argwhere(brain))[:, 1])
    brain.flat[np.flatnonzero(brain)[from_the_back[MOST_MASK_VOXELS:]]] = False
    nib.save(nib.Nifti1Image(brain.astype(np.uint8), affine), work / "mask.nii")
    protocol = Protocol(training={"mask": work / "mask.nii", "delay_s": 2}, trials={"live": False})
    save_model(train_model(localizers, protocol), work / "model.rtd")
    return Bench(work, work / "model.rtd", volumes)


@contextmanager
def subscribed(address):
    with zmq.Context.instance().socket(zmq.SUB) as socket:
        socket.rcvtimeo, socket.linger = 60_000, 0
        socket.subscribe(b"")
        socket.connect(address)
        socket.recv_multipart()
        yield socket


@dataclass
class Player:
    """Gives a service its volumes, and notes when each arrived and its decision was received."""

    bench: Bench
    source: str
    target: Path | FeedSender
    socket: zmq.Socket
    service: Service | None = None
    moments: list = field(default_factory=list)

    def __post_init__(self):
        self.writer = None if self.source == "feed" else open_writer(self.source)

    def play(self, n_volumes, pause_s=PAUSE_S):
        for number in range(len(self.moments), len(self.moments) + n_volumes):
            deliver = self._stage(self.bench.volume(number), number)
            time.sleep(pause_s)
            while self.socket.poll(0):
                self.socket.recv_multipart()
            arrived = time.perf_counter()
            deliver()
            while self.socket.recv_multipart()[0] != b"decision":
                pass
            self.moments.append((arrived, time.perf_counter()))

    def _stage(self, volume, number):
        if self.writer is None:
            return partial(self.target.send, volume.data, volume.affine, tr_s=volume.tr_s)
        ((name, content),) = self.writer.files(volume, number)
        staged = self.bench.work / "staged"
        staged.write_bytes(content)
        return partial(staged.rename, self.target / Path(name).name)

    def seconds(self):
        return np.diff(self.moments).ravel()

    def process(self):
        return psutil.Process(self.service.process.pid)


@contextmanager
def serving(bench, source, *options, timed=None):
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
        socket = stack.enter_context(subscribed(service.publish))
        yield Player(bench, source, target, socket, service)
        service.stop()


@contextmanager
def serving_nothing(bench):
    """The floor: a process that wakes, reads the file's bytes and sends one message."""
    folder, (address,) = bench.folder(), free_addresses(1)
    with subprocess.Popen([*TIMED, "floor", folder, address]) as process:
        try:
            with subscribed(address) as socket:
                yield Player(bench, "nifti", folder, socket)
        finally:
            process.kill()


def by_stage(player, stamps_path):
    """Seconds, a row a volume and a column a stage."""
    stamps, (arrived, received) = json.loads(stamps_path.read_text()), np.transpose(player.moments)
    marks = [arrived]
    for stage in STAGES[:-1]:
        times = np.array([at for name, at in stamps if name == stage])
        marks.append(np.minimum(times[np.searchsorted(times, marks[-1])], received))
    return np.diff([*marks, received], axis=0).T


def figures(seconds):
    return " / ".join(f"{value * 1e3:.1f}" for value in np.percentile(seconds, [50, 99, 100]))


def compare(bench, n_volumes):
    """Print the stages of each source, and return the cells of `SUMMARY` for NIfTI files."""
    stamps = {source: bench.work / f"{source}.json" for source in ("nifti", "mosaic", "feed")}
    # The peer goes before and after: in between, its seconds would stall the runs.
    peer = [niimath_peer.seconds_per_volume(bench.volumes[:12])]
    with ExitStack() as stack:
        players = [stack.enter_context(serving(bench, s, timed=stamps[s])) for s in stamps]
        floor = stack.enter_context(serving_nothing(bench))
        for _ in range(n_volumes):
            for player in (*players, floor):
                player.play(1)
        megabytes = [f"{player.process().memory_info().rss / 1e6:.0f}" for player in players]
    peer.append(niimath_peer.seconds_per_volume(bench.volumes[:12]))
    found = [by_stage(player, stamps[player.source]) for player in players]
    row("ms: median / 99th / worst", *stamps)
    row(*["---"] * 4)
    for column, stage in enumerate(STAGES):
        row(stage, *(figures(seconds[:, column]) for seconds in found))
    totals, peer_s = [player.seconds() for player in players], np.median(peer)
    row("total", *map(figures, totals))
    row("times faster than niimath", *(f"{peer_s / np.median(t):.1f}" for t in totals))
    row("memory, MB", *megabytes)
    print(f"\nniimath {peer_s * 1e3:.1f} ms; floor {figures(floor.seconds())} ms")
    if find_spec("rtspm"):
        from tests.benchmarks.rtspm_peer import realign

        spm_s = np.median(realign(bench.volumes[0], bench.volumes[1:5])[1][1:])
        print(f"python-rtspm {spm_s * 1e3:.0f} ms, {spm_s / np.median(totals[0]):.0f} times ours")
    ratio = f"{peer_s / np.median(totals[0]):.1f}"
    return figures(totals[0]), f"{peer_s * 1e3:.0f}", ratio, megabytes[0]


def attached(bench, n_turns):
    """Without and with a console, its page, and a subscriber that never reads."""
    from tests.support.browser import chromium

    with (
        serving(bench, "nifti") as plain,
        serving(bench, "nifti", "--console", "--console-port", 0) as loaded,
        subscribed(loaded.service.publish),
        chromium() as browser,
    ):
        url = loaded.service.stderr().split("Console: ")[1].split()[0]
        for _ in range(n_turns):
            plain.play(8, pause_s=0.4)
            with browser.new_page() as page:
                page.goto(url)
                loaded.play(8, pause_s=0.4)
    ratio = np.median(loaded.seconds()) / np.median(plain.seconds())
    print(f"With a console and a stalled subscriber the median is {ratio:.2f} times that without.")


def region_protocol(bench):
    """Four spheres of 10 mm, every regressor, smoothing, and the live map on the console."""
    reference, folder = load_model(bench.model).reference, bench.folder()
    brain = brain_mask(reference.data)
    depth_mm = ndimage.distance_transform_edt(brain, voxel_sizes(reference.affine))
    points_mm = apply_affine(reference.affine, np.moveaxis(np.indices(brain.shape), 0, -1))
    centres_mm = np.random.default_rng(0).choice(points_mm[(depth_mm > 10) & (depth_mm < 20)], 4)
    masks = {f"r{n}": np.linalg.norm(points_mm - c, axis=-1) < 10 for n, c in enumerate(centres_mm)}
    core = depth_mm > 0.8 * depth_mm.max()
    masks |= {"white_matter": (depth_mm > 20) & ~core, "fluid": core}
    for name, mask in masks.items():
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), reference.affine), folder / f"{name}.nii")
    lines = [f'{name} = "{name}.nii"' for name in masks]
    tables = [
        *("[feedback]", 'region = "r0"', "live_map = true", "[regions]", *lines[:4]),
        *(
            "[denoising]",
            "motion = true",
            "global_signal = true",
            "smoothing_fwhm_mm = 6",
            *lines[4:],
        ),
    ]
    (folder / "regions.toml").write_text("\n".join(tables))
    return folder / "regions.toml"


def with_regions(bench, n_turns):
    """The decoder alone, and with all of `region_protocol` while the operator's page is open."""
    from tests.support.browser import chromium

    events = bench.folder() / "events.tsv"
    tr_s = bench.volumes[0].tr_s
    write_events(events, [Event((10 + 20 * n) * tr_s, 10 * tr_s, "task") for n in range(n_turns)])
    options = ("--protocol", region_protocol(bench), "--console", "--console-port", 0)
    with (
        serving(bench, "nifti", "--events", events) as plain,
        serving(bench, "nifti", "--events", events, *options) as loaded,
        chromium() as browser,
    ):
        url = loaded.service.stderr().split("Console: ")[1].split()[0]
        for _ in range(n_turns):
            plain.play(8, pause_s=0.4)
            with browser.new_page() as page:
                page.goto(url)
                loaded.play(8, pause_s=0.4)
                page.locator("#map-panel").wait_for()
    ratio = np.median(loaded.seconds()) / np.median(plain.seconds())
    print(
        f"With four regions, denoising and the live map the median is {ratio:.2f} times that "
        f"without: {figures(loaded.seconds())} against {figures(plain.seconds())} ms."
    )


def irregular(bench, n_turns):
    """Volumes at a steady pace, for which the service stays awake, against ones at random."""
    rng = np.random.default_rng(0)
    with serving(bench, "nifti") as player:
        for _ in range(n_turns):
            player.play(16, pause_s=2 * PAUSE_S)
            for pause_s in rng.uniform(0.5 * PAUSE_S, 3.5 * PAUSE_S, 16):
                player.play(1, pause_s)
    steady, at_random = player.seconds().reshape(n_turns, 2, 16)[..., 4:].swapaxes(0, 1)
    ratio = np.median(at_random) / np.median(steady)
    print(
        f"With volumes at random moments the median is {ratio:.2f} times that at a steady pace: "
        f"{figures(at_random)} against {figures(steady)} ms."
    )


def long_run(bench, n_volumes):
    with serving(bench, "feed") as old:
        idle = old.process().cpu_percent(5)
        old.play(n_volumes - 100, pause_s=0.01)
        with serving(bench, "feed") as young:
            for player in (young, old) * 100:
                player.play(1)
            for player in (young, old):
                ms = np.median(player.seconds()[-80:]) * 1e3
                megabytes = player.process().memory_info().rss / 1e6
                print(f"At volume {len(player.moments)}: {ms:.1f} ms and {megabytes:.0f} MB.")
    with serving(bench, "nifti") as player:
        watching = player.process().cpu_percent(5)
    print(f"Idle: {idle:.1f} % of a core on the feed, {watching:.1f} % on a folder.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", nargs="+", choices=GRIDS, default=GRIDS)
    parser.add_argument("--quick", action="store_true", help="fewer volumes")
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--regions", action="store_true", help="with regions against without")
    only.add_argument("--console", action="store_true", help="with the console against without")
    only.add_argument("--irregular", action="store_true", help="at random against a steady pace")
    only.add_argument("--long", action="store_true", help="volume 5,000 against volume 100")
    args = parser.parse_args()
    folder = data.find("living") or sys.exit(
        f"Set {data.VARIABLE} to the folder that holds living."
    )
    if not (args.regions or args.console or args.irregular or args.long):
        shutil.which("niimath") or sys.exit('niimath is missing: pip install -e ".[bench]"')
        print(WHAT_EACH_DOES)
    paths, n_turns = sorted(folder.glob("*_bold.nii.gz")), 5 if args.quick else 12
    summary = []
    for shape, tr_s in map(GRIDS.get, args.grids):
        name = f"{' x '.join(map(str, shape))}, TR {tr_s:g} s"
        print(f"\n## {name}\n")
        with tempfile.TemporaryDirectory() as work:
            bench = prepare(paths, shape, tr_s, Path(work))
            if args.regions:
                with_regions(bench, n_turns)
            elif args.console:
                attached(bench, n_turns)
            elif args.irregular:
                irregular(bench, n_turns)
            elif args.long:
                long_run(bench, 5000)
            else:
                summary.append((name, *compare(bench, 40 if args.quick else 300)))
    if summary:
        print()
        for cells in (SUMMARY, ["---"] * len(SUMMARY), *summary):
            row(*cells)


if __name__ == "__main__":
    main()
