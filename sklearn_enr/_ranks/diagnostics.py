"""What a CP model's factors say about whether its components are real."""

from functools import reduce

import numpy as np
import tensorly as tl
from scipy.sparse.linalg import LinearOperator, cg
from tensorly.metrics import congruence_coefficient

from .._observations import model_tensor
from .._typing import Array, Factors

# A factor does not span a direction whose singular value is below this share of its largest.
_LEAST_SPREAD = 1e-6


def is_matrix(shape: tuple[int, ...]) -> bool:
    """Say whether at most two axes count. One of length 1 adds nothing to a model."""
    return sum(length > 1 for length in shape) < 3


def _times(tensor: Array, matrices: list[Array]) -> Array:
    """Contract each axis with its matrix's rows. Each goes last in turn, so their order returns."""
    return reduce(lambda product, matrix: np.tensordot(product, matrix, (0, 0)), matrices, tensor)


def core_consistency(values: Array, factors: Factors) -> float:
    """Return 100 if letting the components' vectors mix would fit no better, or else less.

    With the factors fixed, let G be the least-squares core of a Tucker model of the observed
    entries. A CP model's core is the identity I, and this is ``100 (1 - |G - I|^2 / rank)``. If
    several cores fit equally, G is the nearest to I. A matrix's factors can absorb any core, so
    there it says nothing, and is NaN. It depends on which mode carries the weights: by convention,
    mode 0 does.
    """
    if is_matrix(values.shape):
        return np.nan
    seen = ~np.isnan(values)
    residuals = np.where(seen, values - model_tensor(factors), 0)
    # G - I is the core that fits the residuals. With each factor as U S V', solve for it in the
    # bases U, where only the gaps keep the normal matrix from being the identity.
    bases = []
    spreads = []
    for factor in factors:
        basis, spread, _ = np.linalg.svd(factor, full_matrices=False)
        spanned = spread > _LEAST_SPREAD * spread[0]
        bases.append(basis[:, spanned])
        spreads.append(spread[spanned])
    right = _times(residuals, bases)

    def normal(core: Array) -> Array:
        fitted = _times(core.reshape(right.shape), [basis.T for basis in bases])
        return _times(seen * fitted, bases).ravel()

    matrix = LinearOperator((right.size, right.size), normal, dtype=float)
    core, _ = cg(matrix, right.ravel(), rtol=1e-4, maxiter=50)
    # Undoing S gives G - I, up to the rotations V, which leave its norm alone.
    excess = core / reduce(np.multiply.outer, spreads).ravel()
    return float(100 * (1 - excess @ excess / factors[0].shape[1]))


def consistency_under_noise(values: Array, factors: Factors) -> float:
    """Return the core consistency to expect if the model were true, and its residuals were noise.

    The core is a least-squares fit, whose design is the Kronecker product of the factors. Its total
    variance is the noise's times the sum of that design's inverse squared singular values. So alike
    components, which make the design nearly singular, leave the core undetermined.
    """
    if is_matrix(values.shape):
        return np.nan
    seen = ~np.isnan(values)
    noise_variance = np.mean((values - model_tensor(factors))[seen] ** 2)
    # Gaps thin the design out evenly, as nearly as matters here.
    core_variance = noise_variance / seen.mean()
    for factor in factors:
        spread = np.linalg.svd(factor, compute_uv=False)
        core_variance *= np.sum(spread[spread > _LEAST_SPREAD * spread[0]] ** -2.0)
    return float(100 * (1 - core_variance / factors[0].shape[1]))


def congruence(first: Factors, second: Factors) -> float:
    """Return the mean cosine between two models' matched components, or 0 if their ranks differ."""
    if first[0].shape != second[0].shape:
        return 0.0
    pair = ([tl.tensor(factor) for factor in model] for model in (first, second))
    return min(float(congruence_coefficient(*pair)[0]), 1.0)


def cancellation(factors: Factors) -> float:
    """Return the lowest cosine between two components. Near -1 they cancel, and are degenerate."""
    units = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    return float(np.prod([unit.T @ unit for unit in units], axis=0).min())
