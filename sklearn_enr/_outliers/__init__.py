"""Outliers: each variable's range, the detectors of series and rows, and a video's background."""

from .fit import fit_robust
from .member import RobustMember

__all__ = ["RobustMember", "fit_robust"]
