"""The one way from new data to an answer. A single fit is an ensemble of one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._stored import stored
from .._typing import Array, Tensor
from .bands.calibration import check_coverage
from .draws import draws
from .fitted import Batch, Fit
from .keys import Labels


def mean(terms: Iterable[Tensor]) -> Tensor:
    """A running mean. It is exact wherever the terms agree, as they do on observed values."""
    result = next(terms := iter(terms))
    for count, term in enumerate(terms, start=2):
        result = result + (term - result) / count
    return result


@stored("predictor")
@dataclass(frozen=True)
class Predictor:
    """The mean of some fits, and bands around it."""

    members: tuple[Fit, ...]
    narrowing: float = 1.0
    """The errors of the mean, over those of one member."""

    def output(self, name: str, batch: Batch) -> Tensor:
        return mean(member.output(name, batch) for member in self.members)

    def at_keys(self, keys: Sequence[Labels]) -> Array:
        return mean(member.at_keys(keys) for member in self.members)

    @property
    def _validated(self) -> list[int]:
        """The number of validation entries of each member that has some."""
        return [m.calibration.count for m in self.members if m.calibration is not None]

    def check_coverage(self, coverage: float, remedy: str) -> None:
        if not self._validated:
            raise ValueError(
                "Intervals and draws come from the errors on validation entries, and this fit has "
                f"none. {remedy}"
            )
        check_coverage(coverage, sum(self._validated))

    def _width(self, total: Array, coverage: float, batch: Batch) -> Array:
        """The half-width of the mean, from the `total` of the members'."""
        return total * (self.narrowing / len(self._validated))

    def bands(self, name: str, coverage: float, batch: Batch) -> Array:
        """Each sample's lower and upper bounds on an output, stacked on axis 1."""
        values, limits = batch.owner.fetch(batch.values), self.members[0].model.structure.limits
        centre, below, above, series = np.zeros(()), np.zeros(()), np.zeros(()), True
        for count, member in enumerate(self.members, start=1):
            own, reaches, ordered = member.band(name, coverage, batch)
            centre = centre + (own - centre) / count
            below, above = below + reaches[0], above + reaches[1]
            series &= ordered
        sides = (
            limits.clip(centre + side * self._width(total, coverage, batch), values, series)
            for side, total in ((-1, below), (1, above))
        )
        # Members may have found other limits than the first, and their mean must stay inside.
        bounds = np.stack([np.minimum(next(sides), centre), np.maximum(next(sides), centre)], 1)
        if name == "completed":
            np.copyto(bounds, values[:, None], where=~np.isnan(values)[:, None])
        return bounds

    def draws(self, count: int, rng: np.random.Generator, batch: Batch) -> Array:
        """Completed copies of each sample, stacked on axis 1. The members take turns."""
        members = [member for member in self.members if member.calibration is not None][:count]
        result = np.empty((len(batch.values), count, *batch.values.shape[1:]))
        for first, member in enumerate(members):
            turns = range(first, count, len(members))
            for turn, draw in zip(turns, draws(member, batch, len(turns), rng), strict=True):
                result[:, turn] = draw
        return result

    def _width_at_keys(self, coverage: float, centre: Array, keys: Sequence[Labels]) -> Array:
        total = sum(member.width_at_keys(coverage, centre, keys) for member in self.members)
        return np.multiply(total, self.narrowing / len(self._validated))

    def band_at_keys(self, side: int, coverage: float, keys: Sequence[Labels]) -> Array:
        """The lower or the upper bound, for `side` -1 or 1."""
        centre = self.at_keys(keys)
        bound = centre + side * self._width_at_keys(coverage, centre, keys)
        bound = self.members[0].clip_at_keys(bound, keys)
        return np.maximum(bound, centre) if side > 0 else np.minimum(bound, centre)
