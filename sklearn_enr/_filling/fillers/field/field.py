"""A stationary Gaussian field: what the neighbours of a gap say about it.

Related work adds such a local process to a factorization (Lei and Sun, 2024).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._backend import NUMPY, backend_of, count_observed, move
from ...._stored import stored
from ...._typing import Array, Tensor
from .basis import Basis, from_samples, modes_with_basis, multiply, padded, to_samples
from .conditional import drop_spikes, first_guess, solve
from .learning import fit_complete, learn_field
from .spectrum import Spectrum, table_edges

# Further rounds change the errors on real data by about a hundredth.
ROUNDS = 5
# So few cells would not keep a device busy.
_MOST_CELLS_FOR_THE_HOST = 2**20
# A fill stops when a step gains less than this share of the energy, or after so many steps.
_TOLERANCE = 3e-4
MOST_STEPS = 100
# This is enough for a fill that is only compared with others.
_ROUGH_TOLERANCE = 4e-3
# So many steps are enough to show which errors move together.
_ROUGH_STEPS = 10
# The energy is mostly that of the observations, so the tolerance falls with the share of gaps
# below this one.
_USUAL_GAPS = 0.2


def has_basis(values: Tensor, ordered: Sequence[bool]) -> bool:
    """Whether a field has anything to go on: observations, and a mode to correlate them along."""
    n_observed = count_observed(values)
    return n_observed > 0 and bool(modes_with_basis(values.shape, ordered, n_observed))


def _where_to_solve(values: Tensor, n_ordered: int) -> Tensor:
    """Bring series to the host, unless they are large.

    Only there can a chain precondition them, without which long gaps are solved less exactly.
    """
    if n_ordered == 1 and math.prod(values.shape) <= _MOST_CELLS_FOR_THE_HOST:
        return move(values, NUMPY)
    return values


@stored("field")
@dataclass(frozen=True, eq=False)
class Field:
    """A zero-mean Gaussian field, for values that are centred and standardized.

    It is kept on the host. `learn` and `fill` run on the backend of the values that they are given.
    """

    modes: list[int]
    """The modes with a basis: first those with eigenvectors, then those with cosines."""
    eigenvectors: list[Array]
    table: Array
    table_edges: list[Array]
    profiles: list[Array]
    profile_edges: list[Array]
    marginal: "Field | None" = None
    """The field of one slice of mode 0 alone, if that mode is ordered."""
    usual_gaps: float = 0.0
    tolerance: float = 1e-4
    use_chain: bool = False
    """A stored field keeps its fills by these last two fields, whose defaults are format 3's."""

    @classmethod
    def learn(
        cls,
        values: Tensor,
        ordered: Sequence[bool],
        rng: np.random.Generator,
        rounds: int = ROUNDS,
        start: "Field | None" = None,
    ) -> "Field":
        """Learn from `values`, which has NaN in its gaps, given which modes are `ordered`.

        One round gives a rough field, from which a later call can go on as its `start`.
        """
        if not has_basis(values, ordered):
            raise ValueError(
                "A Gaussian field needs observed entries, and a mode that is ordered or short "
                "enough to learn its covariance. Ask has_basis first."
            )
        if rounds < 1:
            raise ValueError(f"rounds must be at least 1, not {rounds}.")
        n_observed = count_observed(values)
        if start is None:
            modes = modes_with_basis(values.shape, ordered, n_observed)
            n_unordered = sum(not ordered[mode] for mode in modes)
            state = None
        else:
            start._check_shape(values.shape)
            modes = start.modes
            n_unordered = len(start.eigenvectors)
            state = start.eigenvectors, start._spectrum
        values = _where_to_solve(values, len(modes) - n_unordered)
        # The samples get no name, so that they can be freed.
        eigenvectors, spectrum, draw = learn_field(
            to_samples(values, modes),
            n_unordered,
            rng,
            rounds,
            state,
            0 in modes and len(modes) > 1,
        )
        marginal = None
        if draw is not None:
            # Averaging the spectrum over mode 0 would not do: slow variation dominates a slice
            # alone, and has other eigenvectors than the quick variation that decides these.
            slices = to_samples(draw, [axis for axis, mode in enumerate(modes, 1) if mode])
            edges = table_edges(slices.shape[1:], n_observed)
            vectors, rest = fit_complete(slices, n_unordered, edges)
            marginal = cls([mode for mode in modes if mode], vectors, *rest)
        return cls(modes, eigenvectors, *spectrum, marginal, _USUAL_GAPS, _TOLERANCE, True)

    @property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self.table, self.table_edges, self.profiles, self.profile_edges)

    def _check_shape(self, shape: Sequence[int]) -> None:
        for mode, vectors in zip(self.modes, self.eigenvectors, strict=False):
            if shape[mode] != len(vectors):
                raise ValueError(
                    f"Mode {mode} has length {shape[mode]}, but the field was learned on "
                    f"length {len(vectors)}. Give it the same variables."
                )

    def leave_one_out(self, values: Array, max_steps: int = MOST_STEPS) -> Array:
        """Fill the gaps, and give each observation its mean given the others and those fills.

        With precision P, that is x - (P x) / diag(P). Along cosines the diagonal is about constant.
        """
        filled = self.fill(values, max_steps=max_steps)
        n_unordered = len(self.eigenvectors)
        samples = first_guess(padded(to_samples(filled, self.modes), n_unordered), n_unordered)
        basis = Basis.of(self.eigenvectors, samples.shape[1:])
        precisions = 1 / self._spectrum.variances(samples.shape[1:])[None]
        diagonal = precisions.mean(tuple(range(n_unordered + 1, samples.ndim)), keepdims=True)
        for axis, vectors in enumerate(self.eigenvectors, 1):
            diagonal = multiply(vectors.T**2, diagonal, axis)
        errors = basis.filter(samples, precisions) / diagonal
        return filled - from_samples(errors, self.modes, values.shape) * ~np.isnan(values)

    def error(self, gaps: Array, ordered_samples: bool, rng: np.random.Generator) -> Array:
        """Simulate the error of a rough fill of these `gaps`, in data drawn from the field."""
        if 0 in self.modes and (len(gaps) == 1 or not ordered_samples):
            if self.marginal is None:
                return rng.standard_normal(gaps.shape)
            return self.marginal.error(gaps, True, rng)
        shape = padded(to_samples(gaps, self.modes), len(self.eigenvectors)).shape
        spreads = np.sqrt(self._spectrum.variances(shape[1:]))
        coefficients = rng.standard_normal(shape, np.float32) * spreads
        samples = Basis.of(self.eigenvectors, shape[1:]).inverse(coefficients)
        drawn = from_samples(samples, self.modes, gaps.shape)
        return drawn - self.fill(np.where(gaps, np.nan, drawn), max_steps=_ROUGH_STEPS)

    def fill(
        self,
        values: Tensor,
        ordered_samples: bool = True,
        max_steps: int = MOST_STEPS,
        rough: bool = False,
    ) -> Tensor:
        """Return a copy of `values` with each NaN replaced by its conditional mean.

        Mode 0 and the ordered modes may have any length. If mode 0 is unordered, or
        `ordered_samples` is false, each slice of it is filled independently of the others.
        Lone spikes stay in the result, but inform no gap. A small `max_steps` gives a rough fill,
        which is poorest in long gaps.
        """
        self._check_shape(values.shape)
        owner = backend_of(values)
        values = _where_to_solve(values, len(self.modes) - len(self.eigenvectors))
        return move(self._fill(values, ordered_samples, max_steps, rough), owner)

    def _fill(self, values: Tensor, ordered_samples: bool, max_steps: int, rough: bool) -> Tensor:
        backend = backend_of(values)
        xp = backend.xp
        missing = xp.isnan(values)
        if 0 in self.modes and (len(values) == 1 or not ordered_samples):
            if self.marginal is None:
                return xp.where(missing, 0.0, values)
            return self.marginal.fill(values, max_steps=max_steps, rough=rough)
        if not missing.any():
            return backend.copy(values, backend.dtype(values))
        n_unordered = len(self.eigenvectors)
        samples = padded(to_samples(values, self.modes), n_unordered)
        drop_spikes(samples, n_unordered)
        gaps = xp.isnan(samples)
        shape = samples.shape[1:]
        samples = first_guess(samples, n_unordered)
        basis = Basis.of(self.eigenvectors, shape, backend)
        variances = self._spectrum.variances(shape, backend)
        shares = backend.fetch(gaps.reshape(len(gaps), -1).sum(1)) / math.prod(shape)
        tolerance = _ROUGH_TOLERANCE if rough else self.tolerance
        tolerances = tolerance * (shares / np.maximum(shares, self.usual_gaps or 1e-100)) ** 2
        solve([samples], gaps, basis, variances, max_steps, tolerances, self.use_chain)
        return xp.where(missing, from_samples(samples, self.modes, values.shape), values)
