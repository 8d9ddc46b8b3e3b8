"""Learning a Gaussian field's eigenvectors and spectrum from data with gaps.

Each round simulates data from the present field, gives them the same gaps as the real data, and
fills both with the same few steps. If the field were right, the two fills would have the same power
in every coefficient, so each variance is multiplied by their ratio. This is the fixed point of
MacKay (1992) with a simulated count of well-determined coefficients. Unlike EM it does not slow
down as more is missing, and an unfinished solve biases both fills alike.
"""

import numpy as np

from ...._backend import backend_of, beside, count_observed, find_gaps
from ...._typing import Array, Tensor
from .basis import Basis, multiply, padded
from .conditional import drop_spikes, first_guess, solve
from .spectrum import TINY, Spectrum, fit_spectrum, table_edges

# Each round goes on from the last one's fills, so a few steps are enough.
_STEPS_PER_ROUND = 6
# They end sooner where a step gains less than this share of the energy.
_ROUND_TOLERANCE = 3e-3
# A sample's size is drawn towards the typical one as if by this many coefficients.
_SIZE_PRIOR_COUNT = 4.0


def _informative(samples: Tensor, n_unordered: int) -> Tensor:
    """Drop the empty samples, and the empty slices at the ends of each ordered axis."""
    backend = backend_of(samples)
    seen = ~find_gaps(samples)
    for axis in (*range(n_unordered + 1, seen.ndim), 0):
        others = tuple(other for other in range(seen.ndim) if other != axis)
        used = np.flatnonzero(backend.fetch(seen.any(others)))
        kept = slice(used[0], used[-1] + 1) if axis else backend.send(used)
        samples = samples[(slice(None),) * axis + (kept,)]
    return samples


def _power(coefficients: Tensor) -> Tensor:
    return (coefficients * coefficients).sum(0)


def _gram(coefficients: Tensor, axis: int) -> Array:
    backend = backend_of(coefficients)
    rows = backend.xp.moveaxis(coefficients, axis, 0).reshape(coefficients.shape[axis], -1)
    return backend.fetch(rows @ rows.T).astype(float)


def _principal_axes(covariance: Array) -> Array:
    """Return the eigenvectors as rows, largest first."""
    return np.ascontiguousarray(np.linalg.eigh(covariance)[1].T[::-1], np.float32)


def _equalize(data: Tensor, simulated: Tensor) -> None:
    """Scale each sample's whitened coefficients in place, lest a few large samples decide.

    A sample then counts in proportion to its spread, as in an absolute error, not to its variance.
    """
    backend = backend_of(data)
    if len(data) == 1:
        return
    rows = [each.reshape(len(each), -1) for each in (data, simulated)]
    squares, counts = backend.fetch_all([backend.xp.einsum("ij,ij->i", r, r) for r in rows])
    counts += TINY
    sizes = squares / counts
    if (sizes > TINY).any():
        sizes /= np.median(sizes[sizes > TINY])
        shrunk = (counts * sizes + _SIZE_PRIOR_COUNT) / (counts + _SIZE_PRIOR_COUNT)
        data /= backend.send(shrunk**0.25).reshape(-1, *[1] * (data.ndim - 1))


def fit_complete(
    filled: Tensor, n_unordered: int, edges: list[Array]
) -> tuple[list[Array], Spectrum]:
    """Fit the eigenvectors and spectrum of samples that have no gaps left."""
    backend = backend_of(filled)
    shape = filled.shape[1:]
    counts = backend.full(shape, len(filled), np.float32)
    eigenvectors = [np.eye(n, dtype=np.float32) for n in shape[:n_unordered]]
    coefficients = Basis.of(eigenvectors, shape, backend).forward(filled)
    spectrum = fit_spectrum(_power(coefficients), counts, edges)
    for mode in range(n_unordered):
        variances = spectrum.variances(shape, backend)
        whitened = coefficients / variances.mean(mode, keepdims=True) ** 0.5
        _equalize(whitened, backend.xp.ones_like(whitened))
        eigenvectors[mode] = _principal_axes(_gram(whitened, mode + 1))
        coefficients = multiply(backend.send(eigenvectors[mode]), coefficients, mode + 1)
        spectrum = fit_spectrum(_power(coefficients), counts, edges)
    return eigenvectors, spectrum


