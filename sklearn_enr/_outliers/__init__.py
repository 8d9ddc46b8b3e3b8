"""Outliers: the loss that allows for them, the detectors of series, and a video's background."""

from .datafit import WithOutliers
from .fit import fit_robust
from .fitted import RobustFit

__all__ = ["RobustFit", "WithOutliers", "fit_robust"]
