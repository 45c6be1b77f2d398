"""From neural activity to the BOLD response, scaled so that lasting activity of 1 gives 1."""

from collections import deque

import numpy as np
from scipy.special import gammainc

from rtdecode.arrays import Floats

_USUAL_PEAK_S = 5.0
_USUAL_LENGTH_S = 40.0
_UNDERSHOOT = 1 / 6


def step_response(times_s: Floats, peak_s: float) -> Floats:
    """The response to activity that starts at time 0 and stays on.

    The impulse response is the usual difference of gammas, stretched to peak at `peak_s`.
    """
    scaled = np.maximum(times_s, 0) * _USUAL_PEAK_S / max(peak_s, 1e-6)
    return np.asarray(
        (gammainc(6, scaled) - _UNDERSHOOT * gammainc(16, scaled)) / (1 - _UNDERSHOOT)
    )


class Haemodynamics:
    """The response to activity that is given one TR at a time."""

    def __init__(self, tr_s: float, peak_s: float) -> None:
        n_taps = int(_USUAL_LENGTH_S * peak_s / _USUAL_PEAK_S / tr_s) + 1
        self._taps = np.diff(step_response(np.arange(n_taps + 1.0) * tr_s, peak_s))
        self._recent: deque[Floats] = deque(maxlen=n_taps)

    def step(self, activity: Floats) -> Floats:
        """The response at the end of a TR that held this activity."""
        self._recent.appendleft(activity)
        return np.asarray(self._taps[: len(self._recent)] @ np.array(self._recent))
