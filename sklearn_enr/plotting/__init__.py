"""Pictures of a fitted estimator. These need Matplotlib, the `plot` extra."""

from ._fits import plot_convergence, plot_factors, plot_path
from ._series import plot_series, plot_slice

__all__ = ["plot_convergence", "plot_factors", "plot_path", "plot_series", "plot_slice"]
