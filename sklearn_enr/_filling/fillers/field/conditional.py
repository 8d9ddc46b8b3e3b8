"""The mean of a Gaussian field's gaps, given its observed entries.

With basis Q and coefficient variances S the precision is P = Q' diag(1 / S) Q. The conditional
mean minimizes the energy x' P x over the gaps, which conjugate gradients do without forming P.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from ...._backend import backend_of
from ...._compiling import kernel
from ...._threads import chunks, run_all, threads_for
from ...._typing import Array, Tensor
from ..interpolation import interpolate
from .basis import Basis
from .preconditioners import Preconditioner, by_chain, by_spectrum, fit_chain

# Samples are solved in blocks whose working arrays stay in the cache.
_BLOCK_CELLS = 2**17
# A device needs far larger blocks to keep it busy.
_DEVICE_BLOCK_CELLS = 2**24
# Samples that are done leave their block once the others are less than this share of it.
_LEAST_ACTIVE = 0.8
# A spike is this many standard deviations from the centre, and so many times as far as its
# neighbours. A peak that builds up, or a shift of level, is not one.
_SPIKE_SIZE = 8.0
_SPIKE_RATIO = 4.0
# About what one step costs a cell.
_NANOSECONDS_PER_STEP = 35


def drop_spikes(samples: Tensor, n_unordered: int) -> None:
    """Turn lone gross errors along the last ordered axis into gaps, in place.

    A Gaussian has no tails for them: they would flatten the spectrum and spread into nearby gaps.
    """
    if samples.ndim - 1 == n_unordered:
        return
    large = (abs(samples) > _SPIKE_SIZE).any(-1)
    backend = backend_of(samples)
    fibres = backend.fetch(samples[large])
    if not len(fibres):
        return
    rows, columns = np.nonzero(~np.isnan(fibres))
    sizes = abs(fibres[rows, columns])
    adjacent = rows[1:] == rows[:-1]
    before, after = (np.where(adjacent, side, np.nan) for side in (sizes[:-1], sizes[1:]))
    neighbours = np.fmax(np.r_[np.nan, before], np.r_[after, np.nan])
    spikes = (sizes > _SPIKE_SIZE) & (sizes > _SPIKE_RATIO * neighbours[: len(sizes)])
    fibres[rows[spikes], columns[spikes]] = np.nan
    samples[large] = backend.send(fibres)


def first_guess(samples: Tensor, n_unordered: int) -> Tensor:
    """Interpolate linearly along the ordered axes, longest first, and put zero in what is left."""
    xp = backend_of(samples).xp
    guess = samples
    for axis in range(samples.ndim - 1, n_unordered, -1):
        guess = interpolate(guess, axis)
        if not xp.isnan(guess).any():
            return guess
    return xp.where(xp.isnan(guess), 0.0, guess)


def _quotients(above: Tensor, below: Tensor, active: Tensor) -> Tensor:
    """Divide in the `active` samples, and put zero in the others, in single precision."""
    backend = backend_of(above)
    quotients = backend.xp.where(active, above, 0.0) / backend.xp.where(active, below, 1.0)
    return backend.cast(quotients, np.float32)


def _plain_turn(*state: Tensor) -> None:
    direction, preconditioned, residual, gaps, product, active = state
    totals = backend_of(residual).row_products(residual, preconditioned)
    direction *= _quotients(totals, product, active)[:, None]
    direction += preconditioned * gaps
    product[...] = totals


def _plain_advance(*state: Tensor) -> None:
    x, residual, direction, image, gaps, product, energy, active, tolerance = state
    curvatures = backend_of(x).row_products(direction, image)
    moves = active & (curvatures > 0) & (product > 0)
    steps = _quotients(product, curvatures, moves)
    x += steps[:, None] * direction
    residual -= steps[:, None] * image * gaps
    gains = steps * product
    energy -= gains
    active[...] = moves & (gains > tolerance * abs(energy))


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
    """The state of conjugate gradients. Each tensor has a row for each sample."""

    x: Tensor
    residual: Tensor
    direction: Tensor
    gaps: Tensor
    product: Tensor
    energy: Tensor
    active: Tensor
    tolerance: Tensor
    places: Tensor
    """The places of the samples in their block."""

    def write_into(self, rows: Tensor) -> None:
        """Put the present solutions in the block's `rows`, unless they are those very rows."""
        if self.x is not rows:
            rows[self.places] = self.x

    def of_active(self) -> "_Search":
        return _Search(*(array[self.active] for array in self))


