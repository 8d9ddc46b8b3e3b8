"""Outliers: the loss that allows for them, their scores, stuck runs, and a video's background."""

from .datafit import WithOutliers
from .fit import fit_robust
from .member import RobustMember

__all__ = ["RobustMember", "WithOutliers", "fit_robust"]