def _rotation(data: Tensor, simulated: Tensor, variances: Tensor, mode: int) -> Array:
    """Return the turn of a mode's eigenvectors that the two whitened fills ask for."""
    n = variances.shape[mode]
    prior = n * np.eye(n)
    # The ratio of powers as a matrix: B^(-1/2) A B^(-1/2), with B simulated and A real.
    values, vectors = np.linalg.eigh(_gram(simulated, mode + 1) + prior)
    root = (vectors / np.sqrt(np.maximum(values, n))) @ vectors.T
    ratio = root @ (_gram(data, mode + 1) + prior) @ root
    backend = backend_of(variances)
    shares = backend.xp.moveaxis(variances / variances.mean(mode, keepdims=True), mode, 0)
    spreads = np.sqrt(backend.fetch(shares.reshape(n, -1).mean(1)))
    return _principal_axes(ratio * np.outer(spreads, spreads))


def _update(
    data: Tensor, simulated: Tensor, variances: Tensor, n_unordered: int, edges: list[Array]
) -> tuple[list[Array], Spectrum]:
    """Return a turn of each unordered mode and the next spectrum, from the two whitened fills."""
    _equalize(data, simulated)
    turns = []
    for mode in range(n_unordered):
        turns.append(_rotation(data, simulated, variances, mode))
        turn = beside(turns[-1], data)
        before = variances**0.5
        variances = multiply(turn**2, variances[None], mode + 1)[0]
        data *= before
        data = multiply(turn, data, mode + 1)
        # This makes a copy, since the caller keeps its own.
        simulated = simulated * before
        simulated = multiply(turn, simulated, mode + 1)
        data /= variances**0.5
        simulated /= variances**0.5
        del before
    data = _power(data) * variances
    simulated = _power(simulated)
    return turns, fit_spectrum(data, simulated, edges)


def learn_field(
    samples: Tensor,
    n_unordered: int,
    rng: np.random.Generator,
    rounds: int,
    start: tuple[list[Array], Spectrum] | None = None,
    draws: bool = False,
) -> tuple[list[Array], Spectrum, Tensor | None]:
    """Learn the eigenvectors and spectrum of (samples, *unordered modes, *ordered modes).

    If it `draws`, it also returns the data, cropped and padded, with a random draw in each gap.
    """
    backend = backend_of(samples)
    xp = backend.xp
    data = padded(_informative(samples, n_unordered), n_unordered)
    del samples
    drop_spikes(data, n_unordered)
    gaps = xp.isnan(data)
    shape = data.shape[1:]
    edges = table_edges(shape, count_observed(data))
    data = first_guess(data, n_unordered)
    eigenvectors, spectrum = start or fit_complete(data, n_unordered, edges)
    eigenvectors = list(eigenvectors)
    draw = None

    # Random signs have the right covariance, and no noise in their power.
    bits = backend.send(rng.integers(0, 2, tuple(data.shape), np.int8))
    signs = backend.cast(2 * bits - 1, np.float32)
    del bits
    for done in range(rounds):
        basis = Basis.of(eigenvectors, shape, backend)
        variances = spectrum.variances(shape, backend)
        spreads = variances**0.5
        if done == 0:
            simulated = xp.where(gaps, np.nan, basis.inverse(signs * spreads))
            simulated = first_guess(simulated, n_unordered)
        else:
            # The last fill is rescaled to the new spectrum, and is this round's start. With its old
            # scale it would pass for a misfit of the field, which would then grow with each round.
            simulated = basis.inverse(simulated * spreads)
            simulated = xp.where(gaps, simulated, basis.inverse(signs * spreads))
        steps = solve([data, simulated], gaps, basis, variances, _STEPS_PER_ROUND, _ROUND_TOLERANCE)
        # If the last round's fills still suit the field, it has stopped changing.
        last = done == rounds - 1 or (done and steps <= 1)
        if draws and last:
            # The error of the simulated fill is a draw of the real one's.
            draw = data + basis.inverse(signs * spreads) - simulated

        # Between rounds the simulation is kept as whitened coefficients, which follow the basis.
        simulated = basis.forward(simulated) / spreads
        turns, spectrum = _update(
            basis.forward(data) / spreads, simulated, variances, n_unordered, edges
        )
        for mode, turn in enumerate(turns):
            eigenvectors[mode] = turn @ eigenvectors[mode]
            signs = multiply(backend.send(turn), signs, mode + 1)
            simulated = multiply(backend.send(turn), simulated, mode + 1)
        if last:
            break
    return eigenvectors, spectrum, draw
