"""A list of entries on any backend, by gather and scatter.

This is also the readable reference for the compiled kernels in `entries.py`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from .._backend import Backend
from .._threads import chunks
from .._typing import Array, Factors, Tensor
from . import spectral
from .base import Observations, Quadratic, Summary, Units, convert
from .folds import Entries, Fold
from .loss import Loss

_CHUNK_CELLS = 2**22


class Gathered(Observations):
    """Entries as one index column a mode, their values, and optionally their weights."""

    def __init__(
        self,
        backend: Backend,
        shape: Sequence[int],
        columns: Sequence[Tensor],
        values: Tensor,
        weights: Tensor | None = None,
    ) -> None:
        self.backend = backend
        self.shape = tuple(shape)
        self.dtype = backend.dtype(values)
        self.columns = list(columns)
        self.values = values
        self.weights = None if weights is None else backend.cast_like(weights, values)

    def _parts(self, least: int = 0) -> Sequence[slice]:
        """Cut the entries into runs, whose scratch arrays stay in cache on the host."""
        size = 2**16 if self.backend.compiled else _CHUNK_CELLS
        return chunks(len(self.values), max(size, least))

    def summarize(self) -> Summary:
        backend = self.backend
        count = len(self.values)
        if not count:
            return Summary(0, np.inf, -np.inf, [np.zeros(length) for length in self.shape])
        totals = [np.zeros(length) for length in self.shape]
        for part in self._parts(least=max(self.shape)):
            weights = None if self.weights is None else self.weights[part]
            for total, column in zip(totals, self.columns, strict=True):
                total += backend.fetch(backend.bincount(column[part], weights, len(total)))
        return Summary(count, float(self.values.min()), float(self.values.max()), totals)

    def _designs(self, factors: Sequence[Tensor], mode: int) -> Iterator[tuple[slice, Tensor]]:
        """Yield each chunk of entries, with the product of their rows in every other mode."""
        others = [j for j in range(len(factors)) if j != mode]
        for part in chunks(len(self.values), _CHUNK_CELLS // max(factors[0].shape[1], 1)):
            design = factors[others[0]][self.columns[others[0]][part]]
            for j in others[1:]:
                design = design * factors[j][self.columns[j][part]]
            yield part, design

    def _residuals(self, factors: Factors) -> Tensor:
        sent = [self.backend.send(factor) for factor in factors]
        model = self.backend.xp.zeros_like(self.values)
        for part, design in self._designs(sent, 0):
            model[part] = (design * sent[0][self.columns[0][part]]).sum(1)
        # In single precision a huge outlier would swallow the model's value.
        return self.backend.cast(self.values, np.float64) - model

    def _weighted_total(self, losses: Tensor) -> float:
        return float(self.backend.total(losses if self.weights is None else losses * self.weights))

    def total_loss(self, factors: Factors, loss: Loss) -> float:
        return self._weighted_total(loss.evaluate(self._residuals(factors), self.backend.xp)[0])

    def quadratic(self, factors: Factors, mode: int, loss: Loss) -> Quadratic:
        backend = self.backend
        index = self.columns[mode]
        length = self.shape[mode]
        sent = [backend.send(factor) for factor in factors]
        residuals = self._residuals(factors)
        losses, weights = loss.reweigh(residuals, backend.xp)
        if self.weights is not None:
            weights = weights * self.weights
        pulls = backend.cast(weights * residuals, self.dtype)
        weights = backend.cast(weights, self.dtype)

        # For an entry's design z, weight w and residual r, a row's descent is the sum of w r z. Its
        # normal matrix is the sum of w z z', so its product with a step is that of w <z, step> z.
        def project(step: Tensor | None) -> Array:
            total = backend.xp.zeros_like(sent[mode])
            for part, design in self._designs(sent, mode):
                if step is None:
                    pull = pulls[part]
                else:
                    pull = weights[part] * (design * step[index[part]]).sum(1)
                total += backend.scatter(index[part], pull[:, None] * design, length)
            return backend.fetch(total)

        def measure() -> tuple[float, Array, Array]:
            totals = backend.fetch(backend.scatter(index, weights, length))
            return self._weighted_total(losses), project(None), totals

        return Quadratic(measure, lambda step: project(backend.send(step)))

    def _revalued(self, values: Tensor) -> Self:
        return type(self)(self.backend, self.shape, self.columns, values, self.weights)

    def converted(self, units: Units, dtype: np.dtype, limit: float) -> Self:
        backend = self.backend
        values = backend.empty((len(self.values),), dtype)
        all_centres = backend.send(units.centres)
        all_scales = backend.send(units.scales)
        for part in self._parts():
            slices = slice(None) if units.mode is None else self.columns[units.mode][part]
            centres = all_centres[slices]
            scales = all_scales[slices]
            given = backend.cast(self.values[part], np.float64)
            values[part] = convert(given, centres, scales, limit, backend.xp)
        return self._revalued(values)

    def residual(self, factors: Factors, loss: Loss) -> Self:
        influence = loss.evaluate(self._residuals(factors), self.backend.xp)[1]
        return self._revalued(self.backend.cast(influence, self.dtype))

    def _members(self, fold: Fold) -> Tensor:
        tables = fold.tables(self.shape, self.backend)
        members = self.values != self.values  # This is all False, on the values' own device.
        for part in self._parts():
            pairs = zip(tables, self.columns, strict=True)
            members[part] = fold.holds(sum(table[column[part]] for table, column in pairs))
        return members

    def _take(self, mask: Tensor) -> Self:
        which = self.backend.xp.where(mask)[0]  # A mask would be scanned again for each column.
        columns = [column[which] for column in self.columns]
        weights = None if self.weights is None else self.weights[which]
        return type(self)(self.backend, self.shape, columns, self.values[which], weights)

    def within(self, fold: Fold) -> Self:
        return self if fold.share >= 1 else self._take(self._members(fold))

    def without(self, fold: Fold) -> Self:
        return self._take(~self._members(fold))

    def sample(self, fold: Fold) -> Entries:
        part = self.within(fold)
        fetch = self.backend.fetch
        indices = np.stack([fetch(column) for column in part.columns], axis=1).astype(np.int64)
        weights = np.ones(len(indices)) if part.weights is None else fetch(part.weights)
        return Entries(indices, fetch(part.values).astype(float), weights.astype(float))

    def beyond(self, mode: int, bounds: Array, side: int) -> Array:
        edges = self.backend.send(bounds)
        found = np.zeros(len(bounds), bool)
        for part in self._parts():
            slices = self.columns[mode][part]
            is_beyond = side * self.values[part] > side * edges[slices]
            found[self.backend.fetch(slices[is_beyond])] = True
        return found

    def leading_vectors(self, count: int, seed: int) -> Factors | None:
        part = self.within(spectral.spectral_fold(self.extent, len(self.values), seed))
        rng = np.random.default_rng(seed)
        return [
            spectral.leading_vectors(part._hollow_gram(mode), length, count, self.dtype, rng)
            for mode, length in enumerate(self.shape[1:], start=1)
        ]

    def _hollow_gram(self, mode: int) -> Callable[[Array], Array]:
        """Return multiplication by an unfolding's Gram matrix, less each entry's own square."""
        backend = self.backend
        xp = backend.xp
        length = self.shape[mode]
        values = self.values if self.weights is None else self.values * self.weights
        # Beyond 2^63 fibres the codes wrap around, which merges a negligible few of them.
        codes = backend.cast(self.columns[0], np.int64)
        for other in range(1, len(self.shape)):
            if other != mode:
                codes = codes * self.shape[other] + self.columns[other]
        _, fibres, sizes = xp.unique(codes, return_inverse=True, return_counts=True)
        # An entry that is alone in its fibre adds nothing. The other fibres are numbered afresh.
        shared = sizes > 1
        paired = shared[fibres]
        n_fibres = int(shared.sum())
        fibres = (xp.cumsum(shared, 0) - 1)[fibres[paired]]
        rows = self.columns[mode][paired]
        values = values[paired][:, None]

        def multiply(vectors: Array) -> Array:
            own = values * backend.send(vectors)[rows]
            others = backend.scatter(fibres, own, n_fibres)[fibres] - own
            return backend.fetch(backend.scatter(rows, values * others, length))

        return multiply
