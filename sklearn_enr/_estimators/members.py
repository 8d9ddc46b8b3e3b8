"""The mean of one or more fitted models, and bounds around it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backend import Backend
from .._inputs.tensors import DenseInput, LazyInput, TensorInput
from .._intervals import Calibration, check_coverage, format_1, width_at_keys, width_in_tensor
from .._models import Model
from .._models.predictor import Predictor, Solved
from .._observations import Observations
from .._search.order import shows_order
from .._threads import use_threads
from .._typing import Array, Tensor
from .keys import Keys

Compose = Callable[[str, DenseInput, Tensor, Solved], Tensor]
"""From an output's name, some samples, their low-rank part and their solution: that output."""


def reads_in_order(model: Model, source: TensorInput, data: Observations) -> bool:
    """Whether new samples are to be read as a series."""
    if not model.order_found:
        return model.smooth[0]
    return source.mode_orders()[0] == "time" or shows_order(data, model.units)


def solves_together(model: Model, source: TensorInput) -> bool:
    """Whether all samples must be solved in one batch."""
    # An order that was only found must not pull a whole Dask array onto one worker.
    return model.smooth[0] and not (model.order_found and isinstance(source, LazyInput))


def mean(terms: Iterable[Tensor]) -> Tensor:
    """A running mean. It is exact wherever the terms agree, as they do on observed values."""
    result = next(terms := iter(terms))
    for count, term in enumerate(terms, start=2):
        result = result + (term - result) / count
    return result


class Member(NamedTuple):
    predictor: Predictor
    calibration: Calibration | None
    compose: Compose | None = None
    """For a model of tensors."""


@dataclass(frozen=True)
class Members:
    """A single estimator is a group of one. `backend` does the arithmetic on samples."""

    members: Sequence[Member]
    backend: Backend
    n_threads: int | None
    narrowing: float = 1.0
    """The errors of the mean, over those of one member."""
    old_bands: format_1.Stored | None = None
    """If the members were calibrated together, in format 1."""

    @property
    def predictors(self) -> list[Predictor]:
        return [member.predictor for member in self.members]

    @property
    def _calibrated(self) -> list[tuple[Predictor, Calibration]]:
        return [(m.predictor, m.calibration) for m in self.members if m.calibration is not None]

    def check_coverage(self, coverage: float, remedy: str) -> None:
        counts = [sum(calibration.count for _, calibration in self._calibrated)]
        if self.old_bands:
            counts = [kind["fields"]["count"] for kind in self.old_bands]
        if not min(counts):
            raise ValueError(
                f"Intervals come from the errors on validation entries, and this fit has none. "
                f"{remedy}"
            )
        check_coverage(coverage, min(counts))

    def map(
        self, source: TensorInput, function: Callable[[DenseInput], Tensor], *leading: int
    ) -> Tensor:
        """`function` of each batch of samples, which gives `leading` tensors for each sample."""
        together = any(solves_together(each.model, source) for each in self.predictors)
        return source.map_samples(function, (*leading, *source.given_shape[1:]), together)

    def _solutions(self, batch: DenseInput) -> Iterator[tuple[Member, Tensor, Solved]]:
        data = batch.observe(self.backend)
        for member in self.members:
            predictor = member.predictor
            solved = predictor.solve(data, reads_in_order(predictor.model, batch, data))
            yield member, predictor.low_rank(solved, batch.owner), solved

    @staticmethod
    def _output(
        output: str, batch: DenseInput, member: Member, low_rank: Tensor, solved: Solved
    ) -> Tensor:
        if output == "low_rank" or member.compose is None:
            return low_rank
        return member.compose(output, batch, low_rank, solved)

    def output(self, output: str, batch: DenseInput) -> Tensor:
        with use_threads(self.n_threads):
            return mean(self._output(output, batch, *each) for each in self._solutions(batch))

    def bounds(self, output: str, coverage: float, batch: DenseInput) -> Tensor:
        """Each sample's lower and upper bounds, stacked on axis 1."""
        values, first = batch.owner.fetch(batch.values), self.members[0].predictor
        centre, width, low_ranks = (np.zeros(()),) * 3
        in_order, n_calibrated = True, len(self._calibrated)
        with use_threads(self.n_threads):
            for count, (member, on_owner, solved) in enumerate(self._solutions(batch), start=1):
                predictor, low_rank = member.predictor, batch.owner.fetch(on_owner)
                own = fills = predictor.fill(values, low_rank, solved)
                if output == "cleaned":
                    own = batch.owner.fetch(self._output(output, batch, member, on_owner, solved))
                centre, in_order = centre + (own - centre) / count, in_order and solved.in_order
                if member.calibration is not None:
                    given = member.calibration, coverage, values, low_rank, fills, solved
                    width = width + width_in_tensor(predictor.model, *given) / n_calibrated
                elif self.old_bands:
                    low_ranks = low_ranks + low_rank / len(self.members)
        if self.old_bands:
            scale = first.model.scale
            width = format_1.width_in_tensor(self.old_bands, coverage, values, low_ranks, scale)
        width = width * self.narrowing
        sides = (first.limits.clip(centre + side * width, values, in_order) for side in (-1, 1))
        # Members may have found other limits than the first, and their mean must stay inside.
        bounds = np.stack([np.minimum(next(sides), centre), np.maximum(next(sides), centre)], 1)
        if output == "completed":
            np.copyto(bounds, values[:, None], where=~np.isnan(values)[:, None])
        return bounds

    def predict(self, keys: Keys) -> Array:
        with use_threads(self.n_threads):
            return mean(
                each.at(keys.rows(each.model), keys.codes, keys.slices(each.limits.mode))
                for each in self.predictors
            )

    def bound_at(self, side: int, coverage: float, keys: Keys) -> Array:
        """The lower or the upper bound, for `side` -1 or 1."""
        centre, limits = self.predict(keys), self.members[0].predictor.limits
        if self.old_bands:
            width = format_1.width_at_keys(self.old_bands, coverage, centre, keys.positions)
        else:
            width = mean(
                _width_at(predictor.model, calibration, coverage, centre, keys)
                for predictor, calibration in self._calibrated
            )
        bound = limits.clip_at(centre + side * self.narrowing * width, keys.slices(limits.mode))
        return np.maximum(bound, centre) if side > 0 else np.minimum(bound, centre)


def _width_at(
    model: Model, calibration: Calibration, coverage: float, centre: Array, keys: Keys
) -> Array:
    steps = list(map(keys.steps, range(len(model.shape)), model.smooth, calibration.empty_slices))
    return width_at_keys(model, calibration, coverage, centre, keys.positions, steps)
