"""How far to trust a decoder in the volumes after a spoiled stretch.

A head seldom comes to rest where it was, and its new pose distorts the image in a way that
registration cannot undo. Such a shift looks like a response until the participant's state has
changed, so the doubt lasts about as long as a block.
"""

import math

import numpy as np

from rtdecode.arrays import Floats
from rtdecode.vectors import squared_distance

UNSURE = 0.4  # With more doubt than this, a volume gets no label.
_EVERY = 8  # A sample of the features is enough to measure a shift of the whole image.
_USUAL_MEMORY = 0.8
_MARGIN = 1.5  # Volumes further apart differ more, even in a still head.
# A shift whose variance is this share of the responses' leaves the baseline half in doubt.
_HALF_DOUBT = 0.25
_NEGLIGIBLE = 0.01


class Recovery:
    """Follows one run's features, in units of their noise. `doubt` lies between 0 and 1.

    `settling` marks the first volume after a shift, which spin history still spoils.
    `state_means` are the tracker's, and the doubt falls by 1/e in `recovery_s`.
    With 0 there is none.
    """

    def __init__(self, state_means: Floats, tr_s: float, recovery_s: float) -> None:
        self._half_doubt = _HALF_DOUBT * float(np.square(state_means[:-1]).mean()) + 1e-9
        self._kept = math.exp(-tr_s / recovery_s) if recovery_s else 0.0
        self.reset()

    def reset(self) -> None:
        """Start a new run."""
        self.doubt = self._usual = 0.0
        self.settling = self._interrupted = False
        self._last: Floats | None = None

    def step(self, values: Floats | None) -> float:
        """The variance by which the image has shifted across a gap that ends here, or else 0."""
        if values is None or not self._kept:
            self._interrupted, self.settling = True, False
            return 0.0
        self.doubt = self.doubt * self._kept if self.doubt > _NEGLIGIBLE else 0.0
        sample, shift = values[::_EVERY].astype(np.float32), 0.0
        if self._last is not None:
            change = squared_distance(sample, self._last) / len(sample)
            if self._interrupted and self._usual:
                shift = max(change - _MARGIN * self._usual, 0.0)
            else:
                usual = self._usual or change
                # A sudden change must not make the next shift look usual.
                self._usual = usual + (1 - _USUAL_MEMORY) * (min(change, 4 * usual) - usual)
        doubt = shift / (shift + self._half_doubt)
        self.settling = doubt > UNSURE and not self.settling
        if self.settling:
            return 0.0
        self.doubt += (1 - self.doubt) * doubt
        self._last, self._interrupted = sample, False
        return shift


def doubted(probabilities: Floats, doubt: float) -> Floats:
    """The probabilities, with that share of them spread evenly over the classes."""
    return (1 - doubt) * probabilities + doubt / len(probabilities) if doubt else probabilities