def _solve_block(
    block: Tensor,
    gaps: Tensor,
    multiply: Callable[[Tensor], Tensor],
    preconditioner_for: Callable[[Tensor], Preconditioner],
    max_steps: int,
    tolerance: Array,
) -> int:
    """Run `solve` on a few samples. `multiply` gives their product with the precision."""
    backend = backend_of(block)
    as_samples = (-1, *block.shape[1:])
    rows = block.reshape(len(block), -1)
    gaps = gaps.reshape(rows.shape)
    image = multiply(block).reshape(rows.shape)
    search = _Search(
        x=rows,
        residual=-image * gaps,
        direction=backend.xp.zeros_like(rows),
        gaps=gaps,
        product=backend.full([len(rows)], np.inf, float),
        energy=backend.cast((rows * image).sum(1), float),
        active=gaps.any(1),
        tolerance=backend.send(tolerance),
        places=backend.send(np.arange(len(rows))),
    )

    precondition = None
    steps = 0
    while steps < max_steps:
        # This is all that a step reads from a device.
        n_active = int(search.active.sum())
        if not n_active:
            break
        steps += 1
        if n_active < _LEAST_ACTIVE * len(search.active):
            search.write_into(rows)
            search = search.of_active()
            precondition = None
        x, residual, direction, gaps, product, energy, active, tolerance, _ = search
        if precondition is None:
            precondition = preconditioner_for(gaps.reshape(as_samples))
        guess = precondition(residual.reshape(as_samples)).reshape(x.shape)
        _turn(direction, guess, residual, gaps, product, active)
        image = multiply(direction.reshape(as_samples)).reshape(x.shape)
        _advance(x, residual, direction, image, gaps, product, energy, active, tolerance)
    search.write_into(rows)
    return steps


def solve(
    guesses: Sequence[Tensor],
    gaps: Tensor,
    basis: Basis,
    variances: Tensor,
    max_steps: int,
    tolerance: float | Array = 0.0,
    use_chain: bool = True,
) -> int:
    """Move the gaps of each array in `guesses` towards their conditional mean, in place.

    Each sample has its own step lengths, and stops once a step gains less than `tolerance` of its
    energy, so its result does not depend on the others. Returns the most steps that any took.
    """
    backend = backend_of(gaps)
    precisions = 1 / variances
    tolerances = np.zeros(len(gaps)) + tolerance
    chain = None
    # A chain is solved one step after another, which would leave a device idle.
    if use_chain and backend.compiled:
        chain = fit_chain(precisions, basis.eigenvectors)

    def preconditioner_for(gaps: Tensor) -> Preconditioner:
        return by_spectrum(basis, variances) if chain is None else by_chain(chain, gaps)

    def multiply(samples: Tensor) -> Tensor:
        return basis.filter(samples, precisions)

    def solve_block(task: tuple[Tensor, slice]) -> int:
        guess, block = task
        return _solve_block(
            guess[block], gaps[block], multiply, preconditioner_for, max_steps, tolerances[block]
        )

    sample_size = prod(variances.shape)
    n_samples = len(gaps) * len(guesses)
    n_threads = threads_for(_NANOSECONDS_PER_STEP * sample_size * n_samples, backend)
    block_cells = _BLOCK_CELLS if backend.compiled else _DEVICE_BLOCK_CELLS
    size = min(block_cells // sample_size, -(-n_samples // n_threads))
    blocks = chunks(len(gaps), max(1, size))
    tasks = [(guess, block) for guess in guesses for block in blocks]
    return max(run_all(solve_block, tasks, n_threads))
