"""Fitted classifiers as plain arrays, which is all that a live run needs of them.

Every method takes one frame (n_features,) or many (n_frames, n_features).
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import get_annotations
from typing import Annotated, ClassVar, Self

import numpy as np
from scipy.special import log_expit, ndtr

from rtdecode.arrays import Array, Floats, Ints
from rtdecode.decoder import ecoc
from rtdecode.vectors import linear


@dataclass(frozen=True, eq=False)
class FrozenClassifier(ABC):
    """A field's annotation names its axes; arrays that disagree on one raise ValueError."""

    kind: ClassVar[str]
    axes: ClassVar[Mapping[str, tuple[str, ...]]]

    def __init_subclass__(cls) -> None:
        hints = get_annotations(cls)
        cls.axes = {name: tuple(hint.__metadata__[0].split()) for name, hint in hints.items()}

    def __post_init__(self) -> None:
        sizes: dict[str, int] = {}
        for name, array in self.arrays().items():
            if array.dtype.kind not in "fiu" or not array.size or not np.isfinite(array).all():
                raise ValueError(f"the classifier's '{name}' is not an array of finite numbers")
            if array.ndim != len(self.axes[name]) or any(
                sizes.setdefault(axis, size) != size
                for axis, size in zip(self.axes[name], array.shape, strict=True)
            ):
                raise ValueError(f"the classifier's '{name}' has the wrong shape {array.shape}")
        if self.n_classes < 2:
            raise ValueError("the classifier has fewer than two classes")

    def _size(self, axis: str) -> int:
        name = next(name for name, axes in self.axes.items() if axis in axes)
        return int(getattr(self, name).shape[self.axes[name].index(axis)])

    @property
    def n_features(self) -> int:
        return self._size("feature")

    @property
    def n_classes(self) -> int:
        if self.axes["bias"] == ("pair",):
            return ecoc.count_classes(self._size("pair"))
        return self._size("class")

    def arrays(self) -> dict[str, Array]:
        """What `load_classifier` rebuilds this classifier from."""
        return {name: np.asarray(getattr(self, name)) for name in self.axes}

    @abstractmethod
    def scores(self, features: Floats) -> Floats:
        """Each class's log-probability, up to scale and shift."""

    def pairwise(self, features: Floats) -> Floats | None:
        """The classifier's own probability for each pair of classes, if it has one."""
        return None

    def margins(self, features: Floats) -> Floats:
        """For each pair of classes, the evidence for its first."""
        scores = self.scores(features)
        first, second = ecoc.pairs(scores.shape[-1]).T
        return scores[..., first] - scores[..., second]

    def shifted(self, offsets: Floats) -> Self:
        """A copy whose margins are larger by `offsets`, as nearly as its biases allow."""
        if self.axes["bias"] == ("class",):
            offsets = (2 * ecoc.codewords(self.n_classes) - 1) @ offsets / self.n_classes
        return replace(self, **{"bias": self.arrays()["bias"] + offsets})


@dataclass(frozen=True, eq=False)
class LinearClassifier(FrozenClassifier):
    """One hyperplane a class."""

    kind = "linear"
    weights: Annotated[Floats, "class feature"]
    bias: Annotated[Floats, "class"]

    def scores(self, features: Floats) -> Floats:
        if features.ndim == 1 and features.dtype == self.weights.dtype == np.float32:
            return linear(*self._contiguous, np.ascontiguousarray(features))
        return features @ self.weights.T + self.bias

    @cached_property
    def _contiguous(self) -> tuple[Floats, Floats]:
        return np.ascontiguousarray(self.weights), np.ascontiguousarray(self.bias, float)


@dataclass(frozen=True, eq=False)
class PairwiseLinearClassifier(FrozenClassifier):
    """One hyperplane a pair of classes. A class scores by how surely it wins all of its pairs."""

    kind = "pairwise_linear"
    weights: Annotated[Floats, "pair feature"]
    bias: Annotated[Floats, "pair"]

    def margins(self, features: Floats) -> Floats:
        return features @ self.weights.T + self.bias

    def scores(self, features: Floats) -> Floats:
        # A frame on the edge of an SVM's margin counts as log-odds of 2.
        log_odds = 2 * self.margins(features)
        code = ecoc.codewords(self.n_classes).T
        total: Floats = log_expit(log_odds) @ (code == 1) + log_expit(-log_odds) @ (code == 0)
        return total


