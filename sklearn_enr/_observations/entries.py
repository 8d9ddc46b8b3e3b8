"""A list of entries on the compiled kernels."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Self

import numpy as np

from .._backend import Backend
from .._threads import chunks
from .._typing import Array, Factors
from .base import Quadratic
from .cp import model_at
from .gathered import Gathered
from .kernels import hollow_gram, stack_padded
from .loss import Loss
from .segments import Segments, Table, index_type, shared_fibres


class CompiledEntries(Gathered):
    """`Gathered` on NumPy, with each pass over the entries compiled and threaded."""

    def __init__(
        self,
        backend: Backend,
        shape: Sequence[int],
        columns: Sequence[Array],
        values: Array,
        weights: Array | None = None,
    ) -> None:
        columns = [
            np.ascontiguousarray(column, index_type(length))
            for column, length in zip(columns, shape, strict=True)
        ]
        super().__init__(backend, shape, columns, values, weights)
        self._segments: dict[int, Segments] = {}
        self._fibres: dict[int, tuple[Array, Array]] = {}

    def _segments_of(self, mode: int) -> Segments:
        if mode not in self._segments:
            self._segments[mode] = Segments(
                self.columns, self.values, self.weights, self.shape, mode
            )
        return self._segments[mode]

    def residual(self, factors: Factors, loss: Loss) -> Self:
        def influence(values: Array, model: Array) -> Array:
            for part in chunks(len(values), 2**18):
                pulled = model[part].copy()
                loss.pull_model(values[part], pulled)
                model[part] = pulled - model[part]
            return model

        result = self._revalued(influence(self.values, model_at(factors, self.columns)))
        result._fibres = self._fibres
        for mode in range(len(factors)):
            # The copy shares the keys, which is most of the segments' memory and set-up.
            segments = copy(self._segments_of(mode))
            model = segments.evaluate(_others(factors, mode), factors[mode])
            segments.values = influence(segments.values, model)
            result._segments[mode] = segments
        return result

    def _hollow_gram(self, mode: int) -> Callable[[Array], Array]:
        if mode not in self._fibres:
            self._fibres[mode] = shared_fibres(self.columns, self.shape, mode)
        order, bounds = self._fibres[mode]
        rows = self.columns[mode].take(order)
        values = self.values.take(order)
        if self.weights is not None:
            values *= self.weights.take(order)

        def multiply(vectors: Array) -> Array:
            table = stack_padded([vectors])[0]
            out = np.zeros_like(table)
            hollow_gram(table, rows, values, bounds, out)
            return out[:, : vectors.shape[1]]

        return multiply

    def mask(self, box: tuple[slice, ...]) -> Array:
        if [side.stop - side.start for side in box] != list(self.shape):
            return super().mask(box)
        seen = np.zeros(self.shape, bool)
        seen.put(np.ravel_multi_index(self.columns, self.shape), True)
        return seen

    def total_loss(self, factors: Factors, loss: Loss) -> float:
        return self.quadratic(factors, 0, loss).measure()[0]

    def quadratic(self, factors: Factors, mode: int, loss: Loss) -> Quadratic:
        segments = self._segments_of(mode)
        table = _others(factors, mode)
        rows = factors[mode]
        values = segments.values
        weights = segments.weights
        robust_loss = 0.0
        if loss.robust:
            # The array first holds the model, which `weigh_model` replaces by the weights.
            weights = segments.evaluate(table, rows)
            robust_loss = loss.weigh_model(values, segments.weights, weights)

        def measure() -> tuple[float, Array, Array]:
            descent, squares = segments.accumulate(table, rows, values, weights)
            if loss.robust:
                return robust_loss, descent, segments.row_totals(weights)
            return 0.5 * float(squares.sum()), descent, self.summary.slice_weights[mode]

        def multiply(step: Array) -> Array:
            # With no values, the kernel multiplies each row by its normal matrix.
            return segments.accumulate(table, step, values[:0], weights)[0]

        return Quadratic(measure, multiply)


def _others(factors: Factors, mode: int) -> Table:
    """Stack the factors of all the other modes, for the kernels."""
    return stack_padded(factors[:mode] + factors[mode + 1 :])
