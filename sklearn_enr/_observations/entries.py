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
from .layout import Layout, Table, index_type, shared_fibres
from .loss import Loss


class Entries(Gathered):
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
        self._layouts: dict[int, Layout] = {}
        self._fibres: dict[int, tuple[Array, Array]] = {}

    def _layout(self, mode: int) -> Layout:
        if mode not in self._layouts:
            self._layouts[mode] = Layout(self.columns, self.values, self.weights, self.shape, mode)
        return self._layouts[mode]

    def residual(self, factors: Factors, loss: Loss) -> Self:
        def influence(values: Array, model: Array) -> Array:
            for part in chunks(len(values), 2**18):
                pulled = model[part].copy()
                loss.pull_model(values[part], pulled)
                model[part] = pulled - model[part]
            return model

        twin = self._revalued(influence(self.values, model_at(factors, self.columns)))
        twin._fibres = self._fibres
        for mode in range(len(factors)):
            # The copy shares the keys, which is most of a layout's memory and set-up.
            layout = twin._layouts[mode] = copy(self._layout(mode))
            model = layout.evaluate(_others(factors, mode), factors[mode])
            layout.values = influence(layout.values, model)
        return twin

    def _hollow_gram(self, mode: int) -> Callable[[Array], Array]:
        if mode not in self._fibres:
            self._fibres[mode] = shared_fibres(self.columns, self.shape, mode)
        order, bounds = self._fibres[mode]
        rows, values = self.columns[mode].take(order), self.values.take(order)
        if self.weights is not None:
            values *= self.weights.take(order)

        def multiply(vectors: Array) -> Array:
            table = stack_padded([vectors])[0]
            out = np.zeros_like(table)
            hollow_gram(table, rows, values, bounds, out)
            return out[:, : vectors.shape[1]]

        return multiply

    def total_loss(self, factors: Factors, loss: Loss) -> float:
        return self.quadratic(factors, 0, loss).measure()[0]

    def quadratic(self, factors: Factors, mode: int, loss: Loss) -> Quadratic:
        layout, table, rows = self._layout(mode), _others(factors, mode), factors[mode]
        values, weights, robust_loss = layout.values, layout.weights, 0.0
        if loss.robust:
            weights = layout.evaluate(table, rows)
            robust_loss = loss.weigh_model(values, layout.weights, weights)

        def measure() -> tuple[float, Array, Array]:
            descent, squares = layout.accumulate(table, rows, values, weights)
            if loss.robust:
                return robust_loss, descent, layout.row_totals(weights)
            return 0.5 * float(squares.sum()), descent, self.summary.slice_weights[mode]

        def multiply(step: Array) -> Array:
            return layout.accumulate(table, step, values[:0], weights)[0]

        return Quadratic(measure, multiply)


def _others(factors: Factors, mode: int) -> Table:
    return stack_padded(factors[:mode] + factors[mode + 1 :])
