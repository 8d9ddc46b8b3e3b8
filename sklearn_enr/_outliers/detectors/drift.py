"""A series that strays, for a while, from what the other series and its season imply.

Its own neighbours are no evidence here, since they stray with it. So the fault may begin gently and
have any length, as when a counter misses half of those who pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._filling.fillers.field import Field, has_basis
from ..._filling.fillers.season import Cycle, Profile
from ..._stored import stored
from ..._typing import Array
from ..noise import ALARM
from .base import Detector, Evidence, Verdict, tempered
from .windows import Runs, average, habit, mean_around, quantile, rolling_mean, rolling_median

# Errors are summed up over this many steps. One excursion lasts while their mean over the second
# number of steps keeps its sign, so that a quiet night does not end it.
_WINDOW = 9
_LONG_WINDOW = 49
# A series strays by habit as far as it does in this share of its excursions, and this many.
_HABIT_SHARE = 0.03
_HABIT_COUNT = 4
# The alarm is at this multiple of that, and at no fewer spreads than the second number.
_BEYOND_HABIT = 1.5
_LEAST_ALARM = 3.35
# A record must be this many times as long as its errors' memory to show how far they stray.
_FEWEST_MEMORIES = 20
# An entry with this score is no evidence about the other series.
_SUSPECT = 3.0
# At each step, up to so many series are hidden in a turn.
_CULPRITS = 3
_SOLVER_STEPS = 15
# No spread is below this share of its series' own.
_FINEST = 0.05


def _memory(errors: Array) -> Array:
    """For each series, about how many steps its errors take to forget where they were."""
    signs = np.sign(errors)
    memory = np.ones_like(average(errors))
    lag = 1
    while 2 * lag < errors.shape[1]:
        agreement = average(signs[:, lag:] * signs[:, :-lag])
        memory += lag * agreement.clip(0) ** 2
        lag *= 2
    return memory


@stored("drift detector")
@dataclass(frozen=True)
class Drift(Detector):
    """Its arrays hold a value for each series."""

    cycle: Cycle | None = None
    profile: Profile | None = None
    means: Array | None = None
    field: Field | None = None
    """Of one step: the covariance of the series. A lone series has none."""
    low: Array | None = None
    """Where the height of an expected value is measured from."""
    spread: tuple[Array, Array] | None = None
    """The errors' spread at that height, and how fast it grows above."""
    alarm: Array | None = None
    """How many such spreads raise an alarm. It is infinite if the record could not show that."""

    @classmethod
    def propose(cls, cycles: Sequence[Cycle]) -> "Drift":
        return cls(max(cycles, key=lambda cycle: cycle.period, default=None))

    def _seasonal(self, evidence: Evidence, trusted: Array) -> Array:
        """The mean of each series at each step."""
        assert self.means is not None
        if self.profile is None:
            return self.means
        return self.profile.at(trusted, evidence.clock)

    def _expected(self, seasonal: Array, trusted: Array) -> Array:
        if self.field is None:
            return np.broadcast_to(seasonal, trusted.shape)
        steps = (trusted - seasonal).reshape(-1, *trusted.shape[2:])
        return seasonal + self.field.leave_one_out(steps, _SOLVER_STEPS).reshape(trusted.shape)

    def _spreads(self, evidence: Evidence, expected: Array) -> Array:
        assert self.spread is not None and self.low is not None
        least, slope = self.spread
        spreads = least + slope * abs(expected - self.low)
        return np.maximum(spreads, np.maximum(evidence.resolution / 2, _FINEST))

    def _excess(self, evidence: Evidence, expected: Array, trusted: Array) -> Array:
        """The error that the entries around each one share, in spreads."""
        errors = evidence.errors(expected) / self._spreads(evidence, expected)
        shared = rolling_median(errors, _WINDOW)
        # On a day when every series is hard to predict, such as a holiday, none is to blame.
        weights = (~np.isnan(trusted)).astype(errors.dtype)
        unrest = mean_around(np.minimum(abs(shared), 3), weights, None)
        # An entry that is itself in line takes no part in its neighbours' fault.
        own = np.nan_to_num(2 * np.sign(shared) * errors).clip(0)
        return np.sign(shared) * np.minimum(abs(shared), own) / np.maximum(unrest, 1)

    def _with_culprits_hidden(self, evidence: Evidence, seasonal: Array) -> tuple[Array, Array]:
        """The expected values and the scores.

        A faulty series spoils what is expected of the others. So the worst at each step is hidden,
        and the rest are judged again.
        """
        assert self.alarm is not None
        trusted = evidence.trusted()
        series_axes = tuple(range(2, trusted.ndim))
        # Two series that usually agree are equally far from each other. The one to blame is that
        # which is also unusual by itself.
        oddness = abs(rolling_median(evidence.values - seasonal, _WINDOW)) + 0.1
        for _ in range(_CULPRITS):
            expected = self._expected(seasonal, trusted)
            scores = ALARM * self._excess(evidence, expected, trusted) / self.alarm
            sizes = np.where(np.isnan(trusted), 0, abs(scores))
            blame = np.where(sizes > _SUSPECT, sizes * oddness, 0)
            culprits = (blame > 0) & (blame == blame.max(series_axes, keepdims=True))
            if self.field is None or not culprits.any():
                break
            trusted[culprits] = np.nan
        return expected, scores

    def judge(self, evidence: Evidence) -> Verdict:
        seasonal = self._seasonal(evidence, evidence.trusted())
        expected, scores = self._with_culprits_hidden(evidence, seasonal)
        return Verdict(tempered(scores), expected, abs(scores) > _SUSPECT)

    def learn(self, evidence: Evidence, rng: np.random.Generator) -> tuple["Drift", Verdict]:
        trusted = evidence.trusted()
        learned = replace(self, means=average(trusted), low=quantile(trusted, 0.02))
        if self.cycle is not None:
            learned = replace(learned, profile=Profile.of(self.cycle, trusted, evidence.clock))
        seasonal = learned._seasonal(evidence, trusted)
        steps = (trusted - seasonal).reshape(-1, *trusted.shape[2:])
        unordered = (False,) * steps.ndim
        if has_basis(steps, unordered):
            learned = replace(learned, field=Field.learn(steps, unordered, rng, 2, self.field))
        expected = learned._expected(seasonal, trusted)
        errors = np.where(np.isnan(trusted), np.nan, evidence.errors(expected))
        assert learned.low is not None
        learned = replace(learned, spread=_fit_spread(abs(errors), abs(expected - learned.low)))

        # Its own suspects count towards the habit, or it would narrow from turn to turn.
        counted = ~np.isnan(evidence.trusted("drift"))
        excess = np.where(counted, learned._excess(evidence, expected, trusted), np.nan)
        excursions = Runs(rolling_mean(excess, _LONG_WINDOW) > 0, counted)
        alarm = _alarm(excursions.peaks(abs(excess)))
        is_known = _FEWEST_MEMORIES * _memory(errors) < errors.shape[1]
        learned = replace(learned, alarm=np.where(is_known, alarm, np.inf))
        expected, scores = learned._with_culprits_hidden(evidence, seasonal)
        return learned, Verdict(tempered(scores), expected, abs(scores) > _SUSPECT)


