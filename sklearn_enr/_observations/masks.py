"""Where the gaps are, within a box small enough to hold densely."""

import numpy as np

from .._typing import Array
from .base import Observations
from .dense import Dense
from .folds import Window
from .gathered import Gathered


def observed_in(data: Observations, box: tuple[slice, ...]) -> Array:
    """True for each cell of the box that holds an entry."""
    if isinstance(data, Dense):
        return data.backend.fetch(~data.backend.xp.isnan(data.matrix.reshape(data.shape)[box]))
    if isinstance(data, Gathered):
        columns = list(map(data.backend.fetch, data.within(Window(box=box)).columns))
    else:
        columns = list(data.sample(Window(box=box)).indices.T)
    seen = np.zeros([side.stop - side.start for side in box], bool)
    seen[tuple(column - side.start for column, side in zip(columns, box, strict=True))] = True
    return seen
