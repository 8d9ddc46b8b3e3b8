"""A stretch in which a series is far rougher than it usually is, as with a loose contact.

No single reading need stand out there, since a spike is judged by the roughness around it.
"""

from dataclasses import dataclass

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._stored import stored
from ..._typing import Array
from ..windows import (
    Runs,
    average,
    habit,
    mean_around,
    neighbours,
    quantile,
    rolling_mean,
    rolling_median,
)
from .base import FINEST, Detector, Evidence, Verdict

# Roughness is the mean error of a fill from the two neighbours, over this many steps.
_WINDOW = 25
# The alarm is at no less than this multiple of the usual roughness.
_LEAST_ALARM = 3.0


def _errors(evidence: Evidence) -> Array:
    """Return each reading less the mean of its neighbours, on its own scale."""
    values = evidence.on_own_scale().trusted("noisy", "spike", "drift")
    before, after = neighbours(values)
    return values - (before + after) / 2


def _roughness(errors: Array, usual: Array) -> Array:
    """Return how many times as rough as usual each series is around each step."""
    sizes = np.minimum(abs(errors) / usual, 2 * ALARM)
    # A few spikes raise the mean but not the median, unless the series is shorter than a window.
    own = np.minimum(rolling_mean(sizes, _WINDOW), 1.5 * rolling_median(sizes, _WINDOW))
    own *= min(errors.shape[1] / _WINDOW, 1)
    # In a storm every series is rough, and none is to blame.
    others = mean_around(own, (~np.isnan(errors)).astype(own.dtype), None)
    return own / np.maximum(others, 1)


@stored("noise detector")
@dataclass(frozen=True)
class Noisy(Detector):
    """The detector of noisy stretches. The arrays hold a value for each series."""

    usual: Array | None = None
    """The mean error of a fill from the two neighbours."""
    alarm: Array | None = None
    """The multiple of the usual error that raises an alarm."""

    def learn(self, evidence: Evidence, rng: np.random.Generator) -> tuple["Noisy", Verdict]:
        errors = _errors(evidence)
        sizes = abs(errors)
        usual = average(np.minimum(sizes, quantile(sizes, 0.9)))
        resolution = quantile(evidence.on_own_scale().resolution, 0.5)
        usual = np.maximum(usual, np.maximum(resolution, FINEST) / 2)
        roughness = _roughness(errors, usual)
        spells = Runs(roughness > 1, ~np.isnan(errors)).peaks(roughness)
        # A record of a few windows shows little of how rough the series may get.
        n_windows = np.count_nonzero(~np.isnan(errors), (0, 1), keepdims=True) / _WINDOW
        least = _LEAST_ALARM * (1 + _LEAST_ALARM / n_windows.clip(1))
        learned = Noisy(usual, np.maximum(habit(spells), least))
        return learned, learned.detect(evidence)

    def detect(self, evidence: Evidence) -> Verdict:
        assert self.usual is not None and self.alarm is not None
        errors = _errors(evidence)
        sizes = ALARM * _roughness(errors, self.usual) / self.alarm
        flagged = (sizes > ALARM) & ~np.isnan(errors)
        scores = np.where(flagged, np.copysign(sizes, errors), 0)
        return Verdict(scores, evidence.values, flagged)
