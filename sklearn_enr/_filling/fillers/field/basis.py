"""The orthonormal basis in which a Gaussian field's coefficients are independent.

It is a product over the modes: cosines along an ordered mode, and learned eigenvectors along a
short unordered one. Slices of any other mode are independent samples of the field.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import fft

from ...._typing import Array

# Up to this length a product with the matrix of cosines is quicker than an FFT.
_LONGEST_DENSE = 128
# A transform costs each cell as many products as the mode is long.
_MOST_EIGENVECTORS = 400
# An n x n covariance is mostly noise unless each slice holds a few times n observations.
_OBSERVED_PER_COVARIANCE = 3


def modes_with_basis(shape: Sequence[int], ordered: Sequence[bool], n_observed: int) -> list[int]:
    """Return the modes that a field correlates: unordered ones, then ordered ones by length.

    An unordered mode 0 is never among them, so that samples stay independent.
    """
    modes = [
        mode
        for mode, n in enumerate(shape)
        if n > 1
        and (
            ordered[mode]
            or (mode and n <= _MOST_EIGENVECTORS and n_observed > _OBSERVED_PER_COVARIANCE * n * n)
        )
    ]
    return sorted(modes, key=lambda mode: (bool(ordered[mode]), shape[mode]))


def to_samples(values: Array, modes: Sequence[int]) -> Array:
    """Move the `modes` last, and merge all other modes into a first axis of samples."""
    moved = np.moveaxis(values, modes, range(-len(modes), 0))
    split = values.ndim - len(modes)
    return moved.reshape(prod(moved.shape[:split]), *moved.shape[split:])


def from_samples(samples: Array, modes: Sequence[int], shape: Sequence[int]) -> Array:
    """Undo `to_samples`, and drop any padding."""
    others = [n for mode, n in enumerate(shape) if mode not in modes]
    cropped = samples[(slice(None), *(slice(shape[mode]) for mode in modes))]
    split = cropped.reshape(*others, *cropped.shape[1:])
    return np.moveaxis(split, range(-len(modes), 0), modes)


def padded(samples: Array, n_unordered: int) -> Array:
    """Copy in single precision, with gaps after each ordered axis up to a length that FFTs like."""
    shape = [
        fft.next_fast_len(n, real=True) if axis > n_unordered and n > _LONGEST_DENSE else n
        for axis, n in enumerate(samples.shape)
    ]
    result = np.full(shape, np.nan, np.float32)
    result[tuple(map(slice, samples.shape))] = samples
    return result


def multiply(matrix: Array, samples: Array, axis: int) -> Array:
    """Multiply each fibre along `axis` by the `matrix`.

    Each sample has products of its own, so that not even its rounding depends on the batch.
    """
    shape = samples.shape
    n = samples.shape[axis]
    if axis == samples.ndim - 1:
        transposed = np.ascontiguousarray(matrix.T)
        return (samples.reshape(len(samples), -1, n) @ transposed).reshape(shape)
    return (matrix @ samples.reshape(prod(shape[:axis]), n, -1)).reshape(shape)


@dataclass(frozen=True)
class Basis:
    """Transforms of arrays shaped (samples, *unordered modes, *ordered modes)."""

    matrices: list[Array | None]
    """A basis vector in each row; None where an FFT stands for the cosines."""
    eigenvectors: Sequence[Array]
    """The first of those matrices, which are the unordered modes'."""

    @classmethod
    def of(cls, eigenvectors: Sequence[Array], shape: Sequence[int]) -> "Basis":
        """Build the basis for samples of `shape`: the `eigenvectors` first, and then cosines."""
        cosines = [
            fft.dct(np.eye(n, dtype=np.float32), axis=0, norm="ortho")
            if n <= _LONGEST_DENSE
            else None
            for n in shape[len(eigenvectors) :]
        ]
        return cls([*eigenvectors, *cosines], eigenvectors)

    def forward(self, samples: Array) -> Array:
        """Return the coefficients of `samples`, in a new array."""
        result = samples
        for axis, matrix in enumerate(self.matrices, 1):
            if matrix is None:
                result = fft.dct(result, axis=axis, norm="ortho", overwrite_x=result is not samples)
            else:
                result = multiply(matrix, result, axis)
        return result

    def filter(self, samples: Array, gains: Array) -> Array:
        """Return the samples with each coefficient multiplied by its gain, in a new array."""
        coefficients = self.forward(samples)
        coefficients *= gains
        return self.inverse(coefficients)

    def inverse(self, coefficients: Array) -> Array:
        """Return the samples that have these coefficients, which may be overwritten."""
        result = coefficients
        for axis, matrix in enumerate(self.matrices, 1):
            if matrix is None:
                result = fft.idct(result, axis=axis, norm="ortho", overwrite_x=True)
            else:
                result = multiply(matrix.T, result, axis)
        return result
