"""A background that outliers cross in clumps, such as the scene behind moving objects.

A clump is low-rank itself, and its entries predict each other, so validation would reward a model
for taking it in. What gives it away is that it does nothing for the typical entry. So the
background is found first: a few components of one unfolding, each of which lowers the median
residual, and which leave only noise and clumps.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from .. import _tuning as tuning
from .._enr.model import VALUE_LIMIT
from .._enr.units import NORMAL_MAD
from .._observations import Fold
from .._typing import Array, Factors

# An unfolding is examined on about this many entries, and in at least this many pairs of fibres.
_CELLS = 30_000
_FEWEST_PAIRS = 10
# A component must lower the median residual by this share. With more, it is no simple background.
_HELP = 0.03
_MOST_COMPONENTS = 5
# Each new component is followed by this many sweeps. More separate a video no better.
_SWEEPS = 2
# The noise is at most this share of the data's spread, and counts as no finer than the second.
_MOST_NOISE = 0.25
_FINEST_NOISE = 0.01
# Residuals are noise if they are at most this many times what their differences imply.
_WHITE = 1.5
# A residual is large beyond this many standard deviations of the noise. Clumps mostly lie
# beyond the second number, where heavy-tailed noise mostly does not.
LARGE = 4
_FAR = 10
# Clumps hold at least this share of the entries, and this share of the large residuals.
_FEWEST_CLUMPED = 0.002
_CLUMPED = 1 / 3


def _spread(values: Array) -> float:
    """Return a robust standard deviation about zero, from a bounded number of entries."""
    values = values.ravel()
    if values.size > _CELLS:
        values = np.random.default_rng(0).choice(values, _CELLS)
    sizes = abs(values[~np.isnan(values)])
    return float(np.median(sizes)) / NORMAL_MAD if len(sizes) else 0.0


def _medians(matrix: Array) -> Array:
    """Return each column's median, or zero if the column is empty."""
    counts = np.count_nonzero(~np.isnan(matrix), axis=0)
    return np.nan_to_num(np.sort(matrix, axis=0)[(counts - 1) // 2, np.arange(len(counts))])


def _regress(weighted: Array, weights: Array, basis: Array) -> Array:
    """Regress each row on the orthonormal columns of `basis`, by weighted least squares."""
    rank = basis.shape[1]
    normal = weights @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    normal = normal.reshape(-1, rank, rank) + 1e-9 * np.eye(rank)
    return np.linalg.solve(normal, (weighted @ basis)[..., None])[..., 0]


class Background(NamedTuple):
    """The unfolding along `mode` is about ``steps @ frames.T``, and `steps` is orthonormal."""

    mode: int
    steps: Array
    frames: Array
    noise: float

    def factors(self, shape: Sequence[int]) -> Factors:
        """Return the background as a CP model of this shape."""
        rest = [length for mode, length in enumerate(shape) if mode != self.mode]
        parts = [_cp_form(frame.reshape(rest), self.noise) for frame in self.frames.T]
        owners = np.repeat(np.arange(len(parts)), [part[0].shape[1] for part in parts])
        factors = [np.hstack(columns) for columns in zip(*parts, strict=True)]
        factors.insert(self.mode, self.steps[:, owners])
        return factors

    def clumps(self, values: Array) -> Array:
        """Mark the large residuals that have a large neighbour, and the entries around them."""
        moved = np.moveaxis(values, self.mode, 0)
        large = abs(moved - (self.steps @ self.frames.T).reshape(moved.shape)) > LARGE * self.noise
        found = np.zeros_like(large)
        for mode in range(large.ndim):
            pairs = minimum_filter(large, 2, mode="constant", axes=mode)
            found |= maximum_filter(pairs, 4, origin=-1, axes=mode)
        return np.moveaxis(found, 0, self.mode)


def _cp_form(frame: Array, noise: float) -> Factors:
    """Factor a frame by nested SVDs, without the terms that `noise` alone would give."""
    if frame.ndim == 1:
        return [frame[:, None]]
    mode = int(np.argmin(frame.shape))
    moved = np.moveaxis(frame, mode, 0)
    left, sizes, right = np.linalg.svd(moved.reshape(len(moved), -1), full_matrices=False)
    count = max(int(np.sum(sizes > noise * (len(left) ** 0.5 + right.shape[1] ** 0.5))), 1)
    parts = [_cp_form(sizes[k] * right[k].reshape(moved.shape[1:]), noise) for k in range(count)]
    factors = [np.hstack(columns) for columns in zip(*parts, strict=True)]
    factors.insert(mode, left[:, :count].repeat([part[0].shape[1] for part in parts], axis=1))
    return factors


def _grow(matrix: Array, mode: int, least: float) -> Iterator[Background]:
    """Yield backgrounds that start from the median frame, with one more component each time."""
    rng = np.random.default_rng(0)
    seen = ~np.isnan(matrix)
    values = np.nan_to_num(matrix)
    frames = _medians(matrix)[:, None]
    residuals = matrix - frames.T

    def weights_of(residuals: Array) -> Array:
        """Return the weights of the Geman-McClure loss, which is flat far out."""
        width = LARGE * max(_spread(residuals), least)
        return np.where(seen, 1 / (1 + (residuals / width) ** 2) ** 2, 0)

    while frames.shape[1] <= min(matrix.shape):
        for _ in range(_SWEEPS):
            weights = weights_of(residuals)
            weighted = values * weights
            steps = np.linalg.qr(_regress(weighted, weights, np.linalg.qr(frames)[0]))[0]
            frames = _regress(weighted.T, weights.T, steps)
            residuals = matrix - steps @ frames.T
        turn = np.linalg.eigh(frames.T @ frames)[1][:, ::-1]
        yield Background(mode, steps @ turn, frames @ turn, max(_spread(residuals), least))
        # The next frame is the leading direction of what is left, after a power iteration.
        pull = np.nan_to_num(residuals) * weights_of(residuals)
        new = pull.T @ (pull @ (pull.T @ rng.standard_normal(len(pull))))
        frames = np.column_stack([frames, new])


def _helpful_part(matrix: Array, mode: int, least: float) -> Background | None:
    """Return the components that help the typical validation entry, or None if too many do."""
    held = np.random.default_rng(0).random(matrix.shape) < tuning.VALIDATION_SHARE
    best = None
    for found in islice(_grow(np.where(held, np.nan, matrix), mode, least), _MOST_COMPONENTS + 1):
        noise = max(_spread((matrix - found.steps @ found.frames.T)[held]), least)
        if best is not None and noise > (1 - _HELP) * best.noise:
            return best
        best = found._replace(noise=noise)
    return None


def _pairs(length: int, count: int, rng: np.random.Generator) -> Array:
    """Draw about `count` pairs of neighbouring positions, and at least one, in sorted order."""
    count = max(count, 1)
    if 2 * count >= length:
        return np.arange(length)
    firsts = rng.integers(length - 1, size=count)
    return np.union1d(firsts, firsts + 1)


def _is_crossed(residuals: Array, noise: float, positions: Sequence[Array]) -> bool:
    """Tell whether the residuals at these rows and columns are only noise and clumps."""
    beside = [np.diff(each) == 1 for each in positions]
    differences = np.diff(residuals, axis=0)[beside[0]]
    if _spread(residuals) > _WHITE * max(_spread(differences) / math.sqrt(2), noise / _WHITE**2):
        return False
    seen = ~np.isnan(residuals)
    large = abs(residuals) > LARGE * noise
    if not large.any() or np.median(abs(residuals[large])) < _FAR * noise:
        return False
    signs = np.where(large, np.sign(residuals), 0)
    # What fills most of a row or column does not pass by: it is a component that was missed.
    for axis in (0, 1):
        signs *= 2 * large.sum(axis, keepdims=True) < seen.sum(axis, keepdims=True)
    share = large.sum() / seen.sum()
    for lines, adjacent in zip((signs, signs.T), beside, strict=True):
        if adjacent.any():
            alike = np.mean((lines[1:] * lines[:-1])[adjacent] > 0) / seen.mean() ** 2
            if alike - share**2 > max(_CLUMPED * share, _FEWEST_CLUMPED):
                return True
    return False


def find_background(
    values: Array, scales: Array, ordered: Sequence[bool], held_out: Fold | None = None
) -> Background | None:
    """Return the background of ``values / scales``, or None unless clumps cross one.

    The values have NaN in their gaps. The background is fitted without the `held_out` entries.
    """
    rng = np.random.default_rng(0)
    found = []
    scales = np.broadcast_to(scales, values.shape)
    for mode, length in enumerate(values.shape):
        moved = np.moveaxis(values, mode, 0)
        units = np.moveaxis(scales, mode, 0)
        columns = _pairs(values.size // length, max(_CELLS // length // 2, _FEWEST_PAIRS), rng)
        rows = _pairs(length, _CELLS // len(columns) // 2, rng)
        where = (rows[:, None], *np.unravel_index(columns, moved.shape[1:]))
        matrix = _in_units(moved[where], units[where])
        signal = _spread(matrix - _medians(matrix.reshape(-1, 1)))
        if not signal:
            continue
        # Along a mode with no order, the median frame must already explain most of the data.
        if not ordered[mode] and _spread(matrix - _medians(matrix)) > signal / math.sqrt(2):
            continue
        least = _FINEST_NOISE * signal
        part = _helpful_part(matrix, mode, least)
        if part is None or part.noise > _MOST_NOISE * signal:
            continue
        if _is_crossed(matrix - part.steps @ part.frames.T, part.noise, (rows, columns)):
            found.append((part.steps.shape[1], mode, least))
    if not found:
        return None
    count, mode, least = min(found)
    if held_out is not None:
        values = held_out.hide(values)
    whole = np.moveaxis(_in_units(values, scales), mode, 0)
    return next(islice(_grow(whole.reshape(len(whole), -1), mode, least), count - 1, None))


def _in_units(values: Array, scales: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.divide(values, scales, dtype=float).clip(-VALUE_LIMIT, VALUE_LIMIT)
