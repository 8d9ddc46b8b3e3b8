"""A series that strays, for a while, from what the other series and its season imply.

Its own neighbours are no evidence here, since they stray with it. So the fault may begin gently and
have any length, as when a counter misses half of those who pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._filling.fillers.field import Field, has_basis
from ..._filling.fillers.season import Cycle, Profile
from ..._stored import stored
from ..._typing import Array
from .base import Detector, Evidence, Verdict
from .windows import Runs, average, habit, mean_around, quantile, rolling_mean, rolling_median

# An error counts as far as its median over this many steps shares it. One excursion lasts while
# the mean over the second number of steps keeps its sign, so that a quiet night does not end it.
_WINDOW = 13
_LONG_WINDOW = 49
# A series strays by habit as far as it does once in this many steps, and at least this many times.
_HABIT_STEPS = 3000
_HABIT_COUNT = 4
# The alarm is at this multiple of that, and at no fewer spreads than the second number.
_BEYOND_HABIT = 1.7
_LEAST_ALARM = 3.35
# The multiple rises as this power of the errors' memory. Errors that last show that the other
# series miss something slow, which the record has seen only a few times.
_MEMORY_POWER = 0.13
# A record must be this many times as long as its errors' memory to show how far they stray.
_FEWEST_MEMORIES = 20
# An entry with this score is no evidence about the other series.
_SUSPECT = 3.0
# At each step, up to so many series are hidden in a turn.
_CULPRITS = 2
_SOLVER_STEPS = 15
# No spread is below this share of its series' own.
_FINEST = 0.05


def _memory(errors: Array) -> Array:
    """About how many steps each series' errors take to forget where they were."""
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
    """The detector of series that stray. The arrays hold a value for each series."""

    scores_by_level = True

    cycle: Cycle | None = None
    profile: Profile | None = None
    means: Array | None = None
    field: Field | None = None
    """The covariance of the series at one step. A lone series has none."""
    bias: Array | float = 0.0
    """The median error of the means and the field, which a fault in the record draws towards it."""
    low: Array | None = None
    """Where the height of an expected value is measured from."""
    spread: tuple[Array, Array] | None = None
    """The errors' spread at that height, and how fast it grows above."""
    alarm: Array | None = None
    """How many such spreads raise an alarm."""
    is_known: Array | None = None
    """Whether the record was long enough to learn the alarm. If not, nothing is flagged."""

    @classmethod
    def propose(cls, cycles: Sequence[Cycle]) -> "Drift":
        return cls(max(cycles, key=lambda cycle: cycle.period, default=None))

    def _seasonal(self, evidence: Evidence, trusted: Array) -> Array:
        """The mean of each series at each step."""
        assert self.means is not None
        means = self.means
        if self.profile is not None:
            means = self.profile.at(trusted, evidence.clock)
        return np.broadcast_to(means, trusted.shape)

    def _expected(self, seasonal: Array, trusted: Array) -> Array:
        if self.field is None:
            return seasonal + self.bias
        steps = (trusted - seasonal).reshape(-1, *trusted.shape[2:])
        by_others = self.field.leave_one_out(steps, _SOLVER_STEPS).reshape(trusted.shape)
        return seasonal + by_others + self.bias

    def _spreads(self, evidence: Evidence, expected: Array) -> Array:
        assert self.spread is not None and self.low is not None
        least, slope = self.spread
        # A count cannot fall by more than all of it. In the spreads of its expected height even a
        # dead counter would be only a few away, so a fall is measured halfway down.
        heights = np.fmin(expected, (expected + evidence.values) / 2) - self.low
        spreads = least + slope * abs(heights)
        return np.maximum(spreads, np.maximum(evidence.resolution, _FINEST))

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

    def _with_culprits_hidden(self, evidence: Evidence, seasonal: Array) -> Verdict:
        """Score the series, hide the worst at each step, and score the rest again.

        A faulty series would otherwise spoil what is expected of the others.
        """
        assert self.alarm is not None and self.is_known is not None
        trusted = evidence.trusted()
        # A sensor at its limit shows only a bound, which would mislead about the others.
        trusted[evidence.at_limits != 0] = np.nan
        series_axes = tuple(range(2, trusted.ndim))
        # Two series that usually agree are equally far from each other. The one to blame is that
        # which is also unusual by itself.
        oddness = abs(rolling_median(evidence.values - seasonal, _WINDOW)) + 0.1
        # The blame may fall on the wrong one. The other detectors get the expectation from before
        # it, in which a jump still shows in both.
        expected = unblamed = self._expected(seasonal, trusted)
        for n_hidden in range(_CULPRITS + 1):
            scores = ALARM * self._excess(evidence, expected, trusted) / self.alarm
            sizes = np.where(np.isnan(trusted), 0, abs(scores))
            blame = np.where(sizes > _SUSPECT, sizes * oddness, 0)
            culprits = (blame > 0) & (blame == blame.max(series_axes, keepdims=True))
            if self.field is None or n_hidden == _CULPRITS or not culprits.any():
                break
            trusted[culprits] = np.nan
            # Steps are filled one by one, so only those with a culprit change.
            changed = culprits.any(series_axes)
            expected = expected.copy()
            expected[changed] = self._expected(seasonal[changed][None], trusted[changed][None])[0]
        # A long fault in the record looks like a long memory. As a suspect it is left out of the
        # next turn, which can then know the series.
        return Verdict(scores * self.is_known, unblamed, abs(scores) > _SUSPECT)

    def detect(self, evidence: Evidence) -> Verdict:
        seasonal = self._seasonal(evidence, evidence.trusted())
        return self._with_culprits_hidden(evidence, seasonal)

    def learn(self, evidence: Evidence, rng: np.random.Generator) -> tuple["Drift", Verdict]:
        trusted = evidence.trusted()
        learned = replace(self, means=average(trusted), bias=0.0, low=quantile(trusted, 0.02))
        if self.cycle is not None:
            learned = replace(learned, profile=Profile.of(self.cycle, trusted, evidence.clock))
        seasonal = learned._seasonal(evidence, trusted)
        steps = (trusted - seasonal).reshape(-1, *trusted.shape[2:])
        unordered = (False,) * steps.ndim
        if has_basis(steps, unordered):
            learned = replace(learned, field=Field.learn(steps, unordered, rng, 2, self.field))
        expected = learned._expected(seasonal, trusted)
        learned = replace(learned, bias=quantile(trusted - expected, 0.5))
        expected = expected + learned.bias
        errors = np.where(np.isnan(trusted), np.nan, evidence.errors(expected))
        assert learned.low is not None
        learned = replace(learned, spread=_fit_spread(abs(errors), abs(expected - learned.low)))

        # Suspect excursions count towards the habit, or it would narrow from turn to turn.
        counted = ~np.isnan(evidence.trusted("drift", "stretch"))
        excess = np.where(counted, learned._excess(evidence, expected, trusted), np.nan)
        excursions = Runs(rolling_mean(excess, _LONG_WINDOW) > 0, counted)
        memory = _memory(errors)
        alarm = _alarm(excursions.peaks(abs(excess)), memory)
        is_known = _FEWEST_MEMORIES * memory < errors.shape[1]
        learned = replace(learned, alarm=alarm, is_known=is_known)
        return learned, learned._with_culprits_hidden(evidence, seasonal)


def _alarm(peaks: Array, memory: Array) -> Array:
    """Each series' alarm, from the `peaks` of its excursions."""
    n_steps = peaks.shape[0] * peaks.shape[1]
    own = habit(peaks, max(n_steps / _HABIT_STEPS, _HABIT_COUNT))
    # A road that had few jams in the record is still a road. So the habit of all the series,
    # laid end to end, counts too.
    shared = habit(peaks.reshape(1, -1), max(peaks.size / _HABIT_STEPS, _HABIT_COUNT)).item()
    margin = _BEYOND_HABIT * memory**_MEMORY_POWER
    return np.maximum(margin * np.maximum(own, shared), _LEAST_ALARM)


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
