"""Everything that a fit learns: the CP model, the bounds, the blend, and how well they do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._models.blend import Blend
from .._models.limits import Limits, natural_bounds
from .._models.scaling import slices_of
from .._observations import SQUARED, Observations, Sample, Units
from .._typing import Array, Factors
from .clumps import looks_for_clumps, set_clumps_aside
from .fit import Fitter
from .local import fit_blend, why_no_field
from .progress import Progress
from .report import make_report
from .results import Fit
from .settings import Settings
from .survey import sample_for


class Outcome(NamedTuple):
    fit: Fit
    limits: Limits
    blend: Blend | None
    predictions: Array
    """At the validation entries of all of the fit's splits, in the data's units."""
    report: dict[str, Any]


def _crossed(data: Observations, mode: int | None, bounds: Array, side: int) -> Array:
    """Which slices hold a value beyond their bound: above it for `side` 1, below it for -1."""
    if mode is None:
        return side * (data.summary.high if side > 0 else data.summary.low) > side * bounds
    if not np.isfinite(bounds).any():
        return np.zeros(len(bounds), bool)
    # In these units a value is -1 up to the bound, and 1 beyond it, so a slice's sum tells.
    edges = np.nextafter(np.where(np.isfinite(bounds), bounds, 0), side * np.inf)
    units = Units(mode, edges, np.full(len(bounds), side * np.finfo(float).smallest_subnormal))
    factors = [np.full((n, 1), float(j != mode)) for j, n in enumerate(data.shape)]
    sums = data.converted(units, np.dtype(float), 1.0).block(factors, mode, SQUARED).descent[:, 0]
    return sums > -data.summary.slice_weights[mode] * (1 - 1e-7)


def _limits(data: Observations, entries: Sample, settings: Settings, mode: int | None) -> Limits:
    """The bounds that were given, and those that the data show where they are "auto"."""
    found = isinstance(settings.limits[0], str), isinstance(settings.limits[1], str)
    # A bound for each sample would not carry over to new ones.
    mode = mode or None
    length = 1 if mode is None else data.shape[mode]
    natural = np.full(length, -np.inf), np.full(length, np.inf)
    if any(found):
        natural = natural_bounds(entries if mode is None else sample_for(data, mode), mode, length)
        for read, side in zip(natural, (-1, 1), strict=True):
            # The sample may have missed a value beyond the bound.
            read[_crossed(data, mode, read, side)] = side * np.inf
    bounds = []
    for given, default, auto, side in zip(settings.limits, natural, found, (-1, 1), strict=True):
        bound = default if auto else np.array(side * np.inf if given is None else given, float)
        if bound.size not in (1, length):
            raise ValueError(
                f"min_value and max_value take one number, or one for each slice of a "
                f"standardized mode after the first, which makes {length}; got {given!r}."
            )
        bounds.append(np.broadcast_to(bound, length).copy())
    # A found bound gives way to a given one.
    low = np.minimum(*bounds) if found[0] else bounds[0]
    return Limits(mode, low, np.maximum(low, bounds[1]), found)


def fit_everything(
    data: Observations,
    settings: Settings,
    seed: int,
    progress: Progress,
    start: Factors | None = None,
    values: Callable[[], Array] | None = None,
    validate: bool = False,
) -> Outcome:
    """Continue from `start` if there is one. The field needs the dense `values`, on demand."""
    fitter = Fitter(data, settings, seed, progress)
    fit = stuck = None
    if values is not None and start is None and looks_for_clumps(settings):
        fit, rest, stuck = set_clumps_aside(data, values(), fitter.working, fitter.settings)
        fitter = fitter if rest is None else Fitter(rest, settings, seed, progress)
    limits = _limits(data, fitter.entries, settings, fitter.working.units.mode)
    fit = fit or fitter.fit(start, validate=validate or bool(settings.local))
    fit = fit._replace(stuck=stuck)
    del fitter
    units, blend, predictions = fit.model.units, None, np.empty(0)
    if not fit.splits:
        return Outcome(fit, limits, blend, predictions, make_report(data, fit, predictions))

    entries = Sample.join([split.entries for split in fit.splits])
    slices = slices_of(entries.indices, units.mode)
    predictions = np.concatenate([split.predicted().values for split in fit.splits])
    no_field = why_no_field(data, fit, settings, values is not None)
    if values is not None and not no_field:
        progress.begin("field", 1.0)
        if found := fit_blend(values(), fit, bool(settings.local), np.random.default_rng(seed)):
            blend, predictions = found[0], found[1] * units.scales[slices] + units.centres[slices]
    predictions = limits.clip_at(predictions, slices_of(entries.indices, limits.mode))
    errors = (entries.values - predictions) / units.scales[slices]
    report = make_report(data, fit, errors) | {"no_field": no_field or "it did not help"}
    return Outcome(fit, limits, blend, predictions, report)
