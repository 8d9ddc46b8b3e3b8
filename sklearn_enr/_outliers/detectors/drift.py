"""A series that strays, for a while, from what the other series and its season imply.

Its own neighbours are no evidence here, since they stray with it. So the whole series is hidden,
and the fault may begin gently and have any length, as when a counter misses half of those who pass.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._enr.units import NORMAL_MAD
from ..._filling.fillers.field import Field, has_basis
from ..._filling.fillers.season import Cycle, Profile
from ..._stored import stored
from ..._typing import Array
from ..windows import Runs, average, habit, mean_around, quantile, rolling_mean, rolling_median
from .base import FINEST, Detector, Evidence, Verdict

# An error counts as far as its median over this many steps shares it. One excursion lasts while
# the mean over the second number of steps keeps its sign, so that a quiet night does not end it.
_WINDOW = 13
_LONG_WINDOW = 49
# The alarm is at no less than this many standard deviations of that median.
_LEAST_ALARM = 7.0
# A record shows nothing of how far errors stray, unless it is this many times their memory.
_FEWEST_MEMORIES = 20
# An entry with this score is no evidence about the other series.
_SUSPECT = 3.0
# At each step, up to so many series are hidden in a turn.
_CULPRITS = 2
_SOLVER_STEPS = 15
# A series is predicted from one other for each so many of its readings, and from at most so many.
_READINGS_PER_PARTNER = 6
_MOST_PARTNERS = 200


def _memory(errors: Array) -> Array:
    """Return about how many steps each series' errors take to forget where they were."""
    signs = np.sign(errors)
    memory = np.ones_like(average(errors))
    lag = 1
    while 2 * lag < errors.shape[1]:
        agreement = average(signs[:, lag:] * signs[:, :-lag])
        memory += lag * agreement.clip(0) ** 2
        lag *= 2
    return memory


def _spread(errors: Array) -> Array:
    """Return each series' standard deviation, from a quantile that a long fault hardly moves."""
    # Three quarters of normal errors are within 1.15 standard deviations.
    return quantile(abs(errors), 0.75) / 1.15


def _can_explain_anything(values: Array) -> bool:
    """Tell whether the series are so many that some mix of them matches any excursion by chance."""
    n_steps = values.shape[0] * values.shape[1]
    return values[0, 0].size > n_steps / _LONG_WINDOW


def _far_from_consensus(values: Array) -> Array:
    """Mark where a series strays from the median of all the series.

    A covariance that is learned with a long fault explains it away, which a median cannot do.
    """
    values = values / (quantile(abs(values), 0.5) / NORMAL_MAD).clip(FINEST)
    consensus = np.median(np.nan_to_num(values), tuple(range(2, values.ndim)), keepdims=True)
    residuals = values - consensus
    residuals -= quantile(residuals, 0.5)
    spread = quantile(abs(residuals), 0.5) / NORMAL_MAD
    return abs(rolling_median(residuals, _WINDOW)) > _SUSPECT * spread.clip(FINEST)


def _widest(series: Array) -> int:
    """Return the axis of `_groups` that lists the most series."""
    return 1 + int(np.argmax(series.shape[2:])) if series.ndim > 2 else 0


def _groups(series: Array, count: int) -> list[Array]:
    """Split the series into `count` groups, each shaped (steps of all the samples, *series)."""
    return np.array_split(series.reshape(-1, *series.shape[2:]), count, _widest(series))


def _count_groups(series: Array) -> int:
    """Return how many groups it takes for the covariance within each to be known and cheap."""
    width = max(series.shape[2:], default=1)
    n_readings = np.count_nonzero(~np.isnan(series)) / width
    return math.ceil(width / np.clip(n_readings / _READINGS_PER_PARTNER, 4, _MOST_PARTNERS))


