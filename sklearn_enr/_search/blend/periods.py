"""The periods that the dates and the autocorrelation propose for an ordered mode."""

import numpy as np
from scipy import fft

from ..._filling.clock import DAY, Clock
from ..._typing import Array

_CALENDAR = (DAY, 7 * DAY, 365.2425 * DAY)
# A shorter cycle is as well served by its neighbours, and fewer cycles show no pattern.
_SHORTEST, _FEWEST_CYCLES = 4, 3
# The autocorrelation is read on about this many cells, at up to this many multiples of a period.
_MOST_CELLS, _MULTIPLES = 200_000, 8
# A cycle is hopeless unless it holds this share of the variation over half its length, and its
# multiples agree on that to this many standard errors.
_LEAST_SHARE, _SIGNIFICANCE = 0.05, 3


def autocorrelation(series: Array) -> tuple[Array, Array]:
    """Of the rows of `series` together, up to half their length, and the pairs at each lag.

    It is one less the variogram, which unlike the mean product is not bent by a trend.
    """
    seen, length = ~np.isnan(series), series.shape[1]
    counts = seen.sum(1, keepdims=True).clip(1)
    values = np.where(seen, series - series.sum(1, float, keepdims=True, where=seen) / counts, 0)
    values /= abs(values).max(1, keepdims=True) + 1e-300  # So that no square overflows
    values /= np.sqrt((values**2).sum(1, keepdims=True) / counts) + 1e-100
    size = fft.next_fast_len(length + length // 2, real=True)
    there, plain, squares = (fft.rfft(each, size) for each in (seen * 1.0, values, values**2))
    halved = fft.irfft(((squares * there.conj()).real - abs(plain) ** 2).sum(0), size)
    pairs = fft.irfft((abs(there) ** 2).sum(0), size)[: length // 2 + 1]
    lags = np.flatnonzero(pairs > 0.5)
    return np.interp(np.arange(len(pairs)), lags, 1 - halved[lags] / pairs[lags]), pairs


def _heights(correlation: Array, pairs: Array, periods: Array, aside: Array | int) -> Array:
    """How far the multiples of each period rise above the lags so far `aside`; 0 if doubtful."""
    lags, half = periods[:, None] * np.arange(1, _MULTIPLES + 1), np.reshape(aside, (-1, 1))
    inside = lags + half < len(correlation)
    peak, before, after = (correlation.take(lags + k * half, mode="clip") for k in (0, -1, 1))
    rises, counts = peak - (before + after) / 2, inside.sum(1).clip(1)
    heights = rises.sum(1, where=inside) / counts
    variation = np.maximum(1 - before[:, 0], 1e-9)
    # The multiples' disagreement, and what white noise would give, since they may agree by chance.
    errors = np.sqrt(((rises - heights[:, None]) ** 2).sum(1, where=inside)) / counts
    errors += 1.5 * variation / np.sqrt(counts * pairs.take(periods, mode="clip").clip(1))
    # With few multiples their agreement says little, but a real cycle also comes back up.
    steady = (heights > _SIGNIFICANCE * errors) & ((counts > 3) | (peak > before)[:, 0])
    return np.where(steady & (heights > _LEAST_SHARE * variation), heights, 0)


def propose_periods(values: Array, mode: int, clock: Clock | None) -> list[int]:
    """At most a few, shortest first. `values` has NaN in its gaps."""
    length = values.shape[mode]
    periods = np.arange(_SHORTEST, length // _FEWEST_CYCLES + 1)
    if not len(periods):
        return []
    series = np.moveaxis(values, mode, -1)[..., :_MOST_CELLS].reshape(-1, min(length, _MOST_CELLS))
    chosen = np.random.default_rng(0).permutation(len(series))[: _MOST_CELLS // series.shape[1] + 2]
    if np.isnan(series := series[chosen]).all():
        return []
    measured = autocorrelation(series)
    heights = np.r_[np.zeros(_SHORTEST), _heights(*measured, periods, periods // 2)]
    if not heights.any():
        return []

    # Odd multiples of a period score as well as it does, so the first of the high peaks is taken.
    first = int(np.argmax(heights > 0.7 * heights.max()))
    first += int(heights[first : first + first // 4 + 1].argmax())
    multiples = np.arange(first, len(heights), first)[1:_MULTIPLES]

    def excess(period: int, shorter: int) -> float:
        """A cycle of cycles, such as a week of days, must stand out from its neighbours."""
        if period % shorter:
            return heights[period]
        return _heights(*measured, np.array([period]), shorter)[0]

    found = [first, max(multiples.tolist(), key=lambda n: excess(n, first), default=first)]
    if clock is not None:
        steps = [span / clock.step for span in _CALENDAR]
        dated = [
            round(n) for n in steps if abs(round(n) - n) < 0.01 * n and round(n) < len(heights)
        ]
        found = dated + [n for n in found if all(abs(n - known) > 0.1 * n for known in dated)]
    kept: list[int] = []
    for period in sorted(set(found)):
        if excess(period, kept[-1]) if kept else heights[period]:
            kept.append(period)
    return kept
