"""Causal rigid motion correction of a run, volume by volume. docs/motion.md gives the method."""

from dataclasses import dataclass

import numpy as np

from protocols.errors import InputError
from protocols.settings.motion import MotionSettings
from rtdecode.per_volume import per_volume
from rtdecode.preprocess.alignment import Alignment
from rtdecode.preprocess.registration.grid import Grid, match_grid
from rtdecode.preprocess.registration.head import Head
from rtdecode.preprocess.registration.movement import describe
from rtdecode.preprocess.registration.pyramid import Pyramid
from rtdecode.preprocess.registration.template import Estimate
from rtdecode.preprocess.sampling import Sampler
from rtdecode.vectors import squared_distance
from rtdecode.volumes.volume import Volume

__all__ = ["Aligner", "Alignment", "warm_up"]

SETTLED_MM = 0.1  # A longer last step means that tracking has not caught up with a jerk.
FIT_SLACK = 0.008  # A volume is spoiled if 1 - fit exceeds twice the run's usual by this much.
LOST_FIT_DROP = 0.1  # A spoiled volume that fits this much worse says nothing about the head.
FIT_MEMORY = 0.8
SPOILED_BEFORE_RESTART = 3

_STILL = (0.0,) * 6


@dataclass(frozen=True, eq=False)
class _Layout:
    """What follows from a volume's shape and affine, which seldom change."""

    key: tuple[object, ...]
    grid: Grid
    pyramid: Pyramid


@per_volume
class _Trusted:
    """The last volume that fitted."""

    estimate: Estimate
    motion: tuple[float, ...]
    usual_fit: float


class Aligner:
    """Registers each volume of a run to `reference`, starting from where the last one lay."""

    def __init__(self, reference: Volume, settings: MotionSettings) -> None:
        self._head = Head(reference)
        self._correct = settings.correct and self._head.has_anatomy
        self._layout: _Layout | None = None
        self._last: _Trusted | None = None
        self._n_spoiled = 0

    def __getstate__(self) -> dict[str, object]:
        # In a copy the pyramid's images would no longer be views of its buffers.
        return {**self.__dict__, "_layout": None}

    def reset(self) -> None:
        """Forget the run so far."""
        self._last, self._n_spoiled = None, 0

    def step(self, volume: Volume) -> Alignment:
        """Align the next volume.

        Raises InputError, with the state unchanged, for a grid that cannot match, and for a run's
        first volume if it does not show the reference's head. Later, such a volume is not trusted.
        """
        layout = self._layout_of(volume)
        layout.pyramid.load(volume.data)
        if not self._correct:
            return self._leave_in_place(layout)
        last = self._last
        if last is None:
            layout.pyramid.coarsen()
            found = self._head.identify(layout.pyramid, layout.grid)
            return self._accept(layout, found, found.fit)
        needed_fit = max(2 * last.usual_fit - 1 - FIT_SLACK, last.usual_fit / 2, FIT_SLACK)
        found = self._head.track(layout.pyramid, last.estimate)
        if found.step_mm > SETTLED_MM or found.fit < needed_fit:
            layout.pyramid.coarsen()
            found = self._head.search(layout.pyramid, [last.estimate.pose])
        if found.fit < needed_fit:
            return self._recover(layout, found, last)
        usual_fit = FIT_MEMORY * last.usual_fit + (1 - FIT_MEMORY) * found.fit
        return self._accept(layout, found, usual_fit)

    def _layout_of(self, volume: Volume) -> _Layout:
        key = (volume.data.shape, volume.affine.tobytes())
        if self._layout is None or self._layout.key != key:
            grid = match_grid(volume, self._head.grid)
            self._head.check_overlap(grid)
            self._layout = _Layout(key, grid, Pyramid(grid, self._head.plan))
        return self._layout

    def _leave_in_place(self, layout: _Layout) -> Alignment:
        found = self._head.measure(layout.pyramid)
        to_volume = layout.grid.world_to_volume @ self._head.grid.affine
        return Alignment(_STILL, 0.0, found.gain or 1.0, found.fit, to_volume, found.gain > 0)

    def _accept(self, layout: _Layout, found: Estimate, usual_fit: float) -> Alignment:
        alignment = self._describe(layout, found, found.fit, trusted=True)
        self._last, self._n_spoiled = _Trusted(found, alignment.motion, usual_fit), 0
        return alignment

    def _recover(self, layout: _Layout, found: Estimate, last: _Trusted) -> Alignment:
        """Distrust a poor fit, unless it lasts and the head passes a first volume's tests."""
        self._n_spoiled += 1
        if self._n_spoiled % SPOILED_BEFORE_RESTART == 0:
            try:
                again = self._head.identify(layout.pyramid, layout.grid)
            except InputError:
                pass
            else:
                return self._accept(layout, again, again.fit)
        shown = (
            found if found.gain and found.fit > last.usual_fit - LOST_FIT_DROP else last.estimate
        )
        return self._describe(layout, shown, found.fit, trusted=False)

    def _describe(self, layout: _Layout, found: Estimate, fit: float, trusted: bool) -> Alignment:
        head, to_volume = self._head, np.empty((4, 4))
        matrices = head.world_to_frame, layout.grid.world_to_volume, head.grid.affine
        before = self._last.motion if self._last else _STILL
        motion, fd_mm = describe.run(found.state, *matrices, head.centre, before, to_volume)
        return Alignment(motion, fd_mm if self._last else 0.0, found.gain, fit, to_volume, trusted)


def warm_up() -> None:
    """Compile the kernels for every kind of volume, or load them from the cache."""
    x, y, z = np.indices((16, 16, 16)) - 7.5
    volume = Volume(np.exp(-(x**2 / 30 + y**2 / 20 + z**2 / 10)), np.diag([3.0, 3.0, 3.0, 1.0]))
    aligner = Aligner(volume, MotionSettings())
    aligner.step(volume)
    sampler, alignment = Sampler(volume, np.arange(2)), aligner.step(volume)
    squared_distance(*[sampler.sample(volume, alignment)] * 2)
    sampler.coverage(volume, alignment)
