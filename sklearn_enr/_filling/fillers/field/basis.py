"""The orthonormal basis in which a Gaussian field's coefficients are independent.

It is a product over the modes: cosines along an ordered mode, and learned eigenvectors along a
short unordered one. Slices of any other mode are independent samples of the field.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import prod

import numpy as np
from scipy import fft

from ...._backend import NUMPY, Backend, backend_of
from ...._typing import Array, Tensor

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


def _last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def to_samples(values: Tensor, modes: Sequence[int]) -> Tensor:
    """Move the `modes` last, and merge all other modes into a first axis of samples."""
    moved = backend_of(values).xp.moveaxis(values, tuple(modes), _last_axes(len(modes)))
    split = values.ndim - len(modes)
    return moved.reshape(prod(moved.shape[:split]), *moved.shape[split:])


def from_samples(samples: Tensor, modes: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Undo `to_samples`, and drop any padding."""
    others = [n for mode, n in enumerate(shape) if mode not in modes]
    cropped = samples[(slice(None), *(slice(shape[mode]) for mode in modes))]
    split = cropped.reshape(*others, *cropped.shape[1:])
    return backend_of(samples).xp.moveaxis(split, _last_axes(len(modes)), tuple(modes))


def padded(samples: Tensor, n_unordered: int) -> Tensor:
    """Copy in single precision, with gaps after each ordered axis up to a length that FFTs like."""
    shape = [
        fft.next_fast_len(n, real=True) if axis > n_unordered and n > _LONGEST_DENSE else n
        for axis, n in enumerate(samples.shape)
    ]
    result = backend_of(samples).full(shape, np.nan, np.float32)
    result[tuple(map(slice, samples.shape))] = samples
    return result


def multiply(matrix: Tensor, samples: Tensor, axis: int) -> Tensor:
    """Multiply each fibre along `axis` by the `matrix`, which is on the same backend.

    Each sample has products of its own, so that not even its rounding depends on the batch.
    """
    shape = samples.shape
    n = shape[axis]
    if axis < len(shape) - 1:
        return (matrix @ samples.reshape(prod(shape[:axis]), n, -1)).reshape(shape)
    transposed = matrix.T
    if isinstance(transposed, np.ndarray):
        # NumPy's stacked products are far slower on a transposed view.
        transposed = np.ascontiguousarray(transposed)
    return (samples.reshape(shape[0], -1, n) @ transposed).reshape(shape)


def _phases(n: int) -> Array:
    """Return the factors that turn the Fourier transform of length 2n into the cosine transform."""
    phases = np.exp(-0.5j * np.pi * np.arange(n) / n) * np.sqrt(2 / n)
    phases[0] /= np.sqrt(2)
    return phases.astype(np.complex64)


def _to_cosines(samples: Tensor, axis: int, may_overwrite: bool) -> Tensor:
    backend = backend_of(samples)
    if backend.compiled:
        return fft.dct(samples, axis=axis, norm="ortho", overwrite_x=may_overwrite)
    # Torch has no cosine transform, but every backend has Fourier's.
    xp = backend.xp
    n = samples.shape[axis]
    waves = xp.fft.rfft(xp.moveaxis(samples, axis, -1), 2 * n)[..., :n]
    coefficients = (waves * backend.send(_phases(n))).real
    return backend.copy(xp.moveaxis(coefficients, -1, axis), np.float32)


def _from_cosines(coefficients: Tensor, axis: int) -> Tensor:
    backend = backend_of(coefficients)
    if backend.compiled:
        return fft.idct(coefficients, axis=axis, norm="ortho", overwrite_x=True)
    xp = backend.xp
    n = coefficients.shape[axis]
    # The inverse transform divides by 2n, and counts every wave but the first twice.
    phases = n * _phases(n).conj()
    phases[0] *= 2
    waves = xp.moveaxis(coefficients, axis, -1) * backend.send(phases)
    samples = xp.fft.irfft(waves, 2 * n)[..., :n]
    return backend.copy(xp.moveaxis(samples, -1, axis), np.float32)


@cache
def _cosines(n: int) -> Array:
    return fft.dct(np.eye(n, dtype=np.float32), axis=0, norm="ortho")


@dataclass(frozen=True)
class Basis:
    """Transforms of tensors shaped (samples, *unordered modes, *ordered modes)."""

    matrices: list[Tensor | None]
    """Each axis has a matrix with a basis vector in each row, or None if it takes an FFT."""
    eigenvectors: Sequence[Array]
    """The matrices of the unordered modes, on the host."""

    @classmethod
    def of(
        cls, eigenvectors: Sequence[Array], shape: Sequence[int], backend: Backend = NUMPY
    ) -> "Basis":
        """Build the basis for samples of `shape`: the `eigenvectors` first, and then cosines."""
        cosines = [
            backend.send(_cosines(n)) if n <= _LONGEST_DENSE else None
            for n in shape[len(eigenvectors) :]
        ]
        return cls([*map(backend.send, eigenvectors), *cosines], eigenvectors)

    def forward(self, samples: Tensor) -> Tensor:
        """Return the coefficients of `samples`, in a new tensor."""
        result = samples
        for axis, matrix in enumerate(self.matrices, 1):
            if matrix is None:
                result = _to_cosines(result, axis, may_overwrite=result is not samples)
            else:
                result = multiply(matrix, result, axis)
        return result

    def filter(self, samples: Tensor, gains: Tensor) -> Tensor:
        """Return the samples with each coefficient multiplied by its gain, in a new tensor."""
        coefficients = self.forward(samples)
        coefficients *= gains
        return self.inverse(coefficients)

    def inverse(self, coefficients: Tensor) -> Tensor:
        """Return the samples that have these coefficients, which may be overwritten."""
        result = coefficients
        for axis, matrix in enumerate(self.matrices, 1):
            if matrix is None:
                result = _from_cosines(result, axis)
            else:
                result = multiply(matrix.T, result, axis)
        return result
