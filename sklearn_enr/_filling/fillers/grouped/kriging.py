"""Kriging: at each step, a station is a weighted mean of the stations that have like traits.

Each trait has a length scale, which is chosen by leaving each station out in turn. So coordinates
and heights get short ones, other traits long ones, and no column has to be named as a position.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, cg

from ...._stored import stored
from ...._typing import Array
from .normal import centres_and_scales

# The variance of what all the stations share at a step. It is large, so the weights sum to one.
_SHARED_VARIANCE = 10.0
# Length scales are chosen on up to so many stations and steps.
_MOST_STATIONS = 120
_MOST_STEPS = 400
_MOST_ITERATIONS = 25
# The logarithms of the weights of the traits, and of the nugget, have a normal prior.
_PRIOR_WEIGHT = 0.1
_PRIOR_NUGGET = 0.1
_PRIOR_DEVIATION = 3.0
# A station's own offset is drawn towards zero as if by this many more readings.
_PRIOR_READINGS = 2
_TOLERANCE = 1e-3
_MOST_STEPS_OF_CG = 60
_LEVELS = np.linspace(0, 1, 201)


def _squared_distances(positions: Array) -> Array:
    """Return the squared differences between stations, by (trait, station, station).

    An unknown trait lies one deviation from the centre, in a direction of its own.
    """
    known = np.nan_to_num(positions.T)
    unknown = 1.0 * np.isnan(positions.T)
    squares = (known[:, :, None] - known[:, None]) ** 2 + unknown[:, :, None] + unknown[:, None]
    return squares * (1 - np.eye(len(positions)))


def _covariance(distances: Array, nugget: float) -> Array:
    return np.exp(-distances) + nugget * np.eye(len(distances)) + _SHARED_VARIANCE


def _sizes(precision: Array, moments: Array) -> Array:
    """Return the norm of each station's P y."""
    return np.sqrt((precision @ moments * precision).sum(axis=1).clip(1e-12))


def _left_out_error(covariance: Array, moments: Array) -> float:
    precision = np.linalg.inv(covariance)
    return float((_sizes(precision, moments) / precision.diagonal()).sum())


def left_out_loss(logs: Array, squares: Array, moments: Array) -> tuple[float, Array]:
    """Return the loss of the `logs` of the traits' weights and of the nugget, and its gradient.

    The loss sums each station's root mean square error when it is left out. With the precision P,
    those errors are P y / diag(P), so they need only the second `moments` of the readings.
    """
    weights = np.exp(logs[:-1])
    nugget = np.exp(logs[-1])
    distances = np.sqrt(np.tensordot(weights, squares, 1))
    precision = np.linalg.inv(_covariance(distances, nugget))
    diagonal = precision.diagonal()
    sizes = _sizes(precision, moments)
    total = (sizes / diagonal).sum()

    by_precision = moments @ precision / (sizes * diagonal) - np.diag(sizes / diagonal**2)
    by_covariance = -precision @ by_precision @ precision
    by_square = -by_covariance * np.exp(-distances) / np.maximum(2 * distances, 1e-12)
    gradient = np.r_[weights * np.tensordot(squares, by_square), nugget * by_covariance.trace()]

    offsets = (logs - _prior_logs(len(weights))) / _PRIOR_DEVIATION
    loss = len(moments) * np.log(total) + offsets @ offsets / 2
    return loss, len(moments) * gradient / total + offsets / _PRIOR_DEVIATION


def _prior_logs(n_traits: int) -> Array:
    return np.log([*[_PRIOR_WEIGHT] * n_traits, _PRIOR_NUGGET])


def _step_means(values: Array) -> Array:
    """Return the mean of the readings at each step, or NaN if it has none."""
    counts = (~np.isnan(values)).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)


