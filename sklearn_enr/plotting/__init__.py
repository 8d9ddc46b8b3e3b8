"""Pictures of a fitted estimator, a scan or a backtest. They need Matplotlib, the `plot` extra."""

from ._backtests import plot_backtest
from ._fits import plot_convergence, plot_factors, plot_path
from ._scans import plot_rank_scan
from ._series import plot_series
from ._slices import plot_slice

__all__ = [
    "plot_backtest",
    "plot_convergence",
    "plot_factors",
    "plot_path",
    "plot_rank_scan",
    "plot_series",
    "plot_slice",
]
