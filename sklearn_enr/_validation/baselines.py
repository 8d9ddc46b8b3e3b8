"""What the simplest methods make of the validation entries."""

from collections.abc import Sequence

import numpy as np

from .._backend import NUMPY
from .._observations import Observations, Sample
from .._typing import Array
from .fibres import Fibres, fibre_codes, fibre_fold

_MOST_READ = 100_000


def baseline_errors(train: Observations, test: Sample, ordered: Sequence[bool]) -> dict[str, Array]:
    """The errors of each series' mean and, along an ordered mode, of interpolation.

    A series runs along the longest ordered mode, or else along the samples. Of a large tensor
    only some series are read, and the errors elsewhere are NaN.
    """
    mode = int(np.argmax(np.multiply(ordered, train.shape)))
    fold = fibre_fold(train, mode, _MOST_READ)
    tables = fold.tables(train.shape, NUMPY)
    read = fold.holds(
        sum(table[index] for table, index in zip(tables, test.indices.T, strict=True))
    )
    fibres = Fibres.of(train.sample(fold), train.shape, mode)
    codes = fibre_codes(test.indices, train.shape, mode)
    means = fibres.means(codes)
    fills = {"mean": means}
    if ordered[mode]:
        lines = fibres.interpolate(codes, test.indices[:, mode])
        fills["interpolation"] = np.where(np.isnan(lines), means, lines)
    return {name: np.where(read, test.values - fill, np.nan) for name, fill in fills.items()}
