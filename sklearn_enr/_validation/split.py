"""What is kept of a validation split once the search is over."""

from typing import NamedTuple

import numpy as np

from .._backend import NUMPY
from .._observations import Fold, Sample, model_at
from .._predictors import Model
from .._typing import Array


class Split(NamedTuple):
    """A model of the data without a `fold`, and that fold's validation entries."""

    fold: Fold
    entries: Sample
    """In the data's units."""
    groups: Array
    """Labels that are equal for entries whose errors move together."""
    model: Model
    baselines: dict[str, Array]
    """The errors of simple methods, in the model's units."""

    def predicted(self) -> Sample:
        """The entries, with the model's values."""
        values = model_at(self.model.with_scores(), self.entries.indices.T)
        return self.entries._replace(values=values)

    def hide(self, values: Array) -> Array:
        """The whole tensor without the fold."""
        held = self.fold.holds(sum(np.ix_(*self.fold.tables(values.shape, NUMPY))))
        return np.where(held, np.nan, values)
