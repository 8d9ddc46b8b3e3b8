"""The periods that the dates and the autocorrelation propose for an ordered mode."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._backend import backend_of
from ..._filling.clock import DAY, Clock
from ..._typing import Array, Tensor

_CALENDAR = (DAY, 7 * DAY, 365.2425 * DAY)
# A shorter cycle is as well served by its neighbours.
_SHORTEST = 4
# Fewer cycles show no pattern.
_FEWEST_CYCLES = 3
# The autocorrelation is read on about this many cells.
_MOST_CELLS = 200_000
# A period is judged at up to this many of its multiples.
_MULTIPLES = 8
# A cycle is hopeless unless it holds this share of the variation over half its length.
_LEAST_SHARE = 0.05
# Its multiples must agree on that to this many standard errors.
_SIGNIFICANCE = 3


class Autocorrelation(NamedTuple):
    """The autocorrelation of some series, as arrays by lag."""

    correlation: Array
    pairs: Array
    """How many pairs of observations lie that far apart."""


def autocorrelation(series: Array) -> Autocorrelation:
    """Measure the rows of `series` together, at lags up to half their length.

    It is one less the variogram, which unlike the mean product is not bent by a trend.
    """
    seen = ~np.isnan(series)
    counts = seen.sum(1, keepdims=True).clip(1)
    means = series.sum(1, float, keepdims=True, where=seen) / counts
    values = np.where(seen, series - means, 0)
    values /= abs(values).max(1, keepdims=True) + 1e-300  # So that no square overflows
    values /= np.sqrt((values**2).sum(1, keepdims=True) / counts) + 1e-100

    # Half the sum of (x[t] - x[t + lag])^2 over the observed pairs is the sum of the squares that
    # have a partner, less the sum of the products. Both are cross-correlations, done by FFT.
    length = series.shape[1]
    size = fft.next_fast_len(length + length // 2, real=True)
    of_seen = fft.rfft(seen.astype(float), size)
    of_values = fft.rfft(values, size)
    of_squares = fft.rfft(values**2, size)
    spectrum = (of_squares * of_seen.conj()).real - abs(of_values) ** 2
    half_sums = fft.irfft(spectrum.sum(0), size)
    pairs = fft.irfft((abs(of_seen) ** 2).sum(0), size)[: length // 2 + 1]

    lags = np.flatnonzero(pairs > 0.5)
    correlation = np.interp(np.arange(len(pairs)), lags, 1 - half_sums[lags] / pairs[lags])
    return Autocorrelation(correlation, pairs)


def _heights(measured: Autocorrelation, periods: Array, aside: Array | int) -> Array:
    """Return how far each period's multiples rise above the lags `aside`, or 0 if unclear."""
    correlation, pairs = measured
    lags = periods[:, None] * np.arange(1, _MULTIPLES + 1)
    aside = np.reshape(aside, (-1, 1))
    inside = lags + aside < len(correlation)
    counts = inside.sum(1).clip(1)
    peak = correlation.take(lags, mode="clip")
    before = correlation.take(lags - aside, mode="clip")
    after = correlation.take(lags + aside, mode="clip")
    rises = peak - (before + after) / 2
    heights = rises.sum(1, where=inside) / counts

    # The multiples' disagreement, and what white noise would give, since they may agree by chance.
    variation = np.maximum(1 - before[:, 0], 1e-9)
    errors = np.sqrt(((rises - heights[:, None]) ** 2).sum(1, where=inside)) / counts
    errors += 1.5 * variation / np.sqrt(counts * pairs.take(periods, mode="clip").clip(1))
    # With few multiples their agreement says little, but a real cycle also comes back up.
    comes_back = peak[:, 0] > before[:, 0]
    steady = (heights > _SIGNIFICANCE * errors) & ((counts > 3) | comes_back)
    return np.where(steady & (heights > _LEAST_SHARE * variation), heights, 0)


def _some_series(values: Tensor, mode: int) -> Array:
    """Return fibres along `mode` as rows, with about `_MOST_CELLS` cells in all."""
    length = min(values.shape[mode], _MOST_CELLS)
    backend = backend_of(values)
    series = backend.xp.moveaxis(values, mode, -1)[..., :length].reshape(-1, length)
    chosen = np.random.default_rng(0).permutation(len(series))[: _MOST_CELLS // length + 2]
    return backend.fetch(series[backend.send(chosen)])


def _calendar_periods(clock: Clock, longest: int) -> list[int]:
    """Return a day, a week and a year, where they are a whole number of steps."""
    periods = []
    for span in _CALENDAR:
        steps = span / clock.step
        if abs(round(steps) - steps) < 0.01 * steps and round(steps) <= longest:
            periods.append(round(steps))
    return periods


def propose_periods(values: Tensor, mode: int, clock: Clock | None) -> list[int]:
    """Propose at most a few periods, shortest first. `values` has NaN in its gaps."""
    longest = values.shape[mode] // _FEWEST_CYCLES
    if longest < _SHORTEST:
        return []
    series = _some_series(values, mode)
    if np.isnan(series).all():
        return []
    measured = autocorrelation(series)
    periods = np.arange(_SHORTEST, longest + 1)
    heights = np.zeros(longest + 1)
    heights[periods] = _heights(measured, periods, periods // 2)
    if not heights.any():
        return []

    def height_beside(period: int, shorter: int) -> float:
        """Measure a cycle of cycles, such as a week of days, against its neighbours."""
        if period % shorter:
            return heights[period]
        return _heights(measured, np.array([period]), shorter)[0]

    # Odd multiples of a period score as well as it does, so the first of the high peaks is taken.
    first = int(np.argmax(heights > 0.7 * heights.max()))
    first += int(heights[first : first + first // 4 + 1].argmax())
    multiples = range(first, longest + 1, first)[1:_MULTIPLES]
    found = [first, max(multiples, key=lambda n: height_beside(n, first), default=first)]
    if clock is not None and clock.in_seconds:
        # A period that is near one of the calendar's is taken to be that one.
        dated = _calendar_periods(clock, longest)
        others = [n for n in found if all(abs(n - known) > 0.1 * n for known in dated)]
        found = dated + others

    kept: list[int] = []
    for period in sorted(set(found)):
        height = height_beside(period, kept[-1]) if kept else heights[period]
        if height > 0:
            kept.append(period)
    return kept
