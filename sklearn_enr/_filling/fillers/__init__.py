"""The ways to fill a gap. docs/contributing.md shows how to add one."""

from .all_visits import AllVisits
from .base import CP, Filler, FillerInput, Hints, Proposal
from .correcting_trees import CorrectingTrees
from .gaussian import Gaussian
from .gaussian_mixture import GaussianMixture
from .group_effects import GroupEffects
from .interpolation import Interpolation
from .joint_field import JointField
from .local_field import LocalField
from .low_rank import LowRank
from .mean import Mean
from .positions import Positions
from .seasonal import Seasonal
from .sorted_columns import SortedColumns

# A filler comes after the one that it falls back on. Of those that are models of the gaps, the last
# gives the bands and the draws.
FILLERS: list[type[Filler]] = [
    LowRank,
    Mean,
    LocalField,
    Interpolation,
    Seasonal,
    JointField,
    Gaussian,
    CorrectingTrees,
    SortedColumns,
    GaussianMixture,
    Positions,
    GroupEffects,
    AllVisits,
]

__all__ = ["CP", "FILLERS", "Filler", "FillerInput", "Hints", "LowRank", "Proposal"]
