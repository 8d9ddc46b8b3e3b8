"""A list of entries on the compiled kernels."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from .._backend import Backend
from .._threads import chunks
from .._typing import Array, Factors
from .base import Quadratic
from .cp import model_at
from .gathered import Gathered
from .kernels import stack_padded
from .layout import Layout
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
        columns = [np.require(column, np.int32, "CW") for column in columns]
        super().__init__(backend, shape, columns, values, weights)
        self._layouts: dict[int, Layout] = {}
        self._arranged: dict[int, tuple[Array, Array]] = {}

    def _view(self, mode: int) -> tuple[Layout, Array, Array]:
        """The mode's layout, values and weights (empty for none), built on first use."""
        if mode not in self._layouts:
            self._layouts[mode] = Layout(self.columns, self.shape, mode)
        layout = self._layouts[mode]
        if mode not in self._arranged:
            values = layout.arrange(self.values)
            weights = values[:0] if self.weights is None else layout.arrange(self.weights)
            self._arranged[mode] = values, weights
        return layout, *self._arranged[mode]

    def _revalued(self, values: Array) -> Self:
        twin = super()._revalued(values)
        twin._layouts = self._layouts
        return twin

    def residual(self, factors: Factors, loss: Loss) -> Self:
        influence = np.empty_like(self.values)
        for part in chunks(len(influence), 2**20):
            influence[part] = loss.evaluate(self._residuals(factors, part))[1]
        return self._revalued(influence)

    def _residuals(self, factors: Factors, part: slice = slice(None)) -> Array:
        indices = np.stack([column[part] for column in self.columns], axis=1).view(np.uint32)
        return self._subtract(self.values[part], model_at(factors, indices))

    def total_loss(self, factors: Factors, loss: Loss) -> float:
        return self.quadratic(factors, 0, loss).measure()[0]

    def quadratic(self, factors: Factors, mode: int, loss: Loss) -> Quadratic:
        layout, values, weights = self._view(mode)
        table, rows = stack_padded(factors[:mode] + factors[mode + 1 :]), factors[mode]
        robust_loss = 0.0
        if loss.robust:
            given, weights = weights, layout.evaluate(table, rows)
            robust_loss = loss.weigh_model(values, given, weights)

        def measure() -> tuple[float, Array, Array]:
            descent, squares = layout.accumulate(table, rows, values, weights)
            if loss.robust:
                return robust_loss, descent, layout.row_totals(weights)
            return 0.5 * float(squares.sum()), descent, self.summary.slice_weights[mode]

        return Quadratic(measure, lambda step: layout.accumulate(table, step, values[:0], weights)[0])
