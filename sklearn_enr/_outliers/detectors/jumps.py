"""A stretch of any length between two jumps: a probe that is out of the water, or set wrongly.

A fault is switched on and off, while weather and traffic build up and fade. So each run between two
opposite jumps is hidden, filled with the level beside it, and compared with that. All is measured
on what the other series and the season leave unexplained, so a jump which they share is none.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._stored import stored
from ..._typing import Array
from ..windows import Readings, habit, last_before, packed, quantile, rolling_median
from .base import Detector, Evidence, Verdict
from .spikes import LONGEST_SPIKE

# The level on each side of a jump is the median of this many steps, which no spike can move.
_SIDE = 2 * LONGEST_SPIKE + 1
# Jumps are far commoner than excursions. They are a habit once in this many steps, and this many
# times besides.
_HABIT_STEPS = 300
_HABIT_COUNT = 10
# The alarm is at no less than these multiples of a series' resolution and of its spread.
_ROUNDING = 3.0
_FINEST = 0.3
# The alarm is that of a run of this many steps. Brief excursions are the commoner, so a shorter run
# needs larger jumps. A longer one between two jumps needs smaller ones, down to this share.
_USUAL_LENGTH = 20
_LEAST_SHARE = 0.8
# A run must be off by this multiple of how far its series wanders over that length. Jumps that are
# far apart pair up by chance more easily, so the multiple grows as the cube root of the length.
_BEYOND_WANDER = 1.5
# A jump is paired with this many of those after it.
_MOST_PARTNERS = 8
# A run is judged by so many of its readings.
_SAMPLED = 40


class _Jumps(NamedTuple):
    """What is known of a jump at each step."""

    residuals: Array
    before: Array
    after: Array
    """The levels of the residuals on the two sides of the step."""
    sizes: Array
    """The change that is both sudden and lasting."""


def _levels(values: Array) -> tuple[Array, Array]:
    """Return the medians of the last observations before each step, and of the first from it on.

    They pass over gaps, since a probe is often off while it is being set wrongly.
    """
    gaps = np.isnan(values)
    medians = rolling_median(packed(values), _SIDE)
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


class _Runs(NamedTuple):
    """Runs of readings that may be faults. Their places count the readings of all the series."""

    starts: Array
    stops: Array
    jumps: Array
    """The signed size of the step into the run, averaged with that of the step out of it."""
    sides: Array
    """The level beside the run, on the side where that is nearer to the run's own."""
    has_both_ends: Array

    def take(self, which: Array) -> "_Runs":
        return _Runs(*(column[which] for column in self))


def _between_jumps(jumps: _Jumps, places: Array, lines: Array) -> _Runs:
    """Pair the jumps at these `places` with later ones that go back, in the same of the `lines`."""
    sizes = jumps.sizes[places]
    firsts = np.arange(len(places)).repeat(_MOST_PARTNERS)
    lasts = firsts + np.tile(1 + np.arange(_MOST_PARTNERS), len(places))
    # However many small jumps lie between, the next one of a like size is a partner too.
    for least in 2.0 ** np.unique(np.floor(np.log2(abs(sizes)))):
        large = np.flatnonzero(abs(sizes) >= least)
        firsts = np.append(firsts, large[:-1])
        lasts = np.append(lasts, large[1:])
    lasts = lasts.clip(max=len(places) - 1)
    is_pair = (lines[firsts] == lines[lasts]) & (sizes[firsts] * sizes[lasts] < 0)
    starts = places[firsts[is_pair]]
    stops = places[lasts[is_pair]]
    signs = np.sign(jumps.sizes[starts])
    means = np.sqrt(-jumps.sizes[starts] * jumps.sizes[stops])
    sides = np.maximum(signs * jumps.before[starts], signs * jumps.after[stops])
    return _Runs(starts, stops, signs * means, signs * sides, np.ones(len(starts), bool))


def _candidates(jumps: _Jumps, least: Array, lines: Array) -> _Runs:
    """List the runs that jumps above the `least` size bound, in readings of these `lines`."""
    places = np.flatnonzero(abs(jumps.sizes) > least)
    own = lines[places]
    sizes = jumps.sizes[places]
    # A fault may have begun before the first step, or go on after the last.
    never = np.zeros(len(places), bool)
    from_start = _Runs(lines.searchsorted(own), places, -sizes, jumps.after[places], never)
    to_end = _Runs(places, lines.searchsorted(own, "right"), sizes, jumps.before[places], never)
    all_runs = _between_jumps(jumps, places, own), from_start, to_end
    return _Runs(*map(np.concatenate, zip(*all_runs, strict=True)))


