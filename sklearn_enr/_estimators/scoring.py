"""Scoring a tensor with no truth at hand: hide some entries, and predict them from the rest."""

import numpy as np

from .._filling.units import completed_units
from .._observations import Entries, Fold, Observations, Partitioned
from .._search import LeastSquares
from .._search.structure.survey import find_variables, sample_for
from .._typing import Array

_SCORED_SHARE = 0.2
# From a cluster, only a bounded number of entries may come back.
_MOST_FETCHED = 200_000
# A variable that is filled worse than by its mean counts as at most this much worse. Otherwise
# chance in it would drown the others.
_HOPELESS = 0.05


def hide(data: Observations) -> tuple[Fold, Entries]:
    """The entries to score, which depend on their positions alone."""
    most = _MOST_FETCHED if isinstance(data, Partitioned) else np.inf
    share = min(_SCORED_SHARE, most / max(data.count, 1))
    for seed in range(50):
        hidden = data.sample(fold := Fold(seed, share))
        if len(hidden.values) > 1:
            return fold, hidden
    raise ValueError(f"X has {data.count} observed entries, too few to hide some and score them.")


def in_own_scales(
    data: Observations, hidden: Entries, predictions: Array, datafit: LeastSquares
) -> tuple[Array, Array]:
    """The hidden values less their variables' centres, and the errors, in the variables' scales.

    The variables are read off `data` and not off a fit, so that all fits are scored alike. Data in
    one unit have one scale, but the slices of their last mode still get no credit for their levels.
    """
    mode = find_variables(data, datafit, ())[0]
    own = len(data.shape) - 1 if mode is None else mode
    entries, slices = sample_for(data, own), hidden.indices[:, own]
    seen = np.bincount(entries.indices[:, own], minlength=data.shape[own]) > 0
    _, centres, scales = completed_units(datafit.measure(entries, own, len(seen)), seen)
    scales = np.median(scales) if mode is None else scales[slices]
    deviations, errors = (
        (hidden.values - each) / scales for each in (centres[slices], predictions)
    )
    if mode is not None:
        ratios = (
            np.bincount(slices, errors**2) / (np.bincount(slices, deviations**2) + 1e-9)
        ).clip(1)
        errors *= np.sqrt((1 + _HOPELESS * (1 - 1 / ratios)) / ratios)[slices]
    return deviations, errors
