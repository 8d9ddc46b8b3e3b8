"""Nearly unpenalized fits of one tensor, at rising ranks."""

import warnings
from typing import Any

import numpy as np

from .._estimators.completer import ENRCompleter
from .._observations import model_tensor
from .._typing import Array, Factors

# For data of norm 1: too weak to bend a component, yet it keeps cancelling ones finite.
_ALPHA = 1e-6
# The relative change in the objective at which a fit stops.
_TOL = 1e-5
# The highest rank that is worth a climb through inconsistent ones.
_REACH = 20


def plain_completer(rank: int, order: int, norm: float = 1.0, **parameters: Any) -> ENRCompleter:
    """The model that a scan fits, for data of this norm. With p = 2/d the penalty is a ridge."""
    p = 2 / order
    return ENRCompleter(rank, alpha=_ALPHA * norm ** (2 - p), p=p, tol=_TOL, **parameters)


def squared_error(values: Array, factors: Factors) -> float:
    """The sum over the observed entries."""
    return float(np.nansum((values - model_tensor(factors)) ** 2))


def has_modest_rank(values: Array, nonnegative: bool, rng: np.random.RandomState) -> bool:
    """Whether validation stops adding components within a scan's reach. One search tells."""
    # A numeric alpha would switch these off, and the search with them.
    plain: dict[str, Any] = {"smooth_modes": None, "standardize": None, "local": False}
    model = ENRCompleter(2 * _REACH, nonnegative=nonnegative, random_state=rng, **plain)
    return _quietly_fitted(model, values).rank_ <= _REACH


def _quietly_fitted(model: ENRCompleter, values: Array) -> ENRCompleter:
    with warnings.catch_warnings():
        # Surplus ranks converge slowly, and held-out entries may empty a slice. The estimator that
        # the caller gets gives its own warnings.
        warnings.simplefilter("ignore", UserWarning)
        return model.set_params(backend="numpy").fit(values)


class Ladder:
    """Fits of `values`, whose norm is about 1. One start at each rank is the last rank's best."""

    def __init__(
        self, values: Array, inits: tuple[str, ...], nonnegative: bool, rng: np.random.RandomState
    ) -> None:
        self.values, self.inits = values, inits
        self.shared: dict[str, Any] = {"nonnegative": nonnegative, "random_state": rng}
        self.last: list[ENRCompleter] = []

    def climb(self, rank: int) -> list[Factors]:
        """A model from each start, the best first. One may keep fewer components than `rank`."""
        models = [m.set_params(max_rank=rank, init="auto", warm_start=True) for m in self.last]
        models += [
            plain_completer(rank, self.values.ndim, init=init, **self.shared) for init in self.inits
        ]
        fits = [(_balanced(*_quietly_fitted(model, self.values).cp_), model) for model in models]
        fits.sort(key=lambda fit: squared_error(self.values, fit[0]))
        self.last = [fits[0][1]]
        return [factors for factors, _ in fits]


def _balanced(weights: Array, factors: Factors) -> Factors:
    """The weights shared among the modes, so that no diagnostic depends on the modes' order."""
    return [factor * weights ** (1 / len(factors)) for factor in factors]
