"""What solvers and selection may ask of the data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._stored import stored
from .._typing import Array, Factors, Tensor
from .folds import Entries, Fold, Window
from .loss import Loss


@dataclass(frozen=True)
class Block:
    """A quadratic that lies above the loss as one mode's factor moves.

    Moving the factor by `step` changes the loss by at most
    ``-<descent, step> + <step, multiply(step)> / 2``.

    Attributes
    ----------
    loss : float
        The loss before the move. Within a sweep, only the first block's is up to date.
    descent : ndarray of shape (length of the mode, rank)
        Minus the gradient.
    multiply : callable
        Multiplies each row of its argument by that row's normal matrix.
    gram : ndarray of shape (rank, rank)
        The elementwise product of the other modes' Gram matrices.
    mass : ndarray of shape (length of the mode,)
        Row i's normal matrix is close to ``mass[i] * gram``.
    exact : bool
        Whether it equals ``mass[i] * gram``.
    curvature : callable or None
        Each row's ``<step, multiply(step)>``, where that is quicker to find than the product.

    Examples
    --------
    >>> from sklearn_enr.testing import make_problem
    >>> problem, factors = make_problem()
    >>> problem.block(factors, mode=1).descent.shape
    (10, 4)
    """

    loss: float
    descent: Array
    multiply: Callable[[Array], Array]
    gram: Array
    mass: Array
    exact: bool = False
    curvature: Callable[[Array], Array] | None = None


class Quadratic(NamedTuple):
    """The parts of a `Block` that need the data, each computed only when called."""

    measure: Callable[[], tuple[float, Array, Array]]
    """The loss, the descent, and each row's total weight."""
    multiply: Callable[[Array], Array]
    curvature: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Summary:
    """Totals over the observed entries."""

    count: int
    low: float
    high: float
    slice_weights: list[Array]


@stored("units")
class Units(NamedTuple):
    """A centre and a scale for each slice of `mode`, or one for all if that is None."""

    mode: int | None
    centres: Array
    scales: Array

    @classmethod
    def plain(cls, scale: float = 1.0) -> "Units":
        return cls(None, np.zeros(1), np.full(1, scale))

    @property
    def variable_mode(self) -> int | None:
        """The mode whose slices are variables. Samples are not, even if each has its own units.

        Only what is learned for a variable carries over to new samples.
        """
        if self.mode == 0:
            return None
        return self.mode


def gram_matrices(factors: Factors) -> list[Array]:
    """List the factors' Gram matrices. Mode 0's is left empty, being unused until it has moved."""
    return [factors[0][:0], *(factor.T.dot(factor) for factor in factors[1:])]


def other_grams(grams: list[Array], mode: int) -> Array:
    """Multiply the Gram matrices of all the other modes, elementwise."""
    return reduce(np.multiply, grams[:mode] + grams[mode + 1 :])


class Observations(ABC):
    """The observed entries of a tensor. Instances never change."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @abstractmethod
    def summarize(self) -> Summary:
        """Count the entries, and find their range and each slice's total weight."""

    @abstractmethod
    def total_loss(self, factors: Factors, loss: Loss) -> float:
        """Sum the loss of the model's residuals over the entries."""

    @abstractmethod
    def quadratic(self, factors: Factors, mode: int, loss: Loss) -> Quadratic:
        """Set up the reweighted least-squares problem for one mode."""

    @abstractmethod
    def converted(self, units: Units, dtype: np.dtype, limit: float) -> "Observations":
        """Return the values in `units`, clipped to within `limit` of zero."""

    @abstractmethod
    def residual(self, factors: Factors, loss: Loss) -> "Observations":
        """Return the same entries, valued at the influence of their residuals."""

    @abstractmethod
    def sample(self, fold: Fold) -> Entries:
        """Copy the entries in the fold to the host."""

    @abstractmethod
    def without(self, fold: Fold) -> "Observations":
        """Return the entries that are not in the fold."""

    @abstractmethod
    def beyond(self, mode: int, bounds: Array, side: int) -> Array:
        """Mark the slices with a value past their bound: above it for `side` 1, below for -1."""

    def some(self, count: float, seed: int = 0) -> Entries:
        """Draw about `count` entries at random. Callers share them, so none may change them."""
        fold = Fold(seed, min(1, count / self.count))
        if count > tuning.SAMPLE_SIZE:
            return self.sample(fold)
        if fold not in self._samples:
            self._samples[fold] = self.sample(fold)
        return self._samples[fold]

    @cached_property
    def _samples(self) -> dict[Fold, Entries]:
        return {}

    def inside(self, box: tuple[slice, ...]) -> Entries:
        """Return the entries in a box, with indices that count from its corner."""
        entries = self.sample(Window(box=box))
        return entries._replace(indices=entries.indices - [side.start for side in box])

    def mask(self, box: tuple[slice, ...]) -> Array:
        """Mark each cell of the box that holds an entry."""
        seen = np.zeros([side.stop - side.start for side in box], bool)
        seen[tuple(self.inside(box).indices.T)] = True
        return seen

    def leading_vectors(self, count: int, seed: int) -> Factors | None:
        """Return starting bases for modes 1 onwards, or None where random vectors do as well."""
        return None

    @cached_property
    def fills_in(self) -> bool:
        """Whether a sweep fills the gaps with the model, so is cheap but takes a short step."""
        return False

    @cached_property
    def summary(self) -> Summary:
        return self.summarize()

    @property
    def count(self) -> int:
        return self.summary.count

    @cached_property
    def size(self) -> float:
        return float(np.prod(self.shape, dtype=float))

    @cached_property
    def extent(self) -> list[int]:
        """The shape without the slices in which nothing is observed."""
        return [int(np.count_nonzero(weights)) for weights in self.summary.slice_weights]

    @cached_property
    def observed_share(self) -> float:
        """The share observed, within the extent. Repeated entries can take it above 1."""
        return self.count / float(np.prod(self.extent, dtype=float))

    @cached_property
    def density(self) -> float:
        """The share observed times the mean weight: the loss's curvature in a component's size."""
        return self.observed_share * float(self.summary.slice_weights[0].sum()) / self.count

    def block(self, factors: Factors, mode: int, loss: Loss, gram: Array | None = None) -> Block:
        """Return the quadratic above the loss in one mode. A known `gram` saves its product."""
        if gram is None:
            gram = other_grams([factor.T @ factor for factor in factors], mode)
        measure, multiply, curvature = self.quadratic(list(factors), mode, loss)
        value, descent, weights = measure()
        mass = weights / self._slice_size(mode)
        return Block(value, descent, multiply, gram, mass, curvature=curvature)

    def _slice_size(self, mode: int) -> float:
        # Fitted factors vanish in empty slices, so those do not count. Mode 0 counts them all, so
        # that a new sample's mass does not depend on the samples beside it.
        lengths = self.extent if mode else self.shape
        return math.prod(lengths) / lengths[mode]

    def sweep(self, factors: Factors, loss: Loss) -> Iterator[Block]:
        """Yield each mode's block in turn. The caller replaces `factors[mode]` before the next."""
        grams = gram_matrices(factors)
        for mode in range(len(factors)):
            if mode:
                grams[mode - 1] = factors[mode - 1].T.dot(factors[mode - 1])
            yield self.block(factors, mode, loss, other_grams(grams, mode))


def convert(values: Tensor, centres: Any, scales: Any, limit: float, xp: Any) -> Tensor:
    """Do `Observations.converted` on double-precision values."""
    with np.errstate(over="ignore"):
        result = values - centres
        result /= scales
    if limit == np.inf:
        return result
    return xp.clip(result, -limit, limit)
