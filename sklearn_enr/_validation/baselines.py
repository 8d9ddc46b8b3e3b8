"""What the simplest methods make of the validation entries."""

from collections.abc import Sequence

import numpy as np

from .._backend import NUMPY
from .._observations import Entries, Observations
from .._observations.fibres import Fibres, fibre_codes, fibre_fold
from .._typing import Array

_MOST_READ = 100_000


def _series(train: Observations, test: Entries, mode: int) -> tuple[Fibres, Array, Array]:
    """Read some fibres, and return them with the test entries' fibres and values, if read."""
    fold = fibre_fold(train, mode, _MOST_READ)
    pairs = zip(fold.tables(train.shape, NUMPY), test.indices.T, strict=True)
    values = np.where(fold.holds(sum(table[index] for table, index in pairs)), test.values, np.nan)
    fibres = Fibres.of(train.sample(fold), train.shape, mode)
    return fibres, fibre_codes(test.indices, train.shape, mode), values


def interpolation_errors(train: Observations, test: Entries, mode: int) -> Array:
    """Return interpolation's errors, which are NaN in a fibre that is empty or was not read."""
    fibres, codes, values = _series(train, test, mode)
    return values - fibres.interpolate(codes, test.indices[:, mode])


def baseline_errors(
    train: Observations, test: Entries, ordered: Sequence[bool]
) -> dict[str, Array]:
    """Return the errors of each series' mean and, along an ordered mode, of interpolation.

    A series runs along the longest ordered mode, or else along the samples. Of a large tensor
    only some series are read, and the errors elsewhere are NaN.
    """
    mode = int(np.argmax(np.multiply(ordered, train.shape)))
    fibres, codes, values = _series(train, test, mode)
    errors = {"mean": values - fibres.means(codes)}
    if ordered[mode]:
        lines = values - fibres.interpolate(codes, test.indices[:, mode])
        errors["interpolation"] = np.where(np.isnan(lines), errors["mean"], lines)
    return errors
