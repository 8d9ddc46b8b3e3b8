"""Entries set aside to judge models, and how to compare models on them."""

import math

import numpy as np

from .._observations import Fold, Observations, Sample, model_at
from .._typing import Array, Factors
from .gaps import Kind, fibre_labels

_SHARE, _MOST_ENTRIES = 0.1, 20_000
# Splits are added until this many entries or fibres are held out.
_ENOUGH_UNITS, _MOST_SPLITS = 4200, 3
# In robust standard deviations: where the held-out loss turns linear, and what is a clear outlier.
_HUBER_WIDTH, _CLEAR = 4, 12
_GROSS = 50
# Where a long tail begins, in robust standard deviations, and a share too small to make one.
_TAIL, _FEW = 9, 0.005
# The share of all entries by which large residuals of one sign must outnumber the others.
_LOPSIDED = 0.08


def robust_spread(residuals: Array) -> float:
    """The median absolute residual, scaled to match a normal standard deviation."""
    return 1.4826 * float(np.median(abs(residuals)))


def _reach(deviations: Array, typical: float) -> float:
    """How far a tail extends without a break, or zero if there is none."""
    reach = start = _TAIL * typical
    while np.mean((deviations > reach) & (deviations <= 3 * reach)) > _FEW:
        reach *= 3
    return reach if reach > start else 0.0


def _centre(residuals: Array) -> float:
    """Where the bulk of the residuals lie: Tukey's biweight location."""
    centre = float(np.median(residuals))
    width = 3 * robust_spread(residuals - centre)
    for _ in range(4 if width else 0):
        offsets = (residuals - centre).clip(-width, width)
        centre += np.average(offsets, weights=(1 - (offsets / width) ** 2) ** 2)
    return centre


def _huber_gain(
    sizes: Array,
    weights: Array,
    width: float,
    most_typical: float = np.inf,
    shifts: tuple[float, float] = (0.0, 0.0),
) -> tuple[float, Array]:
    """How much less Huber's loss is on row 0 than on row 1, and each column's part in its error.

    `shifts` were taken out of the rows, and cost their squares.
    """
    core = np.minimum(sizes, width)
    losses = core * (2 * sizes - core) + np.square(shifts)[:, None]
    typical = min(weights @ core[1] ** 2, most_typical) + shifts[1] ** 2
    differences = (losses[1] - losses[0]) / max(typical, 1e-100)
    mean = float(weights @ differences)
    return mean, weights * (differences - mean)


class ValidationSet:
    """One or more splits into training entries and held-out entries that resemble the gaps."""

    def __init__(self, data: Observations, robust: bool, seed: int, along: Kind) -> None:
        self.robust, self.along = robust, along
        share = min(_SHARE, _MOST_ENTRIES / data.count)
        units = share * data.count / math.prod(data.shape[mode] for mode in along)
        wanted = int(np.clip(_ENOUGH_UNITS / units, 1, _MOST_SPLITS)) if share == _SHARE else 1
        self.trains: list[Observations] = []
        self.tests: list[Sample] = []
        for number in range(10):
            fold = Fold(seed, share, number, along)
            train, test = data.without(fold), data.sample(fold)
            # An entry whose slice has left the training data says nothing about any model.
            seen = zip(train.summary.slice_weights, test.indices.T, strict=True)
            test = test.take(np.all([weights[index] > 0 for weights, index in seen], axis=0))
            if len(test.values):
                self.trains.append(train)
                self.tests.append(test)
            if len(self.tests) == wanted:
                break
        if self.tests:
            self.entries = Sample.join(self.tests)
            self._units = fibre_labels(self.entries.indices, along)
            self._weights = self.entries.weights / self.entries.weights.sum()
            values = self.entries.values
            # A background of one value, such as zero, is easy to fit and would make medians zero.
            self._foreground = values != np.median(values)
            self._foreground |= self._foreground.mean() > 0.75 or not self._foreground.any()
            self.variation = self.spread(values - np.median(values))
            # The search ignores residuals this large, so that no component chases a stuck sensor.
            self.cutoff = _GROSS * (self.variation or 1)
            self._deviations = abs(values - np.median(values))
            self.reach = _reach(self._deviations, self.variation)

    def residuals(self, models: list[Factors]) -> Array:
        fitted = [model_at(m, test.indices.T) for m, test in zip(models, self.tests, strict=True)]
        return self.entries.values - np.concatenate(fitted)

    def spread(self, residuals: Array) -> float:
        """The typical size of the residuals."""
        if self.robust:
            return robust_spread(residuals[self._foreground])
        return float(np.sqrt(self._weights @ residuals**2))

    def explains_tail(self, residuals: Array) -> bool:
        """Whether a model gets more than a few of the farthest entries mostly right."""
        far = self._deviations > _TAIL * self.variation
        return bool(np.mean(far & (abs(residuals) < self._deviations / 2)) > _FEW)

    def is_lopsided(self, residuals: Array) -> bool:
        """Whether the large residuals mostly share a sign."""
        offsets = residuals - np.median(residuals)
        large = abs(offsets) > 3 * self.spread(offsets)
        return bool(abs(np.mean(np.sign(offsets) * large)) > _LOPSIDED)

    def gain(self, new: Array, old: Array) -> tuple[float, float]:
        """The share by which `new` residuals lose less than `old`, and its standard error."""
        return (self._robust_gain if self.robust else self._squared_gain)(new, old)

    def _squared_gain(self, new: Array, old: Array) -> tuple[float, float]:
        # The few worst entries or fibres would otherwise decide every comparison by chance.
        weights = np.bincount(self._units, self._weights)
        squares = [np.bincount(self._units, self._weights * r**2) / weights for r in (new, old)]
        sizes, tail = np.sqrt(squares), (4 if self.along else 0.2) / np.sqrt(len(weights))
        width = float(np.quantile(sizes, max(0.5, 1 - tail))) or np.inf
        mean, deviations = _huber_gain(sizes, weights, width)
        return mean, float(np.linalg.norm(deviations))

    def _robust_gain(self, new: Array, old: Array) -> tuple[float, float]:
        # Outliers of one sign reward any shift towards them, so shifts are judged on the bulk.
        shifts = _centre(new), _centre(old)
        new, old = new - shifts[0], old - shifts[1]
        # A narrow core would favour models that give up on every hard entry.
        spread = max(min(self.spread(new), self.spread(old)), 1e-12)
        sizes, width = np.minimum(abs(np.array([new, old])), self.cutoff), _HUBER_WIDTH * spread
        # A slight move towards a clear outlier is no gain. If they share a sign, it is bias.
        sizes[:, (sizes.min(axis=0) > _CLEAR * spread) & (abs(new - old) < 2 * spread)] = width
        most = 2 * self.spread(old) ** 2 or np.inf
        mean, deviations = _huber_gain(sizes, self._weights, width, most, shifts)
        return mean, float(np.linalg.norm(np.bincount(self._units, deviations)))
