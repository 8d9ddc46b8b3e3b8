"""Centres and scales, so that variables in different units count equally."""

import numpy as np

from .._backend import beside
from .._observations import Entries, Units
from .._typing import Array, Tensor

# The median absolute deviation of a normal distribution, in standard deviations.
NORMAL_MAD = 0.6745


def slices_of(indices: Array, mode: int | None) -> Array:
    """Return each entry's position in the arrays of a `Units`."""
    return np.zeros(len(indices), int) if mode is None else indices[:, mode]


def along(per_slice: Array, mode: int | None, order: int) -> Array:
    """Reshape one number for each slice, so that it broadcasts along `mode`."""
    return per_slice.reshape([-1 if j == mode else 1 for j in range(order)])


def in_units(values: Tensor, units: Units) -> Tensor:
    """Subtract each slice's centre from a tensor, and divide by its scale."""
    centres = along(units.centres, units.mode, values.ndim)
    scales = along(units.scales, units.mode, values.ndim)
    return (values - beside(centres, values)) / beside(scales, values)


def out_of_units(values: Array, units: Units) -> Array:
    """Undo `in_units`."""
    centres = along(units.centres, units.mode, values.ndim)
    scales = along(units.scales, units.mode, values.ndim)
    return values * scales + centres


def standardized(entries: Entries, units: Units) -> Array:
    slices = slices_of(entries.indices, units.mode)
    with np.errstate(over="ignore"):
        return (entries.values - units.centres[slices]) / units.scales[slices]


def robust_spread(residuals: Array) -> float:
    """Return the median absolute residual, scaled to match a normal standard deviation."""
    return float(np.median(abs(residuals))) / NORMAL_MAD


def _medians(values: Array, slices: Array, length: int, share: float = 0.5) -> Array:
    """Return each slice's lower quantile at `share`, or zero if the slice is empty."""
    if length == 1 and len(values):
        return np.sort(values)[[int((len(values) - 1) * share)]]
    counts = np.bincount(slices, minlength=length)
    order = np.argsort(values)
    order = order[np.argsort(slices[order].astype(np.min_scalar_type(length)), kind="stable")]
    middles = np.cumsum(counts) - counts + ((counts - 1) * share).astype(int)
    medians = np.zeros(length)
    medians[counts > 0] = values[order[middles[counts > 0]]]
    return medians


def median_units(entries: Entries, mode: int | None, length: int) -> Units:
    """Measure each slice's median and robust spread. A constant or empty slice has no spread.

    Entries equal to the median are left out of the spread. Otherwise a variable that is nearly
    always zero would have almost none, and its rare values would outweigh everything else.
    """
    slices = slices_of(entries.indices, mode)
    medians = _medians(entries.values, slices, length)
    deviations = abs(entries.values - medians[slices])
    # Rounding, as in the sine of pi, does not move a value.
    moved = deviations > 1e-12 * _medians(deviations, slices, length, 0.75)[slices]
    return Units(mode, medians, _medians(deviations[moved], slices[moved], length) / NORMAL_MAD)


def mean_units(entries: Entries, mode: int | None, length: int) -> Units:
    """Measure each slice's mean and standard deviation, much as `median_units` does."""
    slices = slices_of(entries.indices, mode)
    medians = _medians(entries.values, slices, length)
    deviations = entries.values - medians[slices]
    moved = deviations != 0

    def means(terms: Array, weights: Array) -> Array:
        totals = np.bincount(slices, weights, length)
        return np.bincount(slices, weights * terms, length) / np.where(totals > 0, totals, 1)

    # Relative to a slice's largest deviation, no square overflows.
    peaks = np.zeros(length)
    np.maximum.at(peaks, slices, abs(deviations))
    deviations /= np.where(peaks > 0, peaks, 1)[slices]
    shifts = means(deviations, entries.weights)
    spreads = np.sqrt(means((deviations - shifts[slices]) ** 2, entries.weights * moved))
    return Units(mode, medians + shifts * peaks, spreads * peaks)


def completed_units(measured: Units, seen: Array, fallback: Units | None = None) -> Units:
    """Return `measured`, with typical values for slices that are constant or not `seen`.

    What is typical comes from `fallback` if it is given, and otherwise from the other slices.
    """
    mode, centres, spreads = measured
    centre_pool = centres[seen]
    spread_pool = spreads[spreads > 0]
    if fallback is not None:
        centre_pool = fallback.centres
        spread_pool = fallback.scales
    centres = np.where(seen, centres, np.median(centre_pool))
    typical = np.median(spread_pool) if len(spread_pool) else 1.0
    # A constant's own size is the only scale that follows its unit.
    sizes = np.where(seen & (centres != 0), abs(centres), typical)
    return Units(mode, centres, np.where(spreads > 0, spreads, sizes))
