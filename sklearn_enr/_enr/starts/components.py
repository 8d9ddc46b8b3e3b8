"""New components, fitted briefly to what a model leaves unexplained."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from ... import _tuning as tuning
from ..._observations import SQUARED, Observations
from ..._typing import Array, Factors
from ...regularizers import Symmetric
from ...solvers import ALS
from ...solvers._objective import Objective
from ...solvers._penalty import Penalty, column_norms, keep_columns, scale_columns
from .noise_level import at_noise_level, threshold_size


def no_components(data: Observations) -> Factors:
    return [np.zeros((length, 0), data.dtype) for length in data.shape]


def largest(penalty: Penalty, factors: Factors, count: int) -> Factors:
    """Return the `count` largest components, in their present order."""
    sizes = penalty.norms(factors).prod(axis=0)
    places = (-sizes).argsort().argsort()
    return keep_columns(factors, places < count)


def orthogonalized(objective: Objective, factors: Factors) -> Factors:
    """Turn a matrix's model into its SVD, which has the least penalty. Leave any other as it is.

    A matrix's components can be rotated into each other almost for free, so solvers are slow to
    see that some are redundant.
    """
    long = [mode for mode, length in enumerate(objective.data.shape) if length > 1]
    if (
        len(long) != 2
        or not factors[0].size
        or objective.nonnegative
        or any(objective.penalty.smoothness)
    ):
        return factors
    short = [factor for factor in factors if len(factor) == 1]
    left, right = factors[long[0]], factors[long[1]]
    # The Gram matrices are in double precision, so that small singular values survive.
    roots = []
    for factor in (left, right):
        spectrum, basis = np.linalg.eigh(
            sum(f.T.astype(float) @ f for f in np.array_split(factor, 8))
        )
        keep = spectrum > 1e-12 * spectrum[-1]
        roots.append((basis[:, keep], np.sqrt(spectrum[keep])))
    (u, a), (v, b) = roots
    signs = np.prod(short, axis=0)[0] if short else 1.0
    turn_left, sizes, turn_right = np.linalg.svd((u * a).T * signs @ (v * b), full_matrices=False)
    result = [np.ones((1, len(sizes)), left.dtype) for _ in factors]
    result[long[0]] = left @ (u / a @ turn_left * sizes).astype(left.dtype)
    result[long[1]] = right @ (v / b @ turn_right.T).astype(left.dtype)
    return objective.problem.balance(result)


def has_offset(data: Observations) -> bool:
    """Whether the values lie mostly on one side of zero."""
    values = data.some(tuning.SMALL_SAMPLE).values
    return bool(abs(np.sign(values).sum()) > tuning.ONE_SIDED * np.count_nonzero(values))


def join(factors: Factors, more: Factors) -> Factors:
    return [np.hstack(pair) for pair in zip(factors, more, strict=True)]


def with_ridge_penalty(penalty: Penalty, data: Observations, level: float) -> Penalty:
    """Return the penalty with p = 2/d, under which no component dies before it finds its place."""
    return at_noise_level(replace(penalty, regularizer=Symmetric(2 / penalty.order)), data, level)


def _directions(residual: Observations, count: int, rng: np.random.Generator) -> Factors:
    factors = [
        rng.standard_normal((n, count), np.float32).astype(residual.dtype) for n in residual.shape
    ]
    seed = int(rng.integers(2**31))
    if residual.observed_share * min(residual.extent[1:]) < tuning.SPECTRAL_BELOW:
        for mode, basis in enumerate(residual.leading_vectors(count, seed) or [], start=1):
            # Eigenvectors do not pair up across modes, so each candidate mixes the leading ones.
            # The noise reaches rows that the eigenvectors missed.
            mixing = np.triu(rng.standard_normal((basis.shape[1], count)), -3)
            noise = 0.1 * factors[mode] / np.sqrt(len(basis))
            factors[mode] = (basis @ (mixing / column_norms(mixing)) + noise).astype(residual.dtype)
    return factors


def _blur(factor: Array, strength: float) -> Array:
    """Smooth random vectors on the scale that a smooth mode's norm allows."""
    if not strength:
        return factor
    width = min(np.sqrt(strength), len(factor) / 4)
    return uniform_filter1d(factor, 1 + 2 * round(width), axis=0)


def random_factors(objective: Objective, rank: int, rng: np.random.Generator) -> Factors:
    """Draw Gaussian vectors of one length, the start of Fan et al. (2023).

    Their length is 1, at which a sharp penalty or a robust loss can kill every component before
    it has turned towards the data. So here the model's mean square is 1, as the data's is.
    """
    data = objective.data
    factors = []
    for mode, weights in enumerate(data.summary.slice_weights):
        strength = objective.penalty.smoothness[mode]
        factor = _blur(rng.standard_normal((len(weights), rank)), strength)
        factor[weights == 0] = 0
        if mode in objective.nonnegative:
            factor = abs(factor)
        factors.append(factor / column_norms(factor))
    squared_norm = np.prod([factor.T @ factor for factor in factors], axis=0).sum()
    length = (np.prod(data.extent, dtype=float) / squared_norm) ** (0.5 / len(factors))
    return [(length * factor).astype(data.dtype) for factor in factors]


def new_components(
    objective: Objective, factors: Factors, count: int, level: float, rng: np.random.Generator
) -> Factors:
    """Fit up to `count` new components to what `factors` leave unexplained."""
    data = objective.data
    if factors[0].size or objective.loss.robust:
        data = data.residual(factors, objective.loss)
        # The entries are the same, so they need no counting. Their range is of no interest here.
        data.summary = replace(objective.data.summary, low=-np.inf, high=np.inf)
    penalty = with_ridge_penalty(objective.penalty, objective.data, tuning.FALL * level)
    candidates = list(map(_blur, _directions(data, count, rng), penalty.smoothness))
    if not factors[0].size and has_offset(objective.data):
        # From random signs, a component can lock into a pattern that explodes in the gaps.
        for candidate in candidates:
            candidate[:, 0] = 1
    for candidate, weights in zip(candidates, objective.data.summary.slice_weights, strict=True):
        candidate[weights == 0] = 0
    for mode in objective.nonnegative:
        candidates[mode] = np.maximum(candidates[mode], 0) + 0.01 * abs(candidates[mode])
    norms = np.maximum(penalty.norms(candidates), 1e-12)
    size = threshold_size(objective.data, level)
    candidates = scale_columns(candidates, size ** (1 / len(candidates)) / norms)
    brief = Objective(data, penalty, SQUARED, objective.nonnegative)
    return ALS().solve(brief.problem, candidates, tuning.CANDIDATE_ITERATIONS, 0).factors


def grown(
    objective: Objective, factors: Factors, rank: int, level: float, rng: np.random.Generator
) -> Factors:
    """Return `factors` with new components, up to `rank`."""
    count = rank - factors[0].shape[1]
    if count <= 0:
        return factors
    return join(factors, new_components(objective, factors, count, level, rng))
