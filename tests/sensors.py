"""Simulated sensor data: shared weather, local drift, and variables in different units."""

import numpy as np
from scipy.signal import lfilter

UNITS, ZEROS = np.array([1e-3, 1, 50, 1e4, 7]), np.array([0, 280, -40, 1e6, 3])


def drift(shape, correlation, rng):
    """Unit-variance noise that is correlated along axis 0."""
    noise = rng.standard_normal((shape[0] + 200, *shape[1:]))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[200:]


def series(length, rng):
    """Hours x 5 variables."""
    shared = drift((length, 2), 0.9, rng) @ np.array([[1, 1, -1, 0.5, 0], [0, 1, 1, -1, 1.5]])
    return (shared + 0.3 * drift((length, 5), 0.98, rng)) * UNITS + ZEROS


def outages(shape, length, rate, rng):
    """True in runs of `length` along axis 0, each fibre at its own phase."""
    blocks = rng.random((shape[0] // length + 2, *shape[1:])) < rate
    steps = np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    return np.take_along_axis(blocks, (steps + rng.integers(length, size=shape[1:])) // length, 0)


def error(filled, truth, where):
    """The mean absolute error, in each variable's standard deviations."""
    spreads = truth.reshape(-1, truth.shape[-1]).std(axis=0)
    return abs((np.asarray(filled) - truth) / spreads)[where].mean()
