"""A whole array with NaN in its gaps, on any backend, by matrix products.

The tensor is read as a matrix whose rows run over the leading modes. Its product with one side's
Khatri-Rao product serves every mode on the other side.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from functools import partial as bind
from typing import Any, TypeVar

import numpy as np

from .._backend import Backend
from .._threads import chunks, run_all, threads_for
from .._typing import Array, Factors, Tensor
from . import kernels
from .base import (
    Block,
    Observations,
    Quadratic,
    Summary,
    Units,
    convert,
    gram_matrices,
    other_grams,
)
from .cp import khatri_rao, squarest_cut
from .few_gaps import MOST_GAPS, FewGaps, loss_from_products
from .folds import Entries, Fold
from .loss import Loss

T = TypeVar("T")
Change = Callable[[slice, Tensor], Tensor]
"""A function of a band and the model there, which it may overwrite."""
Projection = Callable[[Array, Change], Tensor]

# Gaps are filled in if this share is observed, and half of it in every slice that has entries.
FILL_IN_SHARE = 0.7


def fills_in_quickly(summary: Summary, shape: Sequence[int]) -> bool:
    """Say whether so little is missing that filling gaps with the model barely slows a sweep."""
    least = FILL_IN_SHARE * math.prod(shape)
    if summary.count < least:
        return False
    return all(
        counts[counts > 0].min() >= least / 2 / len(counts) for counts in summary.slice_weights
    )


def _khatri_rao(side: Sequence[Tensor], backend: Backend) -> Tensor:
    if backend.compiled:
        return reduce(kernels.khatri_rao, map(np.ascontiguousarray, side))
    return khatri_rao(side)


def _contract(partial: Tensor, side: Sequence[Tensor], position: int, backend: Backend) -> Tensor:
    """Sum a (rows of a side, rank) product over all of that side's modes but one."""
    for modes, leading in ((side[position + 1 :], False), (side[:position], True)):
        if not modes:
            continue
        rest = _khatri_rao(modes, backend)
        length, rank = rest.shape
        if backend.compiled:
            partial = kernels.contract(partial, rest, leading)
        elif leading:
            partial = backend.xp.einsum("ijr,ir->jr", partial.reshape(length, -1, rank), rest)
        else:
            partial = backend.xp.einsum("ijr,jr->ir", partial.reshape(-1, length, rank), rest)
    return partial


def _multiply_seen(gram: Array, seen: Array, step: Array) -> Array:
    product = step @ gram
    product[~seen] = 0
    return product


