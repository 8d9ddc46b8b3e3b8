"""A single entry is scored by the error of its fill from all the others, over a local spread."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._filling.fillers.field import Field
from ..._stored import stored
from ..._typing import Array
from ..windows import average, mean_around, neighbours, peaks, quantile, rolling_median
from .base import FINEST, Detector, Evidence, Verdict, below_alarm

# A longer run of wrong readings is a stretch.
LONGEST_SPIKE = 2
# Each solve takes this many steps. With half as many, long gaps are filled too poorly.
_SOLVER_STEPS = 25
# The windows of the local spread reach this many steps to each side.
_NEAR = 10
_FAR = 60
# Errors beyond this quantile of their series count as that large, so outliers widen no spread.
_CAP = 0.97
# The spread is fitted to this many entries, in this many rounds.
_ENTRIES = 20_000
_ROUNDS = 30
# No spread is below this share of its series' mean error.
_QUIETEST = 0.5
# Scores are matched to a normal's at this quantile, which is that many standard deviations out.
_TAIL = 0.95
_NORMAL_TAIL = 1.96
# A spread is still no less than a normal's, which is this many mean errors.
_NORMAL_MEAN = 1.25


class Neighbourhood(NamedTuple):
    """What is known at each entry, in its series' own spread."""

    values: Array
    """The readings, with gaps in place of the spikes."""
    fills: Array
    errors: Array
    trusted: Array
    """A mask of the readings that lie in no suspect stretch."""
    spreads: Array | None
    """The spreads of the last turn. They bound what an error adds to the spreads around it."""


@stored("local spread")
@dataclass(frozen=True)
class LocalSpread:
    """A weighted sum of signs of roughness. The arrays hold a value for each series."""

    usual: Array
    """The mean error."""
    cap: Array
    low: Array
    """Where the height of a fill is measured from."""
    weights: Array
    factor: Array

    @classmethod
    def of(cls, around: Neighbourhood) -> "LocalSpread":
        sizes = np.where(around.trusted, abs(around.errors), np.nan)
        cap = quantile(sizes, _CAP)
        usual = average(np.minimum(sizes, cap)) + 1e-4
        spread = cls(usual, cap, quantile(around.values, 0.05), np.empty(0), np.ones_like(usual))
        signs = spread._signs(around)
        cells = np.random.default_rng(0).permutation(np.flatnonzero(around.trusted))[:_ENTRIES]
        columns = np.array([sign.ravel()[cells] for sign in signs], float) + 1e-9
        targets = (sizes / usual).ravel()[cells]
        # The sizes are taken as exponential, with the weighted sum as their mean. Each update
        # multiplies a weight by the ratio of the two parts of the likelihood's gradient, which
        # keeps it positive.
        weights = 1 / (len(signs) * columns.mean(1))
        for _ in range(_ROUNDS):
            means = weights @ columns + _QUIETEST / 5
            weights *= columns @ (np.minimum(targets, 2 * ALARM * means) / means**2)
            weights /= columns @ (1 / means)
        spread = replace(spread, weights=weights.astype(np.float32))
        tail = quantile(sizes / spread._sum(signs), _TAIL) / _NORMAL_TAIL
        return replace(spread, factor=np.maximum(tail, _NORMAL_MEAN))

    def _signs(self, around: Neighbourhood) -> list[Array]:
        """Return what may tell the size of an entry's error, without the entry itself."""
        cap = self.cap if around.spreads is None else ALARM * around.spreads
        sizes = np.minimum(abs(around.errors), cap) / self.usual
        weights = around.trusted.astype(np.float32)
        near = mean_around(sizes, weights, _NEAR)
        far = mean_around(sizes, weights, _FAR)
        across = mean_around(sizes, weights, None)
        before, after = neighbours(around.values)
        slopes = np.nan_to_num(abs(after - before)) / self.usual
        heights = abs(around.fills - self.low)
        alone = [np.ones_like(sizes), heights, slopes, near, far]
        return [*alone, across, across * near, across * heights]

    def _sum(self, signs: list[Array]) -> Array:
        total = sum(weight * sign for weight, sign in zip(self.weights, signs, strict=True))
        return np.maximum(total + _QUIETEST / 5, _QUIETEST) * self.usual * self.factor

    def at(self, around: Neighbourhood) -> Array:
        """Return the standard deviation of a sound entry about its fill, at each entry."""
        return np.hypot(self._sum(self._signs(around)), FINEST)


