"""The lenders that a fit learns beside its blend. `base` says what a lender is."""

from collections.abc import Mapping

import numpy as np

from ..base import Filler, FillerInput
from .base import Lender, Loan
from .lone_series import LoneSeries
from .new_groups import NewGroups
from .waves import Waves

__all__ = ["Lender", "Loan", "LoneSeries", "Waves", "learn_lenders"]


def learn_lenders(
    data: FillerInput, fillers: Mapping[str, Filler], rng: np.random.Generator
) -> tuple[Lender, ...]:
    """Return the lenders that suit these `data`, beside the `fillers` that learned from them."""
    learned = [kind.learn(data, fillers, rng) for kind in (Waves, LoneSeries, NewGroups)]
    return tuple(lender for lender in learned if lender is not None)