def _alarm(peaks: Array) -> Array:
    """For each series, from the `peaks` of its excursions."""
    counts = np.maximum(_HABIT_SHARE * (peaks > 0).sum((0, 1), keepdims=True), _HABIT_COUNT)
    own = habit(peaks, counts)
    # A road that had few jams in the record is still a road. So the others' habit counts too.
    shared = np.quantile(peaks[peaks > 0], 1 - _HABIT_SHARE) if peaks.any() else 0
    return np.maximum(_BEYOND_HABIT * np.maximum(own, np.sqrt(own * shared)), _LEAST_ALARM)


def _fit_spread(sizes: Array, heights: Array) -> tuple[Array, Array]:
    """A line through the typical sizes of the errors at the lower and the upper heights."""
    is_high = heights > quantile(heights, 0.5)
    points = []
    for half in (~is_high, is_high):
        own = np.where(half, sizes, np.nan)
        # Three quarters of normal errors are within 1.15 standard deviations.
        points.append((average(np.where(half, heights, np.nan)), quantile(own, 0.75) / 1.15))
    (low_height, low_spread), (high_height, high_spread) = points
    slope = (high_spread - low_spread) / np.maximum(high_height - low_height, 0.1)
    slope = np.minimum(slope.clip(0), 0.8 * low_spread / np.maximum(low_height, 1e-3))
    return low_spread - slope * low_height, slope
