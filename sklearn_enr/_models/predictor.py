"""All that a fit needs to predict: the CP model, the bounds and any blend."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Backend, backend_of
from .._observations import Observations, Units, model_at, model_tensor
from .._typing import Array, Factors, Tensor
from .blend import Blend
from .cp import Model
from .limits import Limits


class Solved(NamedTuple):
    """New samples' scores, whether they were read as a series, and the units that they are in."""

    scores: Array
    in_order: bool
    units: Units


@dataclass(frozen=True)
class Predictor:
    """What an estimator delegates to, and what an ensemble averages."""

    model: Model
    limits: Limits
    blend: Blend | None = None

    def solve(self, data: Observations, in_order: bool) -> Solved:
        units = self.model.units_for(data)
        return Solved(self.model.solve_scores(data, in_order, units), in_order, units)

    def low_rank(self, solved: Solved, backend: Backend) -> Tensor:
        factors = self.model.with_scores(solved.scores)
        return model_tensor([backend.send(factor) for factor in factors])

    def fill(self, values: Tensor, low_rank: Tensor, solved: Solved) -> Tensor:
        """`low_rank` within the bounds, and blended wherever `values` has gaps."""
        fills = low_rank
        if self.blend is not None:
            owner = backend_of(values)
            on_host = owner.fetch(values), owner.fetch(low_rank)
            fills = owner.send(self.blend.fill(self.model, *on_host, solved.units, solved.in_order))
        return self.limits.clip(fills, values, solved.in_order)

    def at(self, rows: Factors, codes: Sequence[Array], slices: Array | int) -> Array:
        """The model, within the bounds, at entries that take each mode's `rows` by their `codes`.

        `slices` are the entries' positions in the mode of the bounds.
        """
        return self.limits.clip_at(model_at(rows, codes), slices)