def _spike_scores(values: Array, errors: Array, spreads: Array) -> Array:
    """Score each entry, but beyond 2 only as far as it also stands out from its neighbours.

    Otherwise both sides of a real jump would be flagged, and so would a spike's neighbours.
    """
    signs = np.sign(errors)
    before, after = neighbours(values)
    alone = np.fmin(signs * (values - before), signs * (values - after))
    in_pair = signs * (values - rolling_median(values, 2 * LONGEST_SPIKE + 1))
    excess = np.fmax(alone, in_pair).clip(0)
    return signs * np.fmin(abs(errors), excess + 2 * spreads) / spreads


def obvious_spikes(values: Array) -> Array:
    """Mark the entries that are far from a rolling median, as suspects for the first turn."""
    sizes = abs(values - rolling_median(values, 7))
    return sizes > ALARM * quantile(sizes, 0.95, own=True) + 0.1


@stored("spike detector")
@dataclass(frozen=True)
class Spikes(Detector):
    """A Gaussian field predicts each entry from all the others that are trusted."""

    field: Field | None = None
    local: LocalSpread | None = None
    shower: Array | float = 0.0
    """The least spread of an amount that rests at zero, such as rain. It is zero for others."""

    def learn(self, evidence: Evidence, rng: np.random.Generator) -> tuple["Spikes", Verdict]:
        trusted = _ordinary(evidence)
        if np.isnan(trusted).all():
            trusted = evidence.values
        ordered = tuple(axis == 1 for axis in range(trusted.ndim))
        rounds = 2 if self.field is None else 1
        field = Field.learn(trusted, ordered, rng, rounds, self.field)
        around = _surroundings(field, evidence)
        local = LocalSpread.of(around)
        learned = Spikes(field, local, _shower(around, evidence))
        return learned, learned._verdict(around, evidence)

    def detect(self, evidence: Evidence) -> Verdict:
        assert self.field is not None
        return self._verdict(_surroundings(self.field, evidence), evidence)

    def _verdict(self, around: Neighbourhood, evidence: Evidence) -> Verdict:
        assert self.local is not None
        values = evidence.values
        by_roughness = self.local.at(around)
        spreads = np.maximum(by_roughness, np.maximum(evidence.resolution, self.shower))
        scores = _spike_scores(values, around.errors, spreads)

        # A shower's spread excuses no negative reading, and a shower that nothing explains still
        # ranks just below the alarm.
        is_an_amount = np.greater(self.shower, 0)
        if is_an_amount.any():
            strict = _spike_scores(values, around.errors, by_roughness)
            is_negative = ~_is_dry(evidence) & (values < evidence.own_scale.origins)
            strict = np.where(is_negative, strict, below_alarm(strict))
            scores = np.where(is_an_amount & (abs(strict) > abs(scores)), strict, scores)
        return Verdict(scores, around.fills, abs(scores) > ALARM, spreads)


def _is_dry(evidence: Evidence) -> Array:
    """Mark the readings that rest on a floor at zero."""
    is_zero = np.isclose(evidence.values, evidence.own_scale.origins, atol=1e-6)
    return is_zero & (evidence.at_limits < 0)


def _shower(around: Neighbourhood, evidence: Evidence) -> Array:
    """Return how large a reading may come out of the blue, in each series that rests at zero.

    The dry steps have no errors, so they say nothing of this. It is a large error of the wet steps,
    times their ratio of unexplained to explained variance. So a lone gauge is trusted, and one
    among many that agree is not.
    """
    is_dry = _is_dry(evidence)
    is_wet = around.trusted & ~is_dry & ~np.isnan(around.values)
    heights = evidence.values - evidence.own_scale.origins
    error = quantile(np.where(is_wet, abs(around.errors), np.nan), _TAIL)
    height = quantile(np.where(is_wet, abs(heights), np.nan), _TAIL)
    explained = np.maximum(height**2 - error**2, FINEST * error**2 + 1e-12)
    spread = error * error**2 / explained
    return np.where(is_dry.any((0, 1), keepdims=True), spread, 0)


def _ordinary(evidence: Evidence) -> Array:
    """Return the trusted values without any peaks, which would echo in the fills around them."""
    return np.where(peaks(evidence.values), np.nan, evidence.trusted())


def _surroundings(field: Field, evidence: Evidence) -> Neighbourhood:
    fills = field.leave_one_out(_ordinary(evidence), _SOLVER_STEPS)
    last = evidence.verdicts["spike"]
    seen = ~np.isnan(evidence.values)
    trusted = seen & ~evidence.suspects("spike")
    return Neighbourhood(
        values=np.where(last.suspects, np.nan, evidence.values),
        fills=fills,
        errors=np.nan_to_num(evidence.errors(fills)),
        trusted=trusted if trusted.any() else seen,
        spreads=last.spreads,
    )
