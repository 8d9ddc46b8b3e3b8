"""Outliers: the loss that allows for them, the detectors of series, and a video's background."""

from .fit import fit_robust
from .member import RobustMember

__all__ = ["RobustMember", "fit_robust"]
