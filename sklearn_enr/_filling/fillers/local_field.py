"""A Gaussian field as a filler: what the neighbours of a gap say about it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ... import _tuning as tuning
from ..._backend import backend_of, count_observed, find_gaps
from ..._observations import model_tensor
from ..._stored import stored
from ..._typing import Array, Factors, Tensor
from .base import Filler, FillerInput, Hints, Proposal
from .field import ROUNDS, Field, has_basis
from .field.basis import modes_with_basis

FIELD = "field"


def count_patterns(shape: Sequence[int], ordered: Sequence[bool], n_observed: int) -> int:
    """Count the patterns that carry what series share, if the field cannot learn a covariance."""
    if not any(ordered):
        return 0
    if not ordered[0]:
        # The field takes each sample alone. Each pattern needs several samples behind it.
        return min(tuning.SHARED_PATTERNS, shape[0] // tuning.SAMPLES_PER_PATTERN)
    # The samples are steps, and a pattern is a combination of many series.
    with_basis = modes_with_basis(shape, ordered, n_observed)
    n_series = math.prod(n for mode, n in enumerate(shape) if mode not in with_basis)
    return n_series // tuning.SERIES_PER_PATTERN


def shared_part(
    factors: Factors, low_rank: Tensor, values: Tensor, count: int, are_steps: bool
) -> Tensor:
    """Project each sample on the `count` patterns that the samples share the most.

    The patterns are those of the CP model with these `factors`, which is `low_rank` at the samples
    `values`. Unlike the whole model, the result is not fitted to any one series, so it leaves
    residuals from which a field can learn.
    """
    scores, *others = factors
    # With this Gram matrix G, the inner product of two samples with scores s and t is s G t'.
    gram = np.prod([factor.T @ factor for factor in others], axis=0)
    sizes = np.sqrt(np.einsum("ir,ir->i", scores @ gram, scores).clip(0))
    # Every sample counts alike, or a large one would be its own pattern.
    directions = scores[sizes > 0] / sizes[sizes > 0, None]

    # The principal components of the samples, found among matrices of the size of the rank.
    triangle = np.asarray(np.linalg.qr(directions, "r"))
    variances, vectors = np.linalg.eigh(triangle @ gram @ triangle.T)
    kept = np.flatnonzero(variances > 1e-9 * variances.max(initial=0))[::-1][:count]
    pattern_scores = (vectors[:, kept] / np.sqrt(variances[kept])).T @ triangle
    backend = backend_of(low_rank)
    patterns = model_tensor([backend.send(factor) for factor in (pattern_scores, *others)])
    patterns = patterns.reshape(len(kept), math.prod(low_rank.shape[1:]))
    patterns = backend.cast_like(patterns, low_rank)

    samples = low_rank
    if are_steps:
        # So many series pin down each step's patterns, which the model has smoothed over time.
        samples = backend.xp.where(find_gaps(values), low_rank, backend.cast_like(values, low_rank))
    rows = samples.reshape(len(samples), -1)
    return (rows @ patterns.T @ patterns).reshape(low_rank.shape)


def observed_mean(values: Tensor) -> float:
    backend = backend_of(values)
    total = backend.total(backend.xp.where(find_gaps(values), 0.0, values))
    return float(total) / count_observed(values)


@stored("field filler")
@dataclass(frozen=True)
class LocalField(Filler):
    """The field varies about the `offset` plus so many of the CP model's shared `patterns`."""

    patterns: int
    offset: float = 0.0
    field: Field | None = None

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        model = data.model
        if not has_basis(data.tensor, model.ordered):
            return []
        if data.is_a_table:
            # The field would be one Gaussian, which has a filler of its own.
            return []
        n_observed = count_observed(data.tensor)
        return [Proposal(FIELD, [cls(count_patterns(model.shape, model.ordered, n_observed))])]

    def _shared(self, data: FillerInput) -> Tensor | float:
        model = data.model
        if not (self.patterns and model.fitted_columns.any()):
            return 0.0
        factors = model.fitted_factors
        variables = model.units.variable_mode
        if variables is not None:
            factors[variables] = factors[variables] / model.units.scales[:, None]
        return shared_part(factors, data.low_rank(), data.tensor, self.patterns, model.ordered[0])

    def learn(
        self, data: FillerInput, rng: np.random.Generator, rounds: int
    ) -> "LocalField | None":
        if not has_basis(data.tensor, data.model.ordered):
            return None
        residuals = data.tensor - self._shared(data)
        offset = observed_mean(residuals) if self.field is None else self.offset
        residuals -= offset
        field = Field.learn(residuals, data.model.ordered, rng, rounds, self.field)
        return replace(self, offset=offset, field=field)

    def fill(self, data: FillerInput, rough: bool = False) -> Tensor:
        assert self.field is not None
        background = self.offset + self._shared(data)
        return background + self.field.fill(data.tensor - background, data.in_order, rough=rough)

    def draw(self, data: FillerInput, spreads: Array, rng: np.random.Generator) -> Iterator[Array]:
        assert self.field is not None
        gaps = np.isnan(data.values)
        while True:
            yield self.field.error(gaps, data.in_order, rng)

    def describe(self) -> str:
        return "a Gaussian field"

    def adapt(self, mode: int, data: FillerInput | None) -> Filler | None:
        assert self.field is not None
        # Only a learned covariance belongs to particular slices. Those modes come first.
        if mode not in self.field.modes[: len(self.field.eigenvectors)]:
            return self
        if data is None:
            return None
        return LocalField(self.patterns).learn(data, np.random.default_rng(0), ROUNDS)
