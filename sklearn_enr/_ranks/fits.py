"""Nearly unpenalized fits of one tensor, at rising ranks."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backend import NUMPY, move
from .._estimators.completer import ENRCompleter
from .._observations import model_tensor
from .._typing import Array, Factors
from .diagnostics import cancellation, consistency_under_noise, core_consistency

# On data of norm 1 this alpha is too weak to bend a component, yet keeps cancelling ones finite.
WEAKEST_ALPHA = 1e-6
# A fit stops at this relative change in the objective.
_TOL = 1e-5
# No higher rank than this is worth a climb through inconsistent ones.
_REACH = 20


def plain_completer(
    rank: int, order: int, alpha: float, norm: float = 1.0, **parameters: Any
) -> ENRCompleter:
    """Make the model that a scan fits to data of this norm. `alpha` is for data of norm 1."""
    # With this exponent the penalty is a ridge on the factors.
    p = 2 / order
    return ENRCompleter(rank, alpha=alpha * norm ** (2 - p), p=p, tol=_TOL, **parameters)


def factors_of(estimator: ENRCompleter, norm: float = 1.0) -> Factors:
    """Return the estimator's model of the data divided by `norm`, with the weights in mode 0."""
    weights, factors = estimator.cp_
    factors = [np.array(move(factor, NUMPY), float) for factor in factors]
    factors[0] *= np.asarray(move(weights, NUMPY), float) / norm
    return factors


def squared_error(values: Array, factors: Factors) -> float:
    """Sum the model's squared errors over the observed entries."""
    return float(np.nansum((values - model_tensor(factors)) ** 2))


@dataclass(frozen=True, eq=False)
class Candidate:
    """One model of `values`, fitted with a penalty of `alpha`. Mode 0 carries its weights."""

    values: Array
    factors: Factors
    alpha: float

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]

    @cached_property
    def error(self) -> float:
        return squared_error(self.values, self.factors)

    @cached_property
    def core_consistency(self) -> float:
        return core_consistency(self.values, self.factors)

    @cached_property
    def consistency_under_noise(self) -> float:
        return consistency_under_noise(self.values, self.factors)

    @cached_property
    def cancellation(self) -> float:
        return cancellation(self.factors)

    @cached_property
    def noise_gain(self) -> float:
        """The most by which another component could lower the error, if only noise were left."""
        shape = self.values.shape
        n_parameters = self.rank * (sum(shape) - len(shape) + 1)
        n_observed = int(np.count_nonzero(~np.isnan(self.values)))
        variance = self.error / max(n_observed - n_parameters, 1)
        # The best rank-one fit to unit noise has a norm of at most about the sum of these roots.
        return float(variance * np.sqrt(shape).sum() ** 2)


def _fit_quietly(estimator: ENRCompleter, values: Array) -> ENRCompleter:
    with warnings.catch_warnings():
        # Surplus ranks converge slowly, and held-out entries may empty a slice. The estimator that
        # the caller gets gives its own warnings.
        warnings.simplefilter("ignore", UserWarning)
        return estimator.set_params(backend="numpy").fit(values)


def has_modest_rank(values: Array, nonnegative: Any, rng: np.random.RandomState) -> bool:
    """Say whether validation stops adding components within a scan's reach. It takes one search."""
    # A numeric alpha would switch these off, and the search with them.
    plain: dict[str, Any] = {"smooth_modes": None, "standardize": None, "local": False}
    estimator = ENRCompleter(2 * _REACH, nonnegative=nonnegative, random_state=rng, **plain)
    return _fit_quietly(estimator, values).rank_ <= _REACH


class Ladder:
    """Fits of `values`, whose norm is about 1. One start at each rank is the last rank's best."""

    def __init__(
        self, values: Array, inits: tuple[str, ...], nonnegative: Any, rng: np.random.RandomState
    ) -> None:
        self.values = values
        self.inits = inits
        self.nonnegative = nonnegative
        self.rng = rng
        self._last_best: ENRCompleter | None = None

    def climb(self, rank: int) -> list[Candidate]:
        """Fit a model from each start, and list the best first. Some may fall short of `rank`."""
        estimators = [self._estimator(rank, WEAKEST_ALPHA, init) for init in self.inits]
        if self._last_best is not None:
            continued = self._last_best.set_params(max_rank=rank, init="auto", warm_start=True)
            estimators.insert(0, continued)
        fitted = {self._fit(estimator, WEAKEST_ALPHA): estimator for estimator in estimators}
        candidates = sorted(fitted, key=lambda candidate: candidate.error)
        self._last_best = fitted[candidates[0]]
        return candidates

    def with_penalty(self, start: Candidate, alpha: float) -> Candidate:
        """Find the minimum that `start` leads to under this penalty."""
        if alpha == start.alpha or not start.rank:
            return start
        return self._fit(self._estimator(start.rank, alpha, (None, start.factors)), alpha)

    def _estimator(self, rank: int, alpha: float, init: Any) -> ENRCompleter:
        order = self.values.ndim
        return plain_completer(
            rank, order, alpha, init=init, nonnegative=self.nonnegative, random_state=self.rng
        )

    def _fit(self, estimator: ENRCompleter, alpha: float) -> Candidate:
        return Candidate(self.values, factors_of(_fit_quietly(estimator, self.values)), alpha)
