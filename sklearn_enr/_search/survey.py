"""What the data say about themselves before any fit: their units and their ordered modes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._models.scaling import completed_units, measure_slices
from .._observations import Fold, Observations, Sample, Units
from .._starts.components import is_one_sided
from .._validation import GapShape
from .order import is_ordered, smoothness_for, variogram
from .settings import Settings, Standardize


def _sample(data: Observations, count: int) -> Sample:
    return data.sample(Fold(0, min(1, count / data.count)))


def sample_for(data: Observations, mode: int) -> Sample:
    """Enough entries to describe each slice of `mode`."""
    return _sample(data, max(tuning.SAMPLE_SIZE, tuning.SMALL_SAMPLE * data.shape[mode]))


def _mixture(slices: Units, overall: float) -> tuple[float, float]:
    """How unlike the slices' spreads are, as two logarithms of ratios.

    One is the typical ratio to the spread of all values, and the other the largest between
    neighbouring slices.
    """
    logs = np.log(slices.scales[slices.scales > 0]) - np.log(overall)
    if not len(logs):
        return 0.0, 0.0
    return float(np.sqrt(np.mean(logs**2))), float(abs(np.diff(logs)).max(initial=0))


def _variables_mode(data: Observations, entries: Sample, settings: Settings) -> int | None:
    """The mode whose slices look most like variables in different units, if any does."""
    if "variables" in settings.labels:
        return settings.labels.index("variables")
    if settings.robust and np.mean(entries.values == np.median(entries.values)) > 0.5:
        return None  # A slice that is otherwise constant would take its outliers for its spread.
    overall = float(measure_slices(entries, None, 1, settings.robust).scales[0])
    candidates = []
    for mode, length in enumerate(data.shape):
        thin = len(entries.values) < tuning.ENTRIES_PER_VARIABLE * data.extent[mode]
        if overall and length > 1 and not thin:
            slices = measure_slices(entries, mode, length, settings.robust)
            candidates.append((*_mixture(slices, overall), mode))
    for typical, jump, mode in sorted(candidates, reverse=True):
        # Samples, and the steps of an ordered mode, differ in size without changing their unit.
        if min(typical, jump) > np.log(tuning.PLAIN_RATIO):
            return mode
        if mode and typical > np.log(tuning.UNIT_RATIO) and not settings.smooth[mode]:
            timed = settings.labels[mode] == "time"
            if not (timed or is_ordered(variogram(data, mode, None), data.shape[mode])):
                return mode
    return None


def _needs_centre(data: Observations, entries: Sample, settings: Settings) -> bool:
    """Whether data in one unit have an offset that dwarfs them, or that thin slices would lose.

    Otherwise they are better left alone: counts are products of effects, and a centre spoils that.
    """
    if settings.nonnegative or not is_one_sided(entries.values):
        return False
    _, centre, spread = measure_slices(entries, None, 1, settings.robust)
    lightest = min(weights[weights > 0].min() for weights in data.summary.slice_weights)
    thin = lightest < tuning.THIN_SLICE * data.density / data.observed_share
    return bool(thin or abs(centre[0]) > tuning.UNIT_RATIO * spread[0])


def _find_standardize(data: Observations, entries: Sample, settings: Settings) -> Standardize:
    if (mode := _variables_mode(data, entries, settings)) is not None:
        return mode
    return "center" if _needs_centre(data, entries, settings) else None


def _units(data: Observations, entries: Sample, settings: Settings) -> Units:
    """Centres, and scales relative to the typical one."""
    if settings.standardize is None:
        return Units(None, np.zeros(1), np.ones(1))
    if isinstance(mode := settings.standardize, int):
        entries = sample_for(data, mode)
        seen = np.bincount(entries.indices[:, mode], minlength=data.shape[mode]) > 0
        units = completed_units(measure_slices(entries, mode, len(seen), settings.robust), seen)
        relative = units.scales / units.scales.max()
        units = units._replace(scales=relative / np.sqrt(np.mean(relative**2)))
    else:
        units = measure_slices(entries, None, 1, settings.robust)._replace(scales=np.ones(1))
    # Non-negative factors cannot reach below a centre.
    return units._replace(centres=0 * units.centres) if settings.nonnegative else units


def _with_order(data: Observations, units: Units, settings: Settings) -> Settings:
    """The settings with every ordered mode marked, and its strength set."""
    smoothness, smooth = list(settings.smoothness), list(settings.smooth)
    for mode, (length, labels) in enumerate(zip(data.shape, settings.labels, strict=True)):
        candidate = settings.find_order and mode != units.mode and labels in ("time", "unknown")
        if candidate or smoothness[mode] is None:
            found = variogram(data, mode, units)
            smooth[mode] |= labels == "time" or is_ordered(found, length, samples=mode == 0)
            if smooth[mode]:
                smoothness[mode] = smoothness_for(found, length, data.count / length)
    return replace(settings, smoothness=tuple(smoothness), smooth=tuple(smooth))


def for_gaps(settings: Settings, asked: Settings, gaps: GapShape, shape: Sequence[int]) -> Settings:
    """Without smoothness along a mode that the gaps span, unless its strength was given.

    It could not help to fill such gaps, and makes the components that overfit them cheap.
    """
    strengths = [
        0.0 if side == length and (asked.find_order or given is None) else strength
        for strength, given, side, length in zip(
            settings.smoothness, asked.smoothness, gaps.patch, shape, strict=True
        )
    ]
    return replace(settings, smoothness=tuple(strengths))


def survey(data: Observations, settings: Settings) -> tuple[Settings, Units, Sample]:
    """The settings with their units and order settled, those units, and a sample of entries."""
    entries = _sample(data, tuning.SAMPLE_SIZE)
    if settings.standardize == "auto":
        settings = replace(settings, standardize=_find_standardize(data, entries, settings))
    units = _units(data, entries, settings)
    return _with_order(data, units, settings), units, entries
