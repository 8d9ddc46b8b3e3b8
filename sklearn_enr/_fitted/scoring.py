"""Scoring a tensor with no truth at hand: hide some entries, and predict them from the rest."""

import numpy as np

from .._enr.datafit import LeastSquares
from .._enr.units import completed_units
from .._observations import Entries, Fold, Observations, Partitioned
from .._search.structure.variables import find_variables, sample_for
from .._typing import Array

_SCORED_SHARE = 0.2
# From a cluster, only a bounded number of entries may come back.
_MOST_FETCHED = 200_000
# A variable that is filled worse than by its mean counts as at most this much worse. Otherwise
# chance in it would drown the others.
_HOPELESS = 0.05


def hide(data: Observations) -> tuple[Fold, Entries]:
    """Choose the entries to score, which depend on their positions alone."""
    share = _SCORED_SHARE
    if isinstance(data, Partitioned):
        share = min(share, _MOST_FETCHED / max(data.count, 1))
    # Of very few entries, a fold may hold none by chance.
    for seed in range(50):
        fold = Fold(seed, share)
        hidden = data.sample(fold)
        if len(hidden.values) > 1:
            return fold, hidden
    raise ValueError(f"X has {data.count} observed entries, too few to hide some and score them.")


def in_own_scales(
    data: Observations, hidden: Entries, predictions: Array, datafit: LeastSquares
) -> tuple[Array, Array]:
    """Return the hidden values less their centres, and the errors, in their variables' scales.

    The variables are read off `data` and not off a fit, so that all fits are scored alike. Data in
    one unit have one scale, but the slices of their last mode still get no credit for their levels.
    """
    variables = find_variables(data, datafit, ())[0]
    mode = len(data.shape) - 1 if variables is None else variables
    entries = sample_for(data, mode)
    seen = np.bincount(entries.indices[:, mode], minlength=data.shape[mode]) > 0
    _, centres, scales = completed_units(datafit.measure(entries, mode, len(seen)), seen)
    if variables is None:
        scales = np.full(len(scales), np.median(scales))

    slices = hidden.indices[:, mode]
    deviations = (hidden.values - centres[slices]) / scales[slices]
    errors = (hidden.values - predictions) / scales[slices]
    if variables is not None:
        # A variable whose squared errors are r > 1 times its mean's counts as 1 + h (1 - 1/r).
        ratios = np.bincount(slices, errors**2) / (np.bincount(slices, deviations**2) + 1e-9)
        ratios = ratios.clip(1)
        errors *= np.sqrt((1 + _HOPELESS * (1 - 1 / ratios)) / ratios)[slices]
    return deviations, errors
