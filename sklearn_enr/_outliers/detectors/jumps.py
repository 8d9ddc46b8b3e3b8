"""A stretch of any length between two jumps: a probe that is out of the water, or set wrongly.

A fault is switched on and off, while weather and traffic build up and fade. Jumps are measured on
what the other series and the season leave unexplained, so that one which they share is none.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._stored import stored
from ..._typing import Array
from ..noise import ALARM
from .base import Detector, Evidence, Verdict, tempered
from .windows import habit, last_before, quantile, rolling_median

# The level on each side of a jump is the median of this many steps.
_SIDE = 7
# A series jumps by habit as far as it does once in this many steps, and at least this many times.
_HABIT_STEPS = 500
_HABIT_COUNT = 10
# The alarm is at this multiple of that, and at no less than these of the series' resolution and
# its spread.
_BEYOND_HABIT = 1.5
_ROUNDING = 3.0
_FINEST = 0.3
# A series wanders as far as its median change over some number of steps.
# The alarm for a stretch's height is this multiple of the wander over its length, times that
# length to this power. Jumps that are far apart pair up by chance more easily.
_BEYOND_WANDER = 3.0
_LENGTH_POWER = 0.1
# A jump is paired with at most this many of those after it.
_MOST_PARTNERS = 8


class _Jumps(NamedTuple):
    """At each step."""

    residuals: Array
    before: Array
    after: Array
    """The levels of the residuals on its two sides."""
    sizes: Array
    """The change that is both sudden and lasting."""


def _jumps(evidence: Evidence) -> _Jumps:
    # In the first turn nothing is expected yet. So a fault that is long enough to be learned as
    # usual is set aside before anything is learned.
    values = evidence.values
    residuals = values - evidence.verdicts["drift"].expected
    medians = rolling_median(residuals, _SIDE)
    steps = np.arange(values.shape[1])
    before = medians[:, (steps - _SIDE // 2 - 1).clip(0)]
    after = medians[:, (steps + _SIDE // 2).clip(max=len(steps) - 1)]
    signs = np.sign(after - before)
    sudden = signs * (residuals - last_before(residuals))
    # A jump in the other series is none in this one.
    own = signs * (values - last_before(values))
    sizes = np.nan_to_num(np.minimum(np.minimum(abs(after - before), sudden), 2 * own)).clip(0)
    return _Jumps(residuals, before, after, signs * sizes)


class _Usual(NamedTuple):
    """What `BetweenJumps` knows of one series."""

    alarm: float
    centre: float
    wander: Array


@stored("jump detector")
@dataclass(frozen=True)
class BetweenJumps(Detector):
    """Its arrays hold a value for each series."""

    alarm: Array | None = None
    """The size of a jump that raises one."""
    centre: Array | None = None
    wander: Array | None = None
    """That of the residuals over 1, 2, 4 and more steps, along axis 1."""

    def learn(self, evidence: Evidence, rng: np.random.Generator) -> tuple["BetweenJumps", Verdict]:
        jumps = _jumps(evidence)
        n_seen = np.count_nonzero(~np.isnan(evidence.values), axis=(0, 1), keepdims=True)
        counts = np.maximum(n_seen / _HABIT_STEPS, _HABIT_COUNT)
        alarm = _BEYOND_HABIT * habit(abs(jumps.sizes), counts)
        alarm = np.maximum(alarm, np.maximum(_ROUNDING * evidence.resolution, _FINEST))

        trusted = np.where(evidence.suspects(), np.nan, jumps.residuals)
        lags = 2 ** np.arange(int(np.log2(trusted.shape[1] / 2)) + 1)
        changes = [quantile(abs(trusted[:, lag:] - trusted[:, :-lag]), 0.5) for lag in lags]
        wander = np.maximum.accumulate(np.concatenate(changes, axis=1), axis=1)
        learned = BetweenJumps(alarm, quantile(trusted, 0.5), wander)
        return learned, learned._verdict(evidence, jumps)

    def judge(self, evidence: Evidence) -> Verdict:
        if evidence.turn == 0:
            # What it has learned is about residuals, and nothing is expected yet.
            nothing = np.zeros_like(evidence.values)
            return Verdict(nothing, evidence.values, nothing != 0)
        return self._verdict(evidence, _jumps(evidence))

    def _verdict(self, evidence: Evidence, jumps: _Jumps) -> Verdict:
        assert self.alarm is not None and self.centre is not None and self.wander is not None
        scores = np.zeros_like(evidence.values)
        offsets = np.zeros_like(evidence.values)
        has_a_jump = (abs(jumps.sizes) > self.alarm).any(axis=1)
        for sample, *series in np.argwhere(has_a_jump):
            line = (sample, slice(None), *series)
            first = (0, 0, *series)
            usual = _Usual(self.alarm[first], self.centre[first], self.wander[0, :, *series])
            own = _Jumps(*(array[line] for array in jumps))
            for steps, score, offset in _stretches(own, usual):
                higher = steps[abs(scores[line][steps]) < abs(score)]
                scores[line][higher] = score
                offsets[line][higher] = offset
        return Verdict(tempered(scores), evidence.values - offsets, abs(scores) > ALARM)


def _stretches(jumps: _Jumps, usual: _Usual) -> Iterator[tuple[Array, float, float]]:
    """In one series: each stretch's steps, its score, and how far it is off."""
    length = len(jumps.sizes)
    places = np.flatnonzero(abs(jumps.sizes) > usual.alarm / 2)
    pairs: list[tuple[int | None, int | None]] = []
    for k, start in enumerate(places):
        partners = places[k + 1 : k + 1 + _MOST_PARTNERS]
        opposite = partners[jumps.sizes[partners] * jumps.sizes[start] < 0]
        pairs += [(start, stop) for stop in opposite]
    # A fault may have begun before the first step, or go on after the last.
    pairs += [(None, stop) for stop in places[:_MOST_PARTNERS]]
    pairs += [(start, None) for start in places[-_MOST_PARTNERS:]]

    for start, stop in pairs:
        sizes = []
        sides = []
        if start is not None:
            sizes.append(jumps.sizes[start])
            sides.append(jumps.before[start])
        if stop is not None:
            sizes.append(-jumps.sizes[stop])
            sides.append(jumps.after[stop])
        jump = float(np.prod(np.abs(sizes)) ** (1 / len(sizes)))
        if jump < usual.alarm:
            continue
        steps = np.arange(start or 0, stop or length)
        steps = steps[~np.isnan(jumps.residuals[steps])]
        if len(steps) <= _SIDE // 2:
            continue

        # The stretch must be off from both sides, and from where the series usually is.
        sign = np.sign(sizes[0])
        heights = sign * jumps.residuals[steps] - max(sign * np.array(sides))
        height = min(np.median(heights), np.median(sign * (jumps.residuals[steps] - usual.centre)))
        is_off = heights > height / 3
        if height <= 0 or is_off.mean() < 0.9:
            continue
        # With one jump to go on, the level itself must be one that the series never has.
        lag = min(int(np.log2(len(steps))), len(usual.wander) - 1)
        wander = usual.wander[lag] if len(sizes) == 2 else 2 * usual.wander[-1]
        least_height = _BEYOND_WANDER * len(steps) ** _LENGTH_POWER * wander
        least_height = max(least_height, usual.alarm / 2)
        score = ALARM * min(jump / usual.alarm, height / least_height)
        yield steps[is_off], sign * score, sign * height
