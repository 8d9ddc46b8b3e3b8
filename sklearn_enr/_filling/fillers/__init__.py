"""The ways to fill a gap. docs/contributing.md shows how to add one."""

from .base import CP, Filler, FillerInput, Hints, Proposal
from .gaussian_mixture import GaussianMixture
from .interpolation import Interpolation
from .joint_field import JointField
from .local_field import LocalField
from .low_rank import LowRank
from .seasonal import Seasonal

# A filler comes after the one that it falls back on.
FILLERS: list[type[Filler]] = [
    LowRank,
    LocalField,
    Interpolation,
    Seasonal,
    JointField,
    GaussianMixture,
]

__all__ = ["CP", "FILLERS", "Filler", "FillerInput", "Hints", "LowRank", "Proposal"]
