"""The fills of the gaps of a series that nothing before or after them says anything about.

They are those of a sensor that is dead for the whole of a batch, and those of samples that come out
of order. A mixture fills them from the other series, as it did in its tests on unseen rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...._stored import stored
from ...._typing import Array
from ..base import Filler, FillerInput
from ..gaussian_mixture import MIXTURE, GaussianMixture, are_steps_of_few_series
from ..mixture import is_affordable
from ..rows import rows_of
from .base import Lender, Loan


@stored("lone series")
@dataclass(frozen=True)
class LoneSeries(Lender):
    """What a fit on a few series keeps for gaps that have no neighbours in time."""

    mixture: GaussianMixture
    share: float = 1.0
    """The mixture's share in the fills of a dead sensor."""

    @classmethod
    def learn(
        cls, data: FillerInput, fillers: Mapping[str, Filler], rng: np.random.Generator
    ) -> "LoneSeries | None":
        """Learn from samples that are the steps of a few series, and return None for other data."""
        blended = fillers.get(MIXTURE)
        if isinstance(blended, GaussianMixture) and data.in_order:
            return cls(blended)
        data = replace(data, categories=None)
        if not (are_steps_of_few_series(data) and is_affordable(rows_of(data, 1).numbers)):
            return None
        return cls(GaussianMixture(is_rough=True).learn(data, rng, rounds=1))

    def lend(self, data: FillerInput) -> Loan | None:
        gaps = np.isnan(data.values) & self.mixture.knows(data)
        if data.in_order:
            gaps &= gaps.all(axis=0)
        if not gaps.any():
            return None
        data = replace(data, wanted=gaps)

        def half_widths(coverage: float) -> Array:
            return np.nan_to_num(self.mixture.spread(data)) * self.mixture.deviations_for(coverage)

        shares = gaps * (self.share if data.in_order else 1.0)
        return Loan(shares, np.nan_to_num(self.mixture.fill(data)), half_widths)

    def adapt(self, mode: int, data: FillerInput | None) -> "LoneSeries | None":
        mixture = self.mixture.adapt(mode, data)
        return None if mixture is None else replace(self, mixture=mixture)