def _chosen_logs(values: Array, positions: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Return the best logarithms, and their error over that of a linear regression."""
    counts = (~np.isnan(values)).sum(axis=1)
    stations = rng.permutation(np.flatnonzero(2 * counts > np.median(counts)))[:_MOST_STATIONS]
    steps = rng.permutation(values.shape[1])[:_MOST_STEPS]
    anomalies = (values - _step_means(values))[stations]
    levels = np.nanmean(anomalies, axis=1, keepdims=True)
    anomalies = np.where(np.isnan(anomalies), levels, anomalies)[:, steps]
    anomalies /= abs(anomalies).max() or 1
    start = _prior_logs(positions.shape[1])
    squares = _squared_distances(positions[stations])
    moments = anomalies @ anomalies.T
    logs = minimize(
        left_out_loss,
        start,
        args=(squares, moments),
        method="L-BFGS-B",
        jac=True,
        bounds=[(log - 3 * _PRIOR_DEVIATION, log + 3 * _PRIOR_DEVIATION) for log in start],
        options={"maxiter": _MOST_ITERATIONS, "ftol": 1e-4},
    ).x

    distances = np.sqrt(np.tensordot(np.exp(logs[:-1]), squares, 1))
    error = _left_out_error(_covariance(distances, np.exp(logs[-1])), moments)
    known = np.nan_to_num(positions[stations])
    linear = known @ known.T + np.eye(len(known)) + _SHARED_VARIANCE
    return logs, error / _left_out_error(linear, moments)


class Kriged(NamedTuple):
    """What the other stations say of each station, by (station, step)."""

    fills: Array
    """The fills of the gaps, which are NaN at a step with no reading anywhere."""
    errors: Array
    """The error at each reading, had its whole station been left out, over its `spreads`."""
    spreads: Array
    """The size of each station's errors, in proportion to those of the others."""


@stored("kriging")
@dataclass(frozen=True)
class Kriging:
    """The model of one variable. Its methods take `values` by (station, step)."""

    centres: Array
    scales: Array
    """The centres and the scales have a number for each trait."""
    logs: Array
    """The logarithms of the traits' weights in a squared distance, and then of the nugget."""
    quantiles: Array
    """The sizes of the fit's `Kriged.errors`, at even steps from 0 to 1."""
    error_ratio: float
    """The error of a station that is left out, over that of a linear regression on the traits."""

    @classmethod
    def learn(cls, values: Array, traits: Array, rng: np.random.Generator) -> "Kriging":
        centres, scales = centres_and_scales(traits)
        logs, error_ratio = _chosen_logs(values, (traits - centres) / scales, rng)
        steps = rng.permutation(np.flatnonzero(~np.isnan(values).all(axis=0)))[:_MOST_STEPS]
        model = cls(centres, scales, logs, _LEVELS, error_ratio)
        errors = model.apply(values[:, steps], traits).errors
        return replace(model, quantiles=np.nanquantile(abs(errors), _LEVELS))

    def size_of_errors(self, coverage: float) -> float:
        """Return the multiple of the spreads that held this share of the errors."""
        return float(np.interp(coverage, _LEVELS, self.quantiles))

    def apply(self, values: Array, traits: Array) -> Kriged:
        positions = (traits - self.centres) / self.scales
        squares = np.zeros((len(traits), len(traits)))
        for weight, position in zip(np.exp(self.logs[:-1]), positions.T, strict=True):
            squares += weight * _squared_distances(position[:, None])[0]
        distances = np.sqrt(squares)
        covariance = _covariance(distances, np.exp(self.logs[-1]))
        is_live = ~np.isnan(values).all(axis=1)
        precision = np.linalg.inv(covariance[np.ix_(is_live, is_live)])
        with_live = covariance[:, is_live]
        variances = covariance.diagonal() - (with_live @ precision * with_live).sum(axis=1)
        variances[is_live] = 1 / precision.diagonal()

        means = _step_means(values)
        pulls = _pulls(precision, values[is_live] - means)
        errors = np.full(values.shape, np.nan)
        errors[is_live] = pulls / _diagonals(precision, np.isnan(values[is_live]))
        # A station that reads higher than its neighbours suggest will do so in its gaps too.
        counts = (~np.isnan(values)).sum(axis=1, keepdims=True)
        offsets = np.nansum(errors, axis=1, keepdims=True) / (counts + _PRIOR_READINGS)
        spreads = np.sqrt(variances.clip(1e-12))[:, None]
        return Kriged(means + with_live @ pulls + offsets, errors / spreads, spreads)


def _pulls(precision: Array, anomalies: Array) -> Array:
    """Return P y at each step, where P is the precision of that step's readings alone.

    That equals the whole `precision` times the anomalies with their best fills. Conjugate gradients
    find those for all the steps at once.
    """
    gaps = np.isnan(anomalies)
    known = np.nan_to_num(anomalies)
    n_gaps = np.count_nonzero(gaps)
    if not n_gaps:
        return precision @ known

    def among_gaps(fills: Array) -> Array:
        placed = np.zeros(gaps.shape)
        placed[gaps] = fills
        return (precision @ placed)[gaps]

    operator = LinearOperator((n_gaps, n_gaps), among_gaps, dtype=float)
    scaling = diags_array(1 / precision.diagonal()[np.nonzero(gaps)[0]])
    right = -(precision @ known)[gaps]
    size = abs(right).max() or 1
    known[gaps] = (
        size * cg(operator, right / size, rtol=_TOLERANCE, maxiter=_MOST_STEPS_OF_CG, M=scaling)[0]
    )
    return np.where(gaps, 0, precision @ known)


def _diagonals(precision: Array, gaps: Array) -> Array:
    """Return about the diagonal of the precision of each step's readings, and NaN in the `gaps`.

    Each gap takes from a reading what it would take alone, which is exact if it is the only one.
    """
    diagonal = precision.diagonal()[:, None]
    kept = 1 - (precision**2 / (diagonal * diagonal.T)).clip(max=1 - 1e-9)
    return np.where(gaps, np.nan, diagonal * np.exp(np.log(kept) @ gaps))
