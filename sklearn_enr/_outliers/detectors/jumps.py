"""A stretch of any length between two jumps: a probe that is out of the water, or set wrongly.

A fault is switched on and off, while weather and traffic build up and fade. Jumps are measured on
what the other series and the season leave unexplained, so that one which they share is none.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import copysign, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._stored import stored
from ..._typing import Array
from .base import Detector, Evidence, Verdict
from .windows import habit, last_before, quantile, rolling_median

# The level on each side of a jump is the median of this many steps.
_SIDE = 7
# A series jumps by habit as far as it does once in this many steps, and at least this many times.
_HABIT_STEPS = 300
_HABIT_COUNT = 10
# The alarm is at this multiple of that, and at no less than these of the series' resolution and
# its spread.
_BEYOND_HABIT = 1.5
_ROUNDING = 3.0
_FINEST = 0.3
# That is the alarm for a stretch of this many steps. Brief excursions are the commoner, so it
# falls as this power of the length, to no less than this share.
_USUAL_LENGTH = 14
_BREVITY_POWER = 0.4
_LEAST_SHARE = 0.8
# A series wanders as far as its median change over some number of steps.
# The alarm for a stretch's height is this multiple of the wander over its length, times that
# length to this power. Jumps that are far apart pair up by chance more easily.
_BEYOND_WANDER = 1.8
_LENGTH_POWER = 0.22
# This share of a stretch's steps must be off, and its jumps should cover this share of its height.
_MOSTLY = 0.9
# A median is taken of at most this many steps.
_ENOUGH_STEPS = 200
# A jump is paired with this many of those after it.
_MOST_PARTNERS = 8


class _Jumps(NamedTuple):
    """What is known of a jump at each step."""

    residuals: Array
    before: Array
    after: Array
    """The levels of the residuals on the two sides of the step."""
    sizes: Array
    """The change that is both sudden and lasting."""


def _levels(values: Array) -> tuple[Array, Array]:
    """The medians of the last observations before each step, and of the first from it on.

    They pass over gaps, since a probe is often off while it is being set wrongly.
    """
    gaps = np.isnan(values)
    packed = np.take_along_axis(values, np.argsort(gaps, axis=1, kind="stable"), 1)
    medians = rolling_median(packed, _SIDE)
    n_earlier = np.cumsum(~gaps, axis=1) - ~gaps
    before = (n_earlier - _SIDE // 2 - 1).clip(0)
    after = (n_earlier + _SIDE // 2).clip(max=values.shape[1] - 1)
    return np.take_along_axis(medians, before, 1), np.take_along_axis(medians, after, 1)


def _jumps(evidence: Evidence) -> _Jumps:
    # In the first turn nothing is expected yet. So a fault that is long enough to be learned as
    # usual is set aside before anything is learned.
    values = evidence.values
    residuals = values - evidence.verdicts["drift"].expected
    before, after = _levels(residuals)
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


class _Stretch(NamedTuple):
    steps: Array
    score: float
    offset: float


@stored("jump detector")
@dataclass(frozen=True)
class BetweenJumps(Detector):
    """The detector of stretches between jumps. The arrays hold a value for each series."""

    scores_by_level = True

    alarm: Array | None = None
    """The size of a jump that raises an alarm."""
    centre: Array | None = None
    wander: Array | None = None
    """How far the residuals wander over 1, 2, 4 and more steps, along axis 1."""

    def learn(self, evidence: Evidence, rng: np.random.Generator) -> tuple["BetweenJumps", Verdict]:
        jumps = _jumps(evidence)
        n_seen = np.count_nonzero(~np.isnan(evidence.values), axis=(0, 1), keepdims=True)
        counts = np.maximum(n_seen / _HABIT_STEPS, _HABIT_COUNT)
        alarm = _BEYOND_HABIT * habit(abs(jumps.sizes), counts)
        # A series that was calm among jumpy ones may just have been lucky.
        alarm = np.maximum(alarm, np.sqrt(alarm * np.median(alarm)))
        alarm = np.maximum(alarm, np.maximum(_ROUNDING * evidence.resolution, _FINEST))

        trusted = np.where(evidence.suspects(), np.nan, jumps.residuals)
        lags = 2 ** np.arange(int(np.log2(trusted.shape[1] / 2)) + 1)
        changes = [quantile(abs(trusted[:, lag:] - trusted[:, :-lag]), 0.5) for lag in lags]
        wander = np.maximum.accumulate(np.concatenate(changes, axis=1), axis=1)
        learned = BetweenJumps(alarm, quantile(trusted, 0.5), wander)
        return learned, learned._verdict(evidence, jumps)

    def detect(self, evidence: Evidence) -> Verdict:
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
            line: tuple[Any, ...] = (sample, slice(None), *series)
            first = (0, 0, *series)
            usual = _Usual(self.alarm[first], self.centre[first], self.wander[0, *line[1:]])
            own = _Jumps(*(array[line] for array in jumps))
            seen = np.flatnonzero(~np.isnan(own.residuals))
            for start, stop in _pairs(own.sizes, usual.alarm / 2):
                stretch = _stretch(own, seen, usual, start, stop)
                if stretch is not None:
                    higher = stretch.steps[abs(scores[line][stretch.steps]) < abs(stretch.score)]
                    scores[line][higher] = stretch.score
                    offsets[line][higher] = stretch.offset
        return Verdict(scores, evidence.values - offsets, abs(scores) > ALARM)


def _pairs(sizes: Array, least: float) -> Iterator[tuple[int | None, int | None]]:
    """The steps at which a stretch may start and stop. None stands for an end of the series."""
    places = np.flatnonzero(abs(sizes) > least)
    for k, start in enumerate(places.tolist()):
        later = places[k + 1 :]
        undone = -sizes[later] / sizes[start]
        partners = set(later[:_MOST_PARTNERS][undone[:_MOST_PARTNERS] > 0])
        # However many small jumps lie between, the next one that undoes half of it is a partner.
        partners.update(later[undone > 0.5][:1])
        for stop in sorted(partners):
            yield start, stop
    # A fault may have begun before the first step, or go on after the last.
    for place in places[np.argsort(-abs(sizes[places]))[:_MOST_PARTNERS]]:
        yield None, place
        yield place, None


def _stretch(
    jumps: _Jumps, seen: Array, usual: _Usual, start: int | None, stop: int | None
) -> _Stretch | None:
    """The fault between two jumps of a series that has readings at the steps `seen`, if any."""
    sizes = []
    sides = []
    if start is not None:
        sizes.append(float(jumps.sizes[start]))
        sides.append(jumps.before[start])
    if stop is not None:
        sizes.append(-float(jumps.sizes[stop]))
        sides.append(jumps.after[stop])
    has_both_ends = len(sizes) == 2
    jump = sqrt(sizes[0] * sizes[-1])
    sign = copysign(1, sizes[0])

    steps = seen[seen.searchsorted(start or 0) : seen.searchsorted(stop or len(jumps.sizes))]
    length = len(steps)
    if length <= _SIDE // 2:
        return None
    share = (_USUAL_LENGTH / length) ** _BREVITY_POWER
    least_jump = usual.alarm * max(share, _LEAST_SHARE if has_both_ends else 1)
    if jump < least_jump:
        return None

    # Most pairs bound no fault, and some of their steps are enough to show that.
    levels = sign * jumps.residuals[steps[:: 1 + length // _ENOUGH_STEPS]]
    side = max(sign * each for each in sides)
    if np.count_nonzero(levels > side) < _MOSTLY * len(levels):
        return None
    # It must also be off from where the series usually is.
    height = np.median(levels) - max(side, sign * usual.centre)
    if height <= 0:
        return None

    # With one jump to go on, the level itself must be one that the series never has.
    lag = min(int(np.log2(length)), len(usual.wander) - 1)
    wander = usual.wander[lag] if has_both_ends else 2 * usual.wander[-1]
    least_height = max(_BEYOND_WANDER * length**_LENGTH_POWER * wander, usual.alarm / 2)
    # A jam or a flood gets to its height in several steps, and a fault in one.
    abruptness = min(jump / (_MOSTLY * height), 1) ** 2
    score = ALARM * abruptness * min(jump / least_jump, height / least_height)
    if score <= ALARM:
        return None
    is_off = sign * jumps.residuals[steps] - side > height / 3
    if is_off.mean() < _MOSTLY:
        return None
    return _Stretch(steps[is_off], sign * score, sign * height)
