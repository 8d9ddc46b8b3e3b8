"""A stream of rows that have no dates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._inputs.arrays.tensors import TensorInput
from ..._inputs.recent.batches import in_memory
from ..._inputs.storage import DenseStorage
from ..._stored import stored
from ..config import Config
from ..fitted import Fitted
from ..results import Results
from ..screening import totals_of
from .recent import RecentRows
from .refitting import kinds_found, refitted


@stored("stream of rows")
@dataclass(frozen=True)
class RowStream:
    """A fit and its latest rows, which give a batch no context and serve only to fit again."""

    fitted: Fitted
    recent: RecentRows

    @classmethod
    def with_no_rows(cls, fitted: Fitted) -> "RowStream":
        return cls(fitted, RecentRows(np.empty((0, *fitted.model.shape[1:])), None))

    def apply(self, X: Any, config: Config) -> Results:
        return self.fitted.apply(X, config)

    def _read(self, X: Any, config: Config) -> TensorInput:
        """Read a batch. Its totals become gaps, since a later fit could not tell them apart."""
        batch = in_memory(self.fitted.read(X, config).flat)
        totals = totals_of(batch) if config.screens else None
        if totals is None:
            return batch
        values = batch.values.copy()
        values[-1] = np.nan
        return replace(batch, storage=DenseStorage(values))

    def with_first_batch(self, X: Any, config: Config) -> "RowStream":
        """Remember the rows that the model has just been fitted to."""
        batch = self._read(X, config)
        recent = self.recent.with_batch(batch.values, batch.categories())
        return replace(self, recent=replace(recent, n_new=0))

    def with_batch(self, X: Any, config: Config) -> "RowStream":
        """Remember more rows, and fit the model again if enough of them are new."""
        batch = self._read(X, config)
        recent = self.recent.with_batch(batch.values, batch.categories())
        if not recent.is_due(self.fitted.model.shape[0]) or np.isnan(recent.values).all():
            return replace(self, recent=recent)

        given = batch.categories()
        categories = None
        if given is not None and recent.codes is not None:
            categories = given._replace(codes=recent.codes)
        schema = self.fitted.schema
        window = TensorInput.of_array(
            recent.values,
            names=schema.names,
            labels=[None, *schema.labels[1:]],
            kinds=kinds_found(self.fitted.model),
            categories=categories,
        )
        window = replace(window, given_shape=(len(recent.values), *schema.given_shape[1:]))
        fitted = refitted(self.fitted, window, config, same_columns=True)
        return RowStream(fitted, replace(recent, n_new=0))
