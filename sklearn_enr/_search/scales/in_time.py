"""Which series are running totals, and which change their scale as they go."""

import math
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._backend import backend_of
from ..._enr.units import along, slices_of
from ..._filling.fillers.interpolation import interpolate
from ..._filling.scales.base import Scale
from ..._filling.scales.changing import WINDOW, ChangingScale, line_errors, line_weights, step_sizes
from ..._filling.scales.running_total import Moves, RunningTotal
from ..._filling.scales.series import SeriesGaps
from ..._sampling import some_positions
from ..._typing import Array
from ..._validation import AbsoluteErrors, Margin, challenge
from ..blend.weighing import BlendTrials, WeighedBlend
from .judging import count_variables, scaled_mode, where_free, winners, with_scale

# The series that propose a scale are thinned to about so many cells.
_MOST_CELLS = 50_000
# A running total must show so many rises, and so many for each reset.
_FEWEST_RISES = 20
_RISES_PER_RESET = 3
# A scale may be changing if the calmest and the wildest twentieth of a series differ by this ratio.
_WIDE_RATIO = 10
# These shares of the blend's mean error are tried as its error in calm stretches.
_CALM_SHARES = np.array([1, 1 / 4, 1 / 16])
# A changing scale keeps a fill from following other variables, so it must save this much.
_CHANGING_GAIN = Margin(0.1, standard_errors=1)
_LEVELS = np.linspace(0, 1, 201)


def _time_mode(trials: BlendTrials) -> int | None:
    """Return the ordered mode that has dates, or else the only ordered mode."""
    ordered = list(trials.model.structure.smooth_modes)
    modes = [mode for mode in ordered if mode in trials.task.clocks] or ordered
    if len(modes) != 1 or modes[0] == scaled_mode(trials.model):
        return None
    return modes[0]


def _thinning(trials: BlendTrials, time: int) -> tuple[Array, ...]:
    """Return the index that takes some whole series of each variable, forwards in time."""
    shape = trials.model.shape
    n_cells = math.prod(shape)
    kept = [np.arange(length) for length in shape]
    for mode, length in enumerate(shape):
        if mode not in (time, scaled_mode(trials.model)):
            kept[mode] = some_positions(length, math.ceil(length * _MOST_CELLS / n_cells))
            n_cells = n_cells // length * len(kept[mode])
    clock = trials.task.clocks.get(time)
    if clock is not None and clock.local[-1] < clock.local[0]:
        kept[time] = kept[time][::-1].copy()
    return np.ix_(*kept)


def _some_series(trials: BlendTrials, time: int) -> tuple[SeriesGaps, Array]:
    """Return the thinned series, and the variable of each."""
    tensor = trials.task.tensor
    assert tensor is not None
    backend = backend_of(tensor)
    values = backend.fetch(tensor[tuple(map(backend.send, _thinning(trials, time)))])
    series = SeriesGaps(values, time)
    variables = np.arange(count_variables(trials.model))
    return series, series.by_series(along(variables, scaled_mode(trials.model), values.ndim))


def choose_totals(trials: BlendTrials, best: WeighedBlend) -> RunningTotal | None:
    """Return the scale for the variables that only rise, unless it harms them."""
    time = _time_mode(trials)
    if time is None:
        return None
    series, variables = _some_series(trials, time)
    moves = Moves.of(series)
    rises = np.bincount(variables, moves.rises)
    resets = np.bincount(variables, moves.resets)
    needed = np.maximum(_FEWEST_RISES, _RISES_PER_RESET * resets)
    is_total = (rises >= needed) & (np.bincount(variables, ~moves.suit_a_total) == 0)
    if not is_total.any():
        return None

    # Within half of the usual time between resets, a meter cannot fall and climb back unseen.
    n_steps = series.length * np.bincount(variables)
    longest = np.where(resets > np.bincount(variables), n_steps / (2 * resets.clip(1)), np.inf)
    total = RunningTotal(scaled_mode(trials.model), np.where(is_total, longest, 0), time)
    total = where_free(total, best)
    new = trials.errors(with_scale(trials, best, total).predictions)
    old = trials.errors(best.predictions)
    # Fills that run backwards are wrong in themselves, so the scale loses only if it clearly harms.
    harmed = winners(trials, total, old, new, Margin(tuning.PROGRESS, standard_errors=2))
    return total.only(~harmed)