@stored("drift detector")
@dataclass(frozen=True)
class Drift(Detector):
    """The detector of series that stray. The arrays hold a value for each, on its own scale."""

    scores_by_level = True

    cycle: Cycle | None = None
    profile: Profile | None = None
    means: Array | None = None
    fields: Sequence[Field | None] = (None,)
    """The covariance at one step of each group of the series. A lone series has none."""
    bias: Array | float = 0.0
    """The median error of the means and the field, which a fault in the record draws towards it."""
    spread: Array | None = None
    """The standard deviation of the errors."""
    alarm: Array | None = None
    """How many such spreads raise an alarm."""
    confidence: Array | None = None
    """How well the record showed the alarm, from 0 to 1. The scores are multiplied by it."""

    @classmethod
    def propose(cls, cycles: Sequence[Cycle]) -> "Drift":
        return cls(max(cycles, key=lambda cycle: cycle.period, default=None))

    def _seasonal(self, evidence: Evidence, trusted: Array) -> Array:
        """Return the mean of each series at each step."""
        assert self.means is not None
        means = self.means
        if self.profile is not None:
            means = self.profile.at(trusted, evidence.clock)
        return np.broadcast_to(means, trusted.shape)

    def _expected(self, seasonal: Array, trusted: Array) -> Array:
        groups = _groups(trusted - seasonal, len(self.fields))
        by_others = []
        for field, steps in zip(self.fields, groups, strict=True):
            if field is None:
                by_others.append(np.zeros_like(steps))
            else:
                by_others.append(field.leave_one_out(steps, _SOLVER_STEPS))
        joined = np.concatenate(by_others, _widest(trusted))
        return seasonal + joined.reshape(trusted.shape) + self.bias

    def _with_fields(self, residuals: Array, rng: np.random.Generator) -> "Drift":
        """Learn how the series move together, going on from the last turn's fields."""
        starts = self.fields
        if not any(starts):
            starts = (None,) * _count_groups(residuals)
        fields = []
        for steps, start in zip(_groups(residuals, len(starts)), starts, strict=True):
            unordered = (False,) * steps.ndim
            if has_basis(steps, unordered):
                start = Field.learn(steps, unordered, rng, 2, start)
            fields.append(start)
        return replace(self, fields=tuple(fields))

    def _excess(self, evidence: Evidence, expected: Array, trusted: Array) -> Array:
        """Return the error that the entries around each one share, in spreads."""
        assert self.spread is not None
        # The series agree less well at a level that they have seldom had.
        spreads = np.maximum(self.spread, FINEST * abs(expected))
        errors = evidence.errors(expected) / np.maximum(spreads, evidence.resolution)
        shared = rolling_median(errors, _WINDOW)
        # On a day when every series is hard to predict, such as a holiday, none is to blame.
        weights = (~np.isnan(trusted)).astype(errors.dtype)
        unrest = mean_around(np.minimum(abs(shared), 3), weights, None)
        # An entry that is itself in line takes no part in its neighbours' fault.
        own = np.nan_to_num(2 * np.sign(shared) * errors).clip(0)
        return np.sign(shared) * np.minimum(abs(shared), own) / np.maximum(unrest, 1)

    def _with_culprits_hidden(self, evidence: Evidence, seasonal: Array) -> Verdict:
        """Score the series, hide the worst at each step, and score the rest again.

        A faulty series would otherwise spoil what is expected of the others.
        """
        assert self.alarm is not None and self.confidence is not None
        trusted = evidence.trusted()
        series_axes = tuple(range(2, trusted.ndim))
        # A sensor at its limit shows only a bound, which would mislead about the others. But if
        # most of them are there, as at night, that is what explains each.
        rests = evidence.at_limits != 0
        trusted[rests & (rests.mean(series_axes, keepdims=True) <= 0.5)] = np.nan
        # Two series that usually agree are equally far from each other. The one to blame is that
        # which is also unusual by itself.
        oddness = abs(rolling_median(evidence.values - seasonal, _WINDOW)) + 0.1
        expected = unblamed = self._expected(seasonal, trusted)
        for n_hidden in range(_CULPRITS + 1):
            scores = ALARM * self._excess(evidence, expected, trusted) / self.alarm
            sizes = np.where(np.isnan(trusted), 0, abs(scores))
            blame = np.where(sizes > _SUSPECT, sizes * oddness, 0)
            culprits = (blame > 0) & (blame == blame.max(series_axes, keepdims=True))
            if not any(self.fields) or n_hidden == _CULPRITS or not culprits.any():
                break
            trusted[culprits] = np.nan
            # Steps are filled one by one, so only those with a culprit change.
            changed = culprits.any(series_axes)
            expected = expected.copy()
            expected[changed] = self._expected(seasonal[changed][None], trusted[changed][None])[0]
        # Unless two series outvote the culprit, the blame may fall on the wrong one. The other
        # detectors then get the expectation from before it, in which a jump still shows in both.
        n_trusted = np.count_nonzero(~np.isnan(trusted), axis=series_axes, keepdims=True)
        expected = np.where(n_trusted >= 2, expected, unblamed)
        # A long fault in the record looks like a long memory. As a suspect it is left out of the
        # next turn, which can then know the series.
        return Verdict(
            scores * self.confidence, evidence.own_scale.inverse(expected), abs(scores) > _SUSPECT
        )

    def detect(self, evidence: Evidence) -> Verdict:
        evidence = evidence.on_own_scale()
        seasonal = self._seasonal(evidence, evidence.trusted())
        return self._with_culprits_hidden(evidence, seasonal)

    def learn(self, evidence: Evidence, rng: np.random.Generator) -> tuple["Drift", Verdict]:
        evidence = evidence.on_own_scale()
        trusted = evidence.trusted()
        if evidence.turn == 0 and _can_explain_anything(trusted):
            trusted[_far_from_consensus(trusted)] = np.nan
        learned = replace(self, means=average(trusted), bias=0.0)
        if self.cycle is not None:
            learned = replace(learned, profile=Profile.of(self.cycle, trusted, evidence.clock))
        seasonal = learned._seasonal(evidence, trusted)
        learned = learned._with_fields(trusted - seasonal, rng)
        expected = learned._expected(seasonal, trusted)
        learned = replace(learned, bias=quantile(trusted - expected, 0.5))
        expected = expected + learned.bias
        errors = np.where(np.isnan(trusted), np.nan, evidence.errors(expected))
        # Readings at a limit have no errors, however large those of the others are.
        moving = np.where(evidence.at_limits == 0, errors, np.nan)
        learned = replace(learned, spread=_spread(moving).clip(FINEST))

        # Suspect excursions count towards the habit, or it would narrow from turn to turn.
        counted = ~np.isnan(evidence.trusted("drift", "stretch"))
        excess = np.where(counted, learned._excess(evidence, expected, trusted), np.nan)
        excursions = Runs(rolling_mean(excess, _LONG_WINDOW) > 0, counted)
        peaks = excursions.peaks(abs(excess))
        # A road that had few jams in the record is still a road. So the habit of all the series,
        # laid end to end, counts too.
        by_habit = np.maximum(habit(peaks), habit(peaks.reshape(1, -1)).item())
        medians = np.where(counted, rolling_median(evidence.errors(expected), _WINDOW), np.nan)
        by_chance = _LEAST_ALARM * np.maximum(_spread(medians) / learned.spread, _WINDOW**-0.5)
        confidence = 1 - _FEWEST_MEMORIES * (_memory(errors) - 1) / errors.shape[1]
        alarm = np.maximum(by_habit, by_chance)
        learned = replace(learned, alarm=alarm, confidence=confidence.clip(0))
        return learned, learned._with_culprits_hidden(evidence, seasonal)
