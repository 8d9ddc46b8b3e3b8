"""What a group of fitted members says about some data: its mean, and bounds around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import NUMPY, move
from .._inputs.keys import positions_in
from .._inputs.tensors import DenseInput, SparseInput
from .._intervals import Calibration, Errors, LeftOut
from .._intervals.fibres import Kind
from .._observations import model_at
from .._typing import Array, Tensor


def _geometric_means(log_sums: Array, counts: Array) -> Array:
    """A mean that outliers barely move; -1 for a sample with nothing observed."""
    return np.where(counts > 0, np.exp(log_sums / np.maximum(counts, 1)), -1.0)


@dataclass(frozen=True)
class Members:
    """`calibrations` holds the fields of a `Calibration` for each kind of gap, commonest first."""

    estimators: Sequence[Any]
    calibrations: dict[Kind, dict[str, Any]]

    def mean(self, function: Callable[[Any], Tensor]) -> Tensor:
        """Exact wherever the members agree, as they do on observed values."""
        first, count = function(self.estimators[0]), len(self.estimators)
        return first + sum((function(member) - first) / count for member in self.estimators[1:])

    def calibrated(self, left_outs: Sequence[LeftOut], misfits: Array | None) -> "Members":
        shape, calibrations = self.estimators[0]._model.shape, {}
        for kind in left_outs[0]:
            indices, predictions, residuals = Errors.of_the_mean(
                [out[kind] for out in left_outs if kind in out]
            )
            if len(residuals):
                calibrations[kind] = vars(
                    Calibration.fit(indices, predictions, residuals, shape, kind, misfits)
                )
        return Members(self.estimators, calibrations)

    def output(self, batch: DenseInput) -> Tensor:
        return self.mean(lambda member: member._output_for(member.output, batch))

    def misfits(self, X: Any) -> Array:
        """Each sample's typical error on its observed entries, over the data's scale."""
        first = self.estimators[0]
        source = first._read_like_fitted(X)
        if isinstance(source, SparseInput):
            return self._sparse_misfits(source)
        misfits = source.map_samples(self._batch_misfits, [], first._model.smooth[0])
        return np.asarray(move(misfits, NUMPY), float)

    def _log_errors(self, errors: Tensor, xp: Any = np) -> Tensor:
        return xp.log(abs(errors) / self.estimators[0]._model.scale + 1e-9)

    def _sparse_misfits(self, source: SparseInput) -> Array:
        """On the stored entries alone, since even one dense sample may not fit in memory."""
        samples, count = source.columns[0], source.shape[0]
        fitted = self.mean(
            lambda m: model_at(m._model.with_scores(m._solve(source)), source.columns)
        )
        logs = np.bincount(samples, self._log_errors(source.values - fitted), count)
        return _geometric_means(logs, np.bincount(samples, minlength=count))

    def _low_rank(self, batch: DenseInput) -> Tensor:
        return self.mean(lambda member: member._low_rank(batch))

    def _batch_misfits(self, batch: DenseInput, low_rank: Tensor | None = None) -> Array:
        xp, fetch = batch.owner.xp, batch.owner.fetch
        low_rank = self._low_rank(batch) if low_rank is None else low_rank
        logs = self._log_errors(batch.values - low_rank, xp).reshape(batch.shape[0], -1)
        seen = ~xp.isnan(logs)
        return _geometric_means(fetch(xp.where(seen, logs, 0.0).sum(1)), fetch(seen.sum(1)))

    def bounds(self, coverage: float, batch: DenseInput) -> Tensor:
        """Each sample's lower and upper bounds, stacked on axis 1."""
        backend, xp, first = batch.owner, batch.owner.xp, self.estimators[0]
        centre, gaps = self._low_rank(batch), xp.isnan(batch.values)
        grid, misfits = np.indices(batch.shape, sparse=True), self._batch_misfits(batch, centre)
        width = None
        for along in sorted(self.calibrations):
            own = Calibration(**self.calibrations[along]).half_width(
                coverage, grid, centre, misfits, backend
            )
            width = (
                own if width is None else xp.where(gaps.all(along[0], keepdims=True), own, width)
            )
        if first.output == "completed":
            centre, width = self.output(batch), xp.where(gaps, width, 0.0)
        elif first.output == "cleaned":
            centre = self.output(batch)
        return xp.stack([centre - width, centre + width], 1)

    def at_keys(self, side: int, coverage: float, table: Any) -> Array:
        """The lower bound, the mean or the upper bound, for `side` -1, 0 or 1."""
        if not len(table):
            return np.empty(0)
        columns, names = self.estimators[0]._read_keys(table)
        mean = self.mean(lambda member: member._predict_columns(columns, names))
        if not side:
            return mean
        known = zip(self.estimators[0].categories_, columns, names, strict=True)
        indices = [
            positions_in(labels, keys.labels, name)[keys.codes] for labels, keys, name in known
        ]
        calibration = Calibration(**next(iter(self.calibrations.values())))
        return mean + side * calibration.half_width(coverage, indices, mean)
