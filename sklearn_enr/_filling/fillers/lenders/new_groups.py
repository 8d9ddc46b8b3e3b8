"""The fills of a table's row that is all that is known of its group.

The two-level Gaussian earned its weight on rows whose groups had others. Without those it is only a
Gaussian, so its weight goes to the fillers that need no groups.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...._stored import stored
from ..base import Filler, FillerInput
from ..correcting_trees import TREES
from ..gaussian import GAUSSIAN
from ..gaussian_mixture import MIXTURE
from ..group_effects import GROUP_EFFECTS
from .base import Lender, Loan


@stored("new groups")
@dataclass(frozen=True)
class NewGroups(Lender):
    """A lender of the mean of the blend's fillers that have these `names`."""

    names: tuple[str, ...]

    @classmethod
    def learn(
        cls, data: FillerInput, fillers: Mapping[str, Filler], rng: np.random.Generator
    ) -> "NewGroups | None":
        """Return a lender for a table whose rows come in groups, and None for other data."""
        is_a_panel = data.groups is not None and data.groups.time_mode is not None
        if is_a_panel or not data.is_a_table or GROUP_EFFECTS not in fillers:
            return None
        return cls(tuple(name for name in (GAUSSIAN, TREES, MIXTURE) if name in fillers))

    def lend(self, data: FillerInput) -> Loan | None:
        if data.groups is None:
            return None
        is_alone = data.groups.lone_rows()
        if not is_alone.any():
            return None
        return Loan(1.0 * is_alone[:, None], self.names, replaces=GROUP_EFFECTS)
