"""The mean of a Gaussian field's gaps, given its observed entries.

With basis Q and coefficient variances S the precision is P = Q' diag(1 / S) Q. The conditional
mean minimizes the energy x' P x over the gaps, which conjugate gradients do without forming P.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...._compiling import kernel
from ...._threads import chunks, run_all, threads_for
from ...._typing import Array
from ..interpolation import interpolate
from .basis import Basis
from .preconditioners import Preconditioner, by_chain, by_spectrum, fit_chain

# Samples are solved in blocks whose working arrays stay in the cache.
_BLOCK_CELLS = 2**17
# Samples that are done leave their block once the others are less than this share of it.
_LEAST_ACTIVE = 0.8
# A spike is this many standard deviations from the centre, and so many times as far as its
# neighbours. A peak that builds up, or a shift of level, is not one.
_SPIKE_SIZE = 8.0
_SPIKE_RATIO = 4.0
# About what one step costs a cell.
_NANOSECONDS_PER_STEP = 35


def drop_spikes(samples: Array, n_unordered: int) -> None:
    """Turn lone gross errors along the last ordered axis into gaps, in place.

    A Gaussian has no tails for them: they would flatten the spectrum and spread into nearby gaps.
    """
    if samples.ndim - 1 == n_unordered:
        return
    large = (abs(samples) > _SPIKE_SIZE).any(-1)
    fibres = samples[large]
    rows, columns = np.nonzero(~np.isnan(fibres))
    sizes = abs(fibres[rows, columns])
    adjacent = rows[1:] == rows[:-1]
    before, after = (np.where(adjacent, side, np.nan) for side in (sizes[:-1], sizes[1:]))
    neighbours = np.fmax(np.r_[np.nan, before], np.r_[after, np.nan])
    spikes = (sizes > _SPIKE_SIZE) & (sizes > _SPIKE_RATIO * neighbours[: len(sizes)])
    fibres[rows[spikes], columns[spikes]] = np.nan
    samples[large] = fibres


def first_guess(samples: Array, n_unordered: int) -> Array:
    """Interpolate linearly along the ordered axes, longest first, and put zero in what is left."""
    guess = samples
    for axis in range(samples.ndim - 1, n_unordered, -1):
        guess = interpolate(guess, axis)
    return np.where(np.isnan(guess), np.float32(0), guess)


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right, dtype=float)


def _plain_turn(*state: Array) -> None:
    direction, preconditioned, residual, gaps, product, active = state
    totals = _dots(residual, preconditioned)[active]
    betas = (totals / product[active]).astype(np.float32)[:, None]
    direction[active] = (preconditioned * gaps)[active] + betas * direction[active]
    product[active] = totals


def _plain_advance(*state: Array) -> None:
    x, residual, direction, image, gaps, product, energy, active, tolerance = state
    curvatures = _dots(direction, image)
    active &= (curvatures > 0) & (product > 0)
    steps = np.divide(product, curvatures, out=np.zeros(len(x)), where=active).astype(np.float32)
    x += steps[:, None] * direction
    residual -= steps[:, None] * image * gaps
    gains = steps * np.where(active, product, 0)
    energy -= gains
    active &= gains > tolerance * abs(energy)


@kernel(_plain_turn)
def _turn(
    direction: Array, preconditioned: Array, residual: Array, gaps: Array, product: Array,
    active: Array,
) -> None:  # fmt: skip
    """Make each direction conjugate to the last. `product` holds residual . preconditioned."""
    for i in range(len(direction)):
        if active[i]:
            z = preconditioned[i]
            r = residual[i]
            p = direction[i]
            free = gaps[i]
            total = 0.0
            for j in range(len(r)):
                total += np.float64(r[j]) * z[j]
            beta = np.float32(total / product[i])
            product[i] = total
            for j in range(len(r)):
                p[j] = z[j] * free[j] + beta * p[j]


@kernel(_plain_advance)
def _advance(
    x: Array, residual: Array, direction: Array, image: Array, gaps: Array, product: Array,
    energy: Array, active: Array, tolerance: Array,
) -> None:  # fmt: skip
    """Step to the least energy along each direction, whose product with P is `image`."""
    for i in range(len(x)):
        if active[i]:
            y = x[i]
            r = residual[i]
            p = direction[i]
            q = image[i]
            free = gaps[i]
            curvature = 0.0
            for j in range(len(y)):
                curvature += np.float64(p[j]) * q[j]
            if not (curvature > 0 and product[i] > 0):
                active[i] = False
                continue
            step = np.float32(product[i] / curvature)
            for j in range(len(y)):
                y[j] += step * p[j]
                r[j] -= step * q[j] * free[j]
            gain = step * product[i]
            energy[i] -= gain
            active[i] = gain > tolerance[i] * abs(energy[i])


class _Search(NamedTuple):
    """The state of conjugate gradients. Each array has a row for each sample."""

    x: Array
    residual: Array
    direction: Array
    gaps: Array
    product: Array
    energy: Array
    active: Array
    tolerance: Array
    places: Array
    """The places of the samples in their block."""

    def of_active(self) -> "_Search":
        return _Search(*(array[self.active] for array in self))


def _solve_block(
    block: Array,
    gaps: Array,
    multiply: Callable[[Array], Array],
    preconditioner_for: Callable[[Array], Preconditioner],
    max_steps: int,
    tolerance: Array,
) -> int:
    """Run `solve` on a few samples. `multiply` gives their product with the precision."""
    as_samples = (-1, *block.shape[1:])
    rows: Array = block.reshape(len(block), -1)
    gaps = gaps.reshape(rows.shape)
    image = multiply(block).reshape(rows.shape)
    search = _Search(
        x=rows,
        residual=-image * gaps,
        direction=np.zeros_like(rows),
        gaps=gaps,
        product=np.full(len(rows), np.inf),
        energy=(rows * image).sum(1).astype(float),
        active=np.count_nonzero(gaps, 1) > 0,
        tolerance=tolerance,
        places=np.arange(len(rows)),
    )

    precondition = None
    steps = 0
    while steps < max_steps and search.active.any():
        steps += 1
        if search.active.mean() < _LEAST_ACTIVE:
            rows[search.places] = search.x
            search = search.of_active()
            precondition = None
        x, residual, direction, gaps, product, energy, active, tolerance, _ = search
        if precondition is None:
            precondition = preconditioner_for(gaps.reshape(as_samples))
        guess = precondition(residual.reshape(as_samples)).reshape(x.shape)
        _turn(direction, guess, residual, gaps, product, active)
        image = multiply(direction.reshape(as_samples)).reshape(x.shape)
        _advance(x, residual, direction, image, gaps, product, energy, active, tolerance)
    if search.x is not rows:
        rows[search.places] = search.x
    return steps


def solve(
    guesses: Sequence[Array],
    gaps: Array,
    basis: Basis,
    variances: Array,
    max_steps: int,
    tolerance: float | Array = 0.0,
    use_chain: bool = True,
) -> int:
    """Move the gaps of each array in `guesses` towards their conditional mean, in place.

    Each sample has its own step lengths, and stops once a step gains less than `tolerance` of its
    energy, so its result does not depend on the others. Returns the most steps that any took.
    """
    precisions = 1 / variances
    tolerances = np.zeros(len(gaps)) + tolerance
    chain = fit_chain(precisions, basis.eigenvectors) if use_chain else None

    def preconditioner_for(gaps: Array) -> Preconditioner:
        return by_spectrum(basis, variances) if chain is None else by_chain(chain, gaps)

    def multiply(samples: Array) -> Array:
        return basis.filter(samples, precisions)

    def solve_block(task: tuple[Array, slice]) -> int:
        guess, block = task
        return _solve_block(
            guess[block], gaps[block], multiply, preconditioner_for, max_steps, tolerances[block]
        )

    n_threads = threads_for(_NANOSECONDS_PER_STEP * gaps.size * len(guesses) / 10)
    size = min(_BLOCK_CELLS // variances.size, -(-len(gaps) * len(guesses) // n_threads))
    blocks = chunks(len(gaps), max(1, size))
    tasks = [(guess, block) for guess in guesses for block in blocks]
    return max(run_all(solve_block, tasks, n_threads))