@stored("jump detector")
@dataclass(frozen=True)
class BetweenJumps(Detector):
    """The detector of stretches between jumps. The arrays hold a value for each series."""

    scores_by_level = True

    alarm: Array | None = None
    """The size of a jump that raises an alarm."""
    centre: Array | None = None
    wander: Array | None = None
    """How far the level of the residuals wanders over 1, 2, 4 and more steps, along axis 1."""
    first: "BetweenJumps | None" = None
    """The detector of the first turn, in which the residuals are the readings themselves."""

    def learn(self, evidence: Evidence, rng: np.random.Generator) -> tuple["BetweenJumps", Verdict]:
        jumps = _jumps(evidence)
        alarm = habit(abs(jumps.sizes), _HABIT_STEPS, _HABIT_COUNT)
        # A series that was calm among jumpy ones may just have been lucky.
        alarm = np.maximum(alarm, np.sqrt(alarm * np.median(alarm)))
        alarm = np.maximum(alarm, np.maximum(_ROUNDING * evidence.resolution, _FINEST))

        trusted = np.where(np.isnan(evidence.trusted()), np.nan, jumps.after)
        lags = 2 ** np.arange(int(np.log2(trusted.shape[1] / 2)) + 1)
        changes = [quantile(abs(trusted[:, lag:] - trusted[:, :-lag]), 0.5) for lag in lags]
        # The series of different samples lie further apart than any one of them wanders.
        centre = quantile(trusted, 0.5)
        changes[-1] = np.maximum(changes[-1], quantile(abs(trusted - centre), 0.5))
        wander = np.maximum.accumulate(np.concatenate(changes, axis=1), axis=1)
        learned = BetweenJumps(alarm, centre, wander, self.first)
        if evidence.turn == 0:
            learned = replace(learned, first=replace(learned, first=None))
        return learned, learned._verdict(evidence, jumps)

    def detect(self, evidence: Evidence) -> Verdict:
        # A large fault must be set aside in the first turn, or it would show in the residuals of
        # the series that it helps to predict.
        detector = self.first if evidence.turn == 0 else self
        if detector is None:
            nothing = np.zeros_like(evidence.values)
            return Verdict(nothing, evidence.values, nothing != 0)
        return detector._verdict(evidence, _jumps(evidence))

    def _verdict(self, evidence: Evidence, jumps: _Jumps) -> Verdict:
        assert self.alarm is not None
        readings = Readings(~np.isnan(jumps.residuals))
        jumps = _Jumps(*map(readings.take, jumps))
        series = readings.lines % self.alarm.size
        alarms = self.alarm.ravel()[series]
        runs = _candidates(jumps, alarms / 2, readings.lines)
        runs = runs.take(runs.stops - runs.starts > LONGEST_SPIKE)
        # Most runs fail on their jumps alone, and their readings need not be looked at.
        runs = runs.take(abs(runs.jumps) > _LEAST_SHARE * alarms[runs.starts])
        heights, sizes = self._compare(runs, jumps.residuals, series[runs.starts])

        scores = np.zeros_like(jumps.residuals)
        offsets = np.zeros_like(scores)
        faults = np.flatnonzero(sizes > ALARM)
        # Where runs overlap, the one with the highest score is written last.
        for k in faults[np.argsort(sizes[faults])]:
            sign = np.sign(runs.jumps[k])
            places = np.arange(runs.starts[k], runs.stops[k])
            is_off = sign * (jumps.residuals[places] - runs.sides[k]) > heights[k] / 3
            scores[places[is_off]] = sign * sizes[k]
            offsets[places[is_off]] = sign * heights[k]
        scores = readings.put(scores)
        return Verdict(scores, evidence.values - readings.put(offsets), abs(scores) > ALARM)

    def _compare(self, runs: _Runs, residuals: Array, series: Array) -> tuple[Array, Array]:
        """Return how far each run lies from its fill, and the size of its score."""
        assert self.alarm is not None and self.centre is not None and self.wander is not None
        lengths = runs.stops - runs.starts
        signs = np.sign(runs.jumps)
        sampled = runs.starts[:, None] + lengths[:, None] * np.arange(_SAMPLED) // _SAMPLED
        errors = np.sort(signs[:, None] * (residuals[sampled] - runs.sides[:, None]))
        # A run must also be off from where its series usually is.
        towards_centre = (signs * (self.centre.ravel()[series] - runs.sides)).clip(0)
        heights = (errors[:, _SAMPLED // 2] - towards_centre).clip(1e-9)
        is_mostly_off = errors[:, _SAMPLED // 10] > heights / 3

        # With one jump to go on, the level itself must be one that the series never has.
        wander = self.wander.reshape(self.wander.shape[1], -1)
        lags = np.minimum(np.log2(lengths).astype(int), len(wander) - 1)
        lags[~runs.has_both_ends] = -1
        least_height = _BEYOND_WANDER * np.cbrt(lengths) * wander[lags, series] + 1e-9
        least_shares = np.where(runs.has_both_ends, _LEAST_SHARE, 1)
        shares = np.sqrt(_USUAL_LENGTH / lengths).clip(least_shares)
        least_jump = shares * self.alarm.ravel()[series]
        by_jumps = abs(runs.jumps) / least_jump
        # Two jumps that are far beyond the alarm make up for some height.
        by_height = heights / least_height * np.where(runs.has_both_ends, np.sqrt(by_jumps), 1)
        excess = np.minimum(by_jumps, by_height)
        # A fault gets to its height in one step, and a jam or a flood in several. Jumps that are
        # far larger than the height belong to two separate bursts.
        ratios = abs(runs.jumps) / heights
        match = np.minimum(ratios, 1) ** 2 * (ratios < 3)
        return heights, ALARM * excess * match * is_mostly_off
