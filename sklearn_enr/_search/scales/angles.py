"""Which variables are directions."""

from dataclasses import replace

import numpy as np

from ... import _tuning as tuning
from ..._enr.units import slices_of
from ..._filling.blend import Blend
from ..._filling.fillers import FILLERS, Hints
from ..._filling.fillers.field import ROUNDS
from ..._filling.scales.angle import Angle, Projection
from ..._observations import Entries
from ..._typing import Array
from ..._validation import Margin
from ..blend.weighing import BlendTrials, WeighedBlend
from ..structure.variables import sample_for
from .judging import count_variables, scaled_mode, winners, with_scale

# Each dial is a start and a full turn.
_DIALS = (0, 360), (-180, 360), (0, 2 * np.pi), (-np.pi, 2 * np.pi)
# Rounding may take a value beyond its dial by this share of a turn.
_ROUNDING = 1e-3
# So many values, and this share of them, must lie within an eighth of a turn of each end.
_FEWEST_AT_AN_END = 3
_SHARE_AT_AN_END = 0.02
_FEWEST_VALIDATED = 10
# So many values of each variable show whether it fills a dial.
VALUES_FOR_A_DIAL = 500


def _is_two_levels(places: Array) -> bool:
    """Say whether some places on a dial lie in two piles near its ends, as an on/off load does.

    Directions that avoid the middle are one pile, whose values run right up to the seam.
    """
    if np.mean(abs(places - 1 / 2) < 1 / 4) >= _SHARE_AT_AN_END:
        return False
    # The points of a compass lie up to an eighth of a turn from the seam.
    spacing = np.diff(np.unique(places)).min()
    if spacing > 1 / 8 + _ROUNDING:
        return True
    sides = places[places < 1 / 2], 1 - places[places > 1 / 2]
    return any(np.quantile(side, 0.1) - spacing > np.median(side) / 2 for side in sides)


def _spans_a_dial(entries: Entries, mode: int | None, length: int) -> Array:
    """Mark the variables whose extremes lie near the two ends of some dial, as few do."""
    slices = slices_of(entries.indices, mode)
    lows = np.full(length, np.inf)
    highs = np.full(length, -np.inf)
    np.minimum.at(lows, slices, entries.values)
    np.maximum.at(highs, slices, entries.values)
    spans = np.zeros(length, bool)
    for start, turn in _DIALS:
        spans |= (abs(lows - start) < turn / 4) & (abs(highs - start - turn) < turn / 4)
    return spans


def find_dials(entries: Entries, mode: int | None, length: int) -> tuple[Array, Array]:
    """Return the start and the turn of the dial that each variable fills, or zeros if none."""
    entries = entries.take(_spans_a_dial(entries, mode, length)[slices_of(entries.indices, mode)])
    slices = slices_of(entries.indices, mode)

    def count(marked: Array) -> Array:
        return np.bincount(slices[marked], minlength=length)

    needed = np.maximum(_FEWEST_AT_AN_END, _SHARE_AT_AN_END * np.bincount(slices, minlength=length))
    has_fractions = count(entries.values != entries.values.round()) > 0
    starts = np.zeros(length)
    turns = np.zeros(length)
    for start, turn in _DIALS:
        places = (entries.values - start) / turn
        fits = count(abs(places - 1 / 2) > 1 / 2 + _ROUNDING) == 0
        fits &= count(places <= 1 / 8 + _ROUNDING) >= needed
        fits &= count(places >= 7 / 8 - _ROUNDING) >= needed
        # Values that pile up at the very end have met a ceiling.
        fits &= 2 * count(places >= 1) <= count(places >= 3 / 4)
        if turn != 360:
            # Whole numbers are not radians.
            fits &= has_fractions
        for variable in np.flatnonzero(fits):
            fits[variable] = not _is_two_levels(places[slices == variable])
        starts[fits] = start
        turns[fits] = turn
    return starts, turns


def _projection(trials: BlendTrials, entries: Entries, turns: Array, phase: float) -> Projection:
    """Return the projection that has about the centre and the scale that the fillers expect."""
    mode = scaled_mode(trials.model)
    ones = np.ones(len(turns))
    zeros = np.zeros(len(turns))
    plain = Projection(mode, zeros, ones, ones, zeros, turns=turns, phase=phase)
    slices = slices_of(entries.indices, mode)
    counts = np.bincount(slices, minlength=len(turns)).clip(1)
    means = np.bincount(slices, plain.forward(entries.values, entries.indices), len(turns)) / counts

    units = trials.model.units
    centres = units.centres if units.mode == mode else units.centres.mean()
    scales = units.scales if units.mode == mode else units.scales.mean()
    # The cosine of a direction that has no preference has a variance of one half.
    gains = np.sqrt(2) * scales * ones
    return replace(plain, gains=gains, shifts=centres - gains * means)


def _blend_on(trials: BlendTrials, projection: Projection) -> Blend:
    """Teach the fillers that need no trial of their own, and weigh them."""
    trials = trials.on_scale(projection)
    proposals = [each for kind in FILLERS for each in kind.propose(trials.training, Hints())]
    fillers = {each.name: each.candidates[0] for each in proposals if each.margin is None}
    fillers = trials.learn(trials.learn(fillers, rounds=1), ROUNDS - 1)
    return trials.weigh(fillers, rough=False).blend


def choose_angles(trials: BlendTrials, best: WeighedBlend) -> Angle | None:
    """Return the scale for the variables that look like angles, and gain by it."""
    model = trials.model
    mode = scaled_mode(model)
    entries = sample_for(trials.task.data, mode, VALUES_FOR_A_DIAL)
    starts, turns = find_dials(entries, mode, count_variables(model))
    # Among thousands of short columns some fill a dial by chance, and a few errors would not tell.
    n_validated = np.bincount(slices_of(trials.entries.indices, mode), minlength=len(turns))
    turns[n_validated < _FEWEST_VALIDATED] = 0
    if not turns.any():
        return None
    projections = [_projection(trials, entries, turns, phase) for phase in (0, np.pi / 2)]
    angle = Angle(mode, turns, starts, tuple(_blend_on(trials, each) for each in projections))

    # The plain fills are judged round the dial too, or the angle would win by its measure alone.
    indices, truth, _ = trials.entries
    new = truth - angle.beside(with_scale(trials, best, angle).predictions, truth, indices)
    old = truth - angle.beside(best.predictions, truth, indices)
    return angle.only(winners(trials, angle, new, old, Margin(tuning.PROGRESS, standard_errors=2)))