@dataclass(frozen=True, eq=False)
class GaussianProcessClassifier(FrozenClassifier):
    """One probit Gaussian process a pair of classes, joined by ECOC.

    The kernel is `kernel_scale * (x - centre).(x' - centre) + kernel_offset`, and `examples`
    are already centred. A pair reads the examples in its row of `members`. With k their kernel
    values, its latent mean is `dual @ k + bias` and the data explain `|whitener @ k|^2` of the
    prior variance. Short rows are padded with zeros.
    """

    kind = "gp"
    examples: Annotated[Floats, "example feature"]
    centre: Annotated[Floats, "feature"]
    kernel_scale: Annotated[Floats, ""]
    kernel_offset: Annotated[Floats, ""]
    members: Annotated[Ints, "pair member"]
    dual: Annotated[Floats, "pair member"]
    whitener: Annotated[Floats, "pair member member"]
    bias: Annotated[Floats, "pair"]

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_indices("members", self.members, len(self.examples))

    def latent(self, features: Floats) -> tuple[Floats, Floats]:
        """The posterior mean and variance of each pair's latent function."""
        centred = np.atleast_2d(features) - self.centre
        kernel = self.kernel_scale * (self.examples @ centred.T) + self.kernel_offset
        prior = self.kernel_scale * (centred**2).sum(axis=1) + self.kernel_offset
        by_pair = kernel[self.members]
        mean = (self.dual[:, None, :] @ by_pair)[:, 0].T + self.bias
        explained = ((self.whitener @ by_pair) ** 2).sum(axis=1)
        shape = (*features.shape[:-1], len(self.bias))
        return mean.reshape(shape), np.maximum(prior - explained, 0).T.reshape(shape)

    def margins(self, features: Floats) -> Floats:
        return self.latent(features)[0]

    def pairwise(self, features: Floats) -> Floats:
        mean, variance = self.latent(features)
        probabilities: Floats = ndtr(mean / np.sqrt(1 + variance))
        return probabilities

    def scores(self, features: Floats) -> Floats:
        # With the 2, a softmax of two classes' scores is the pair's probability near one half.
        return -2 * ecoc.distances(self.pairwise(features))


@dataclass(frozen=True, eq=False)
class NetworkClassifier(FrozenClassifier):
    """One hidden layer of tanh units."""

    kind = "mlp"
    hidden_weights: Annotated[Floats, "unit feature"]
    hidden_bias: Annotated[Floats, "unit"]
    weights: Annotated[Floats, "class unit"]
    bias: Annotated[Floats, "class"]

    def hidden(self, features: Floats) -> Floats:
        activity: Floats = np.tanh(features @ self.hidden_weights.T + self.hidden_bias)
        return activity

    def scores(self, features: Floats) -> Floats:
        return self.hidden(features) @ self.weights.T + self.bias


@dataclass(frozen=True, eq=False)
class NaiveBayesClassifier(FrozenClassifier):
    """An independent Gaussian for each class and feature."""

    kind = "gnb"
    means: Annotated[Floats, "class feature"]
    precisions: Annotated[Floats, "class feature"]
    bias: Annotated[Floats, "class"]

    def scores(self, features: Floats) -> Floats:
        distances = [
            (features - mean) ** 2 @ precision
            for mean, precision in zip(self.means, self.precisions, strict=True)
        ]
        stacked: Floats = np.stack(distances, axis=-1)
        return self.bias - 0.5 * stacked


@dataclass(frozen=True, eq=False)
class NeighboursClassifier(FrozenClassifier):
    """The nearest examples vote, each with the weight that `votes` gives its rank."""

    kind = "knn"
    examples: Annotated[Floats, "example feature"]
    squared_norms: Annotated[Floats, "example"]
    labels: Annotated[Ints, "example"]
    votes: Annotated[Floats, "rank"]
    class_weights: Annotated[Floats, "class"]
    bias: Annotated[Floats, "class"]

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_indices("labels", self.labels, self.n_classes)
        if len(self.votes) > len(self.labels) or min(*self.votes, *self.class_weights) < 0:
            raise ValueError("the classifier's votes are negative or outnumber its examples")

    def scores(self, features: Floats) -> Floats:
        distances = self.squared_norms - 2 * features @ self.examples.T
        nearest = np.argsort(distances, axis=-1, kind="stable")[..., : len(self.votes)]
        voted = self.labels[nearest][..., None, :] == np.arange(len(self.bias))[:, None]
        # Half a vote each, so that no class is ruled out by a handful of neighbours.
        total: Floats = np.log(voted @ self.votes * self.class_weights + 0.5) + self.bias
        return total


_KINDS = {classifier.kind: classifier for classifier in FrozenClassifier.__subclasses__()}


def load_classifier(kind: str, arrays: Mapping[str, Array]) -> FrozenClassifier:
    """Rebuild a classifier from its `kind` and `arrays()`; ValueError if they do not fit."""
    if kind not in _KINDS:
        raise ValueError(f"unknown kind of classifier {kind!r}")
    if set(arrays) != set(_KINDS[kind].axes):
        raise ValueError(f"a {kind} classifier needs the arrays {sorted(_KINDS[kind].axes)}")
    return _KINDS[kind](**arrays)


def _check_indices(name: str, indices: Ints, size: int) -> None:
    if indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= size:
        raise ValueError(f"the classifier's '{name}' are not indices below {size}")