class Dense(Observations):
    """A floating-point tensor in which NaN marks the gaps."""

    def __init__(self, backend: Backend, values: Tensor) -> None:
        self.backend = backend
        self.shape = tuple(values.shape)
        self.dtype = backend.dtype(values)
        self.tensor = values
        # The modes before the cut are side 0, the matrix's rows. The others are side 1.
        self.cut = squarest_cut(self.shape)
        self.matrix = values.reshape(math.prod(self.shape[: self.cut]), -1)
        n_rows, n_columns = self.matrix.shape
        # On the host a band of rows should stay in cache between its products.
        cells = 2**17 if backend.compiled else 2**24
        n_bands = -(-n_rows // max(cells // n_columns, 32))
        if backend.compiled and n_rows * n_columns > 2**16:
            # Two threads can then take equal shares.
            n_bands += n_bands % 2
        self.bands = chunks(n_rows, -(-n_rows // n_bands))

    def _each_band(self, task: Callable[[slice], T], rank: int = 0) -> list[T]:
        n_threads = threads_for(self.size * (1 + rank / 20), self.backend)
        return run_all(task, self.bands, n_threads)

    def _mapped(self, task: Callable[[slice], Tensor], dtype: np.dtype, rank: int = 0) -> "Dense":
        """Return a tensor of the same shape, in which `task` gives each band's values."""
        out = self.backend.empty(self.matrix.shape, dtype)

        def fill(band: slice) -> None:
            out[band] = task(band)

        self._each_band(fill, rank)
        mapped = Dense(self.backend, out.reshape(self.shape))
        # Holding out entries should not send a tensor down the far slower path.
        mapped.fills_in = self.fills_in
        return mapped

    def _products(self, factors: Sequence[Array]) -> tuple[Tensor, Tensor]:
        """Return each side's Khatri-Rao product. The model's matrix is ``left @ right.T``."""
        backend = self.backend
        sent = [backend.send(factor) for factor in factors]
        return _khatri_rao(sent[: self.cut], backend), _khatri_rao(sent[self.cut :], backend)

    def _slice_totals(self, matrix: Tensor, mode: int) -> Tensor:
        others = tuple(j for j in range(len(self.shape)) if j != mode)
        return self.backend.cast(matrix.reshape(self.shape).sum(others), float)

    def summarize(self) -> Summary:
        xp = self.backend.xp
        seen = ~xp.isnan(self.matrix)
        counts = [self._slice_totals(seen, mode) for mode in range(len(self.shape))]

        def extremes(band: slice) -> Tensor:
            if self.backend.compiled:
                values = self.matrix[band]
                low = np.fmin.reduce(values, None, initial=math.inf)
                return np.stack([low, np.fmax.reduce(values, None, initial=-math.inf)])
            low = xp.where(seen[band], self.matrix[band], math.inf).min()
            high = xp.where(seen[band], self.matrix[band], -math.inf).max()
            return xp.stack([low, high])

        ranges, *counts = self.backend.fetch_all([xp.stack(self._each_band(extremes)), *counts])
        low = float(ranges[:, 0].min())
        high = float(ranges[:, 1].max())
        return Summary(int(counts[0].sum()), low, high, counts)

    @cached_property
    def _seen(self) -> Tensor:
        """The mask of the entries, which a device keeps since it has no fused kernels."""
        return ~self.backend.xp.isnan(self.matrix)

    def _mask_residual(self, band: slice, model: Tensor) -> Tensor:
        """Replace `model` by its residuals, with zero in the gaps, and sum their squares."""
        if self.backend.compiled:
            return kernels.mask_residual(self.matrix[band], model)
        model[...] = self.backend.xp.where(self._seen[band], self.matrix[band] - model, 0.0)
        return self.backend.total(model * model)

    def _mask_model(self, band: slice, model: Tensor) -> Tensor:
        """Put zero in the gaps of `model`, and return it."""
        if self.backend.compiled:
            kernels.mask_model(self.matrix[band], model)
        else:
            model *= self._seen[band]
        return model

    def _band_residual(self, band: slice, model: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residuals in double precision, with zero in the gaps, and the gaps' mask."""
        gaps = self.backend.xp.isnan(self.matrix[band])
        residual = self.backend.cast(self.matrix[band], np.float64) - model
        return self.backend.xp.where(gaps, 0.0, residual), gaps

    def _pull(self, band: slice, model: Tensor, loss: Loss) -> Tensor:
        """Move `model` in place by the influence of its residuals, and return their loss."""
        if self.backend.compiled:
            return loss.pull_model(self.matrix[band], model)
        if not loss.robust:
            pulled = self.backend.xp.where(self._seen[band], self.matrix[band], model)
            residual = pulled - model
            model[...] = pulled
            return self.backend.total(residual * residual) / 2
        losses, influence = loss.evaluate(self._band_residual(band, model)[0], self.backend.xp)
        model += self.backend.cast_like(influence, model)
        return self.backend.total(losses)

    def _weigh(self, band: slice, model: Tensor, loss: Loss) -> Tensor:
        """Replace `model` by the weights that majorize its loss, and return that loss."""
        if self.backend.compiled:
            return loss.weigh_model(self.matrix[band], np.empty(0, self.dtype), model)
        residual, gaps = self._band_residual(band, model)
        losses, weights = loss.reweigh(residual, self.backend.xp)
        model[...] = self.backend.xp.where(gaps, 0.0, weights)
        return self.backend.total(losses)

    def total_loss(self, factors: Factors, loss: Loss) -> float:
        left, right = self._products(factors)
        losses = self._each_band(lambda b: self._pull(b, left[b] @ right.T, loss), left.shape[1])
        return float(sum(losses))

    def _passes(self, factors: Factors, mode: int) -> tuple[Projection, Callable[[Array], Array]]:
        """Return two passes over the model that has given rows in `mode`.

        One multiplies what a `Change` makes of the model by the other modes' factors (the MTTKRP).
        The other, which needs the kernels, sums the model's squares at each row's entries. It takes
        one matrix product instead of two.
        """
        backend = self.backend
        rank = factors[0].shape[1]
        # The mode's own rows are sent with each pass.
        sent = [each if j == mode else backend.send(each) for j, each in enumerate(factors)]
        sides = sent[: self.cut], sent[self.cut :]
        side = int(mode >= self.cut)
        own = sides[side]
        position = mode - side * self.cut
        fixed = _khatri_rao(sides[1 - side], backend)

        def products(rows: Array) -> tuple[Tensor, Tensor]:
            moved = list(own)
            moved[position] = backend.send(rows)
            moving = _khatri_rao(moved, backend)
            return (fixed, moving) if side else (moving, fixed)

        def project(rows: Array, change: Change) -> Tensor:
            left, right = products(rows)

            def task(band: slice) -> Tensor:
                changed = change(band, left[band] @ right.T)
                return changed.T @ left[band] if side else changed @ right

            # Every band adds to each column's result, but gives the results of its own rows alone.
            parts = self._each_band(task, rank)
            if side or len(parts) == 1:
                partial = reduce(operator.add, parts)
            else:
                partial = backend.xp.concatenate(parts)
            return _contract(partial, own, position, backend)

        def squares(rows: Array) -> Array:
            left, right = products(rows)

            def task(band: slice) -> Array:
                return kernels.masked_squares(self.matrix[band], left[band] @ right.T)[side]

            parts = self._each_band(task, rank)
            totals = reduce(np.add, parts) if side else np.concatenate(parts)
            # The side's modes before and after this one are summed out.
            n_before = math.prod(map(len, own[:position]))
            return totals.reshape(n_before, len(rows), -1).sum((0, 2))

        return project, squares

    def quadratic(self, factors: Factors, mode: int, loss: Loss) -> Quadratic:
        if not loss.robust:
            return self._masked(factors, mode)
        backend = self.backend
        xp = backend.xp
        weights = backend.empty(self.matrix.shape, self.dtype)
        losses: dict[int, Tensor] = {}

        def weigh(band: slice, model: Tensor) -> Tensor:
            """Record the band's weights and loss, and return the loss's gradient in the model."""
            weights[band] = model
            losses[band.start] = self._weigh(band, weights[band], loss)
            model -= self.matrix[band]
            model *= weights[band]
            model[xp.isnan(model)] = 0
            return model

        def weighted(band: slice, model: Tensor) -> Tensor:
            model *= weights[band]
            return model

        project = self._passes(factors, mode)[0]
        gradient = project(factors[mode], weigh)
        # This is several times as quick as `sum` where the last mode is short.
        by_slice = weights.reshape(math.prod(self.shape[:mode]), self.shape[mode], -1)
        totals = backend.cast(xp.einsum("ijk->j", by_slice), float)
        gradient, totals, *by_band = backend.fetch_all([gradient, totals, *losses.values()])
        # The bands end in any order, and an exact sum does not depend on that.
        value = math.fsum(by_band)
        return Quadratic(
            lambda: (value, -gradient, totals),
            lambda step: backend.fetch(project(step, weighted)),
        )

    def _masked(self, factors: Factors, mode: int) -> Quadratic:
        """Return `quadratic` for the squared error, whose weights are just the mask."""
        project, curvature = self._passes(factors, mode)
        backend = self.backend
        squares: dict[int, Tensor] = {}

        def residual(band: slice, model: Tensor) -> Tensor:
            squares[band.start] = self._mask_residual(band, model)
            return model

        def measure() -> tuple[float, Array, Array]:
            descent = project(factors[mode], residual)
            descent, *by_band = backend.fetch_all([descent, *squares.values()])
            return math.fsum(by_band) / 2, descent, self.summary.slice_weights[mode]

        def multiply(step: Array) -> Array:
            return backend.fetch(project(step, self._mask_model))

        # The curvature costs its caller two passes over the factor, which must be the far smaller.
        repays = backend.compiled and 4 * factors[mode].size < self.size
        return Quadratic(measure, multiply, curvature if repays else None)

    @cached_property
    def fills_in(self) -> bool:
        return fills_in_quickly(self.summary, self.shape)

    @cached_property
    def _few_gaps(self) -> FewGaps | None:
        """The places of the gaps, if the tensor is large and has hardly a gap."""
        is_large = self.backend.compiled and len(self.bands) > 2
        if not is_large or self.count < (1 - MOST_GAPS) * self.size:
            return None
        return FewGaps.of(self.matrix, self.bands)

    def sweep(self, factors: Factors, loss: Loss) -> Iterator[Block]:
        """Fit every mode to one target: the model, moved by the influence of its residuals.

        Squared distance from the target majorizes the loss and has no gaps, so all the rows of a
        mode share one normal matrix, and a sweep is three matrix products whatever the order.
        Empty slices are left out of the target, which would hold their rows where they are.
        """
        if not self.fills_in:
            return super().sweep(factors, loss)
        seen = [weights > 0 for weights in self.summary.slice_weights]
        # A long mode in the middle makes either Khatri-Rao product huge. It goes to the front if
        # the rows that this saves them repay a copy of the tensor.
        order = list(range(len(factors)))
        longest = int(np.argmax(self.shape))
        saved = sum(self.matrix.shape) - self.shape[longest] - self.size / self.shape[longest]
        if not self.backend.compiled or saved * factors[0].shape[1] < self.size:
            return self._fill_in(factors, loss, order, seen)
        order.insert(0, order.pop(longest))
        turned = np.ascontiguousarray(self.tensor.transpose(order))
        return Dense(self.backend, turned)._fill_in(factors, loss, order, seen)

    def _fill_in(
        self, factors: Factors, loss: Loss, order: list[int], seen: list[Array]
    ) -> Iterator[Block]:
        """Do `sweep`, where this tensor's modes are those of `factors` in the given `order`."""
        backend = self.backend
        rank = factors[0].shape[1]

        def used(mode: int) -> Array:
            """Return the mode's present factor, with zero rows for its empty slices."""
            if seen[mode].all():
                return factors[mode]
            return factors[mode] * seen[mode][:, None]

        rows = [used(mode) for mode in range(len(factors))]
        sent = [backend.send(rows[j]) for j in order]
        left = _khatri_rao(sent[: self.cut], backend)
        right = _khatri_rao(sent[self.cut :], backend)
        # `partial` is the target's product with one side, and serves the modes of the other.
        serves = 0 if order.index(0) < self.cut else None
        partial = backend.empty(left.shape, self.dtype)

        # A copy that `sweep` has turned is used once, which would not repay finding its gaps.
        few_gaps = None if loss.robust or order[0] else self._few_gaps

        def aim(band: slice) -> Tensor:
            """Build a band of the target, use it while it is in cache, and return its loss."""
            backend.xp.matmul(left[band], right.T, out=target[band])
            value = self._pull(band, target[band], loss)
            if serves == 0:
                backend.xp.matmul(target[band], right, out=partial[band])
            return value

        if few_gaps:
            # Filling in a band again is quicker than storing the target.
            fills = few_gaps.fills(rows)
            filled = bind(few_gaps.filled, fills=fills)
            self._each_band(lambda band: np.matmul(filled(band), right, out=partial[band]), rank)
            total = few_gaps.squares + np.square(fills, dtype=float).sum()
        else:
            target = backend.empty(self.matrix.shape, self.dtype)
            total = sum(self._each_band(aim, rank))

        def product(side: int, other: Tensor) -> Tensor:
            """Multiply the target by the `other` side, to serve the modes of this `side`."""
            if few_gaps:
                return reduce(np.add, self._each_band(lambda b: filled(b).T @ other[b], rank))
            return self._product(target.T if side else target, other)

        grams = gram_matrices(rows)
        for mode in range(len(factors)):
            if mode:
                # The caller has just replaced the last mode's factor.
                rows[mode - 1] = used(mode - 1)
                grams[mode - 1] = rows[mode - 1].T @ rows[mode - 1]
                sent[order.index(mode - 1)] = backend.send(rows[mode - 1])
            sides = sent[: self.cut], sent[self.cut :]
            position = order.index(mode)
            side = int(position >= self.cut)
            if side != serves:
                partial = product(side, _khatri_rao(sides[1 - side], backend))
                serves = side
            # The descent is the target's product with the other factors, less the model's own.
            gram = other_grams(grams, mode)
            descent = _contract(partial, sides[side], position - side * self.cut, backend)
            if mode:
                descent = backend.fetch(descent)
            else:
                descent, total = backend.fetch_all([descent, total])
            if few_gaps and not mode:
                total = loss_from_products(total, descent, rows) or self.total_loss(factors, loss)
            descent -= rows[mode] @ gram
            multiply = bind(_multiply_seen, gram, seen[mode])
            mass = seen[mode].astype(float)
            yield Block(float(total), descent, multiply, gram, mass, exact=True)

    def _product(self, matrix: Tensor, other: Tensor) -> Tensor:
        """Return `matrix @ other`, shared out along the longer side so the pieces stay small."""
        if not self.backend.compiled:
            return matrix @ other
        longer = max(matrix.shape)
        rank = other.shape[1]
        strips = chunks(longer, -(-longer // len(self.bands)))
        n_threads = threads_for(self.size * rank / 40)
        if len(matrix) < longer:
            terms = run_all(lambda part: matrix[:, part] @ other[part], strips, n_threads)
            return reduce(np.add, terms)
        out = np.empty((longer, rank), self.dtype)
        run_all(lambda part: np.matmul(matrix[part], other, out=out[part]), strips, n_threads)
        return out

    def converted(self, units: Units, dtype: np.dtype, limit: float) -> "Dense":
        backend = self.backend
        mode = units.mode
        by_row = mode is not None and mode < self.cut

        def spread_out(per_slice: Array) -> Any:
            """Turn a number for each slice into one for each row, or column, of the matrix."""
            if mode is None:
                return float(per_slice[0])
            first, last = (0, self.cut) if by_row else (self.cut, len(self.shape))
            repeated = per_slice.repeat(math.prod(self.shape[mode + 1 : last]))
            flat = np.tile(repeated, math.prod(self.shape[first:mode]))
            return backend.send(flat[:, None] if by_row else flat)

        terms = spread_out(units.centres), spread_out(units.scales)

        def task(band: slice) -> Tensor:
            centres, scales = (term[band] if by_row else term for term in terms)
            values = backend.cast(self.matrix[band], np.float64)
            return convert(values, centres, scales, limit, backend.xp)

        return self._mapped(task, dtype)

    def residual(self, factors: Factors, loss: Loss) -> "Dense":
        xp = self.backend.xp
        left, right = self._products(factors)

        def influence(band: slice) -> Tensor:
            model = left[band] @ right.T
            pulled = model + 0  # This copies on every backend.
            self._pull(band, pulled, loss)
            pulled -= model
            pulled[xp.isnan(self.matrix[band])] = math.nan
            return pulled

        return self._mapped(influence, self.dtype, left.shape[1])

    def _membership(self, fold: Fold) -> Callable[[slice], Tensor]:
        """Return a function that marks the cells of a band that are in the fold."""

        def outer_sum(tables: Sequence[Tensor]) -> Tensor:
            total = tables[0]
            for table in tables[1:]:
                total = (total[:, None] + table[None, :]).reshape(-1)
            return total

        tables = fold.tables(self.shape, self.backend)
        rows = outer_sum(tables[: self.cut])
        columns = outer_sum(tables[self.cut :])
        return lambda band: fold.holds(rows[band][:, None] + columns[None, :])

    def sample(self, fold: Fold) -> Entries:
        xp = self.backend.xp
        fetch = self.backend.fetch
        members = self._membership(fold)

        def pick(band: slice) -> Entries:
            values = self.matrix[band].reshape(-1)
            chosen = xp.where(members(band).reshape(-1) & ~xp.isnan(values))[0]
            flat = fetch(chosen) + band.start * self.matrix.shape[1]
            indices = np.stack(np.unravel_index(flat, self.shape), axis=1)
            return Entries(indices, fetch(values[chosen]).astype(float), np.ones(len(flat)))

        return Entries.join(self._each_band(pick))

    def without(self, fold: Fold) -> "Dense":
        members = self._membership(fold)

        def hide(band: slice) -> Tensor:
            return self.backend.xp.where(members(band), math.nan, self.matrix[band])

        return self._mapped(hide, self.dtype)

    def beyond(self, mode: int, bounds: Array, side: int) -> Array:
        shape = [-1 if j == mode else 1 for j in range(len(self.shape))]
        edges = self.backend.send(bounds.reshape(shape))
        is_beyond = self.tensor > edges if side > 0 else self.tensor < edges
        return self.backend.fetch(self._slice_totals(is_beyond, mode)) > 0

    def mask(self, box: tuple[slice, ...]) -> Array:
        return self.backend.fetch(~self.backend.xp.isnan(self.tensor[box]))
