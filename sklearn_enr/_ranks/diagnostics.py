"""What a CP model's factors say about whether its components are real."""

from functools import reduce

import numpy as np
import tensorly as tl
from scipy.sparse.linalg import LinearOperator, cg
from tensorly.metrics import congruence_coefficient

from .._observations import model_tensor
from .._typing import Array, Factors


def is_matrix(shape: tuple[int, ...]) -> bool:
    """An axis of length 1 adds nothing to a model."""
    return sum(length > 1 for length in shape) < 3


def _times(tensor: Array, matrices: list[Array]) -> Array:
    """Contract each axis with its matrix's rows. Each goes last in turn, so their order returns."""
    return reduce(lambda product, matrix: np.tensordot(product, matrix, (0, 0)), matrices, tensor)


def core_consistency(values: Array, factors: Factors) -> float:
    """100 if letting the components' vectors mix would fit no better, and less as it would.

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
        spanned = spread > 1e-6 * spread[0]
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


def congruence(first: Factors, second: Factors) -> float:
    """The mean cosine between matched components of two models, or 0 if their ranks differ."""
    if first[0].shape != second[0].shape:
        return 0.0
    pair = ([tl.tensor(factor) for factor in model] for model in (first, second))
    return min(float(congruence_coefficient(*pair)[0]), 1.0)


def cancellation(factors: Factors) -> float:
    """The lowest cosine between two components. Near -1 they mostly cancel: they are degenerate."""
    units = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    return float(np.prod([unit.T @ unit for unit in units], axis=0).min())
