"""The ways to fill a gap. docs/contributing.md shows how to add one."""

from .all_visits import AllVisits
from .base import CP, Borrowed, Filler, FillerInput, Hints, Proposal
from .gaussian_mixture import GaussianMixture
from .group_effects import GroupEffects
from .interpolation import Interpolation
from .joint_field import JointField
from .local_field import LocalField
from .low_rank import LowRank
from .positions import Positions
from .seasonal import Seasonal

# A filler comes after the one that it falls back on.
FILLERS: list[type[Filler]] = [
    LowRank,
    LocalField,
    Interpolation,
    Seasonal,
    JointField,
    GaussianMixture,
    Positions,
    GroupEffects,
    AllVisits,
]

__all__ = ["CP", "FILLERS", "Borrowed", "Filler", "FillerInput", "Hints", "LowRank", "Proposal"]
