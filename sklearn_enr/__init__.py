"""Tensor completion and tensor robust PCA under Euclidean norm regularization."""

from . import bounds, datasets, metrics, plotting, regularizers, solvers, testing
from ._backtest.run import backtest
from ._estimators.completer import ENRCompleter
from ._estimators.ensemble import ENREnsemble
from ._estimators.regressor import ENRRegressor
from ._estimators.robust_pca import ENRRobustPCA
from ._inputs.arrays.conversion import to_entries
from ._ranks.scan import scan_ranks

__version__ = "0.4.0"
__all__ = [
    "ENRCompleter",
    "ENREnsemble",
    "ENRRegressor",
    "ENRRobustPCA",
    "backtest",
    "bounds",
    "datasets",
    "metrics",
    "plotting",
    "regularizers",
    "scan_ranks",
    "solvers",
    "testing",
    "to_entries",
]