def _changes_widely(series: SeriesGaps, variables: Array) -> Array:
    """Mark the variables whose steps are far larger in some stretches than in others."""
    # Neighbouring windows overlap, so of many readings only some need be read.
    stride = min(len(series.readings) // _MOST_CELLS + 1, WINDOW)
    sizes = step_sizes(series)[::stride]
    moving = sizes > 0
    variable_of_size = variables[series.reading_series[::stride][moving]]
    counts = np.bincount(variable_of_size, minlength=variables.max() + 1)
    groups = np.split(sizes[moving][np.argsort(variable_of_size, kind="stable")], counts.cumsum())
    changes = np.zeros(len(counts), bool)
    for variable in np.flatnonzero(counts):
        calm, wild = np.quantile(groups[variable], [0.05, 0.95])
        changes[variable] = wild > _WIDE_RATIO * calm
    return changes


def _straight_lines(trials: BlendTrials, time: int) -> tuple[Array, Array]:
    """Return each validation entry's straight line and its error, or NaN outside the thinning."""
    index = _thinning(trials, time)
    lines = []
    errors = []
    for rehearsal in trials.rehearsals:
        values = rehearsal.filled.batch.on_host
        tensor = np.full(values.shape, np.nan)
        tensor[index] = interpolate(values[index], time)
        lines.append(rehearsal.at_entries(tensor))
        tensor[index] = line_errors(values[index], time)
        errors.append(rehearsal.at_entries(tensor))
    return np.concatenate(lines), np.concatenate(errors)


class _Calming(NamedTuple):
    """What a changing scale would make of one variable's validation entries."""

    size: float
    errors: Array
    local_scales: Array


def _best_calming(
    old: Array, of_line: Array, local_scales: Array, groups: Array
) -> _Calming | None:
    """Mix the `old` errors with those of a line, if that does far better by the local scale."""
    loss = AbsoluteErrors(np.unique(groups, return_inverse=True)[1])
    units = np.where(local_scales > 0, local_scales, np.inf)
    # The logarithm keeps a few gaps with a tiny scale from deciding.
    old_relative = np.log1p(abs(old) / units)
    best = None
    least_error = np.inf
    for size in abs(old).mean() * _CALM_SHARES:
        new = old + line_weights(local_scales, size) * (of_line - old)
        relative = np.log1p(abs(new) / units)
        gains = challenge(relative, old_relative, loss, _CHANGING_GAIN).won
        is_harmless = challenge(new, old, loss, Margin(-tuning.PROGRESS)).won
        if gains and is_harmless and relative.mean() < least_error:
            best = _Calming(size, new, local_scales)
            least_error = relative.mean()
    return best


def _error_quantiles(calmings: list[_Calming]) -> Array:
    """Return the quantiles of the errors over the local scales, in wild and in calm stretches."""
    errors = np.concatenate([each.errors for each in calmings])
    scales = np.concatenate([each.local_scales for each in calmings])
    is_calm = np.concatenate([each.local_scales < each.size for each in calmings])[scales > 0]
    ratios = abs(errors[scales > 0]) / scales[scales > 0]
    kinds = [ratios[kind] if kind.any() else ratios for kind in (~is_calm, is_calm)]
    return np.array([np.quantile(kind, _LEVELS) for kind in kinds])


def choose_changing(trials: BlendTrials, best: WeighedBlend) -> ChangingScale | None:
    """Return the scale for variables that are now calm and now wild, if they gain by it."""
    time = _time_mode(trials)
    if time is None:
        return None
    mode = scaled_mode(trials.model)
    changes = _changes_widely(*_some_series(trials, time))
    proposed = where_free(Scale(mode, changes.astype(float)), best)
    if not proposed.sizes.any():
        return None

    lines, local_scales = _straight_lines(trials, time)
    indices, truth, _ = trials.entries
    old = truth - best.predictions
    of_line = truth - lines
    slices = np.where(np.isnan(local_scales), -1, slices_of(indices, mode))
    sizes = np.zeros(len(changes))
    calmings = []
    for variable in np.flatnonzero(proposed.sizes):
        own = np.flatnonzero(slices == variable)
        if not old[own].any():
            continue
        calming = _best_calming(old[own], of_line[own], local_scales[own], trials.groups[own])
        if calming is not None:
            sizes[variable] = calming.size
            calmings.append(calming)
    if not calmings:
        return None
    return ChangingScale(mode, sizes, time, _error_quantiles(calmings))
