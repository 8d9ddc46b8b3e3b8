"""The only place that knows NumPy from Torch from CuPy.

`Backend.xp` is the library itself, for the functions that all three spell alike. The methods
cover the rest.
"""

import importlib
import math
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import tensorly as tl
from numpy.typing import DTypeLike
from tensorly.cp_tensor import CPTensor

from ._typing import Array, Factors, Tensor

# NumPy lacks the types of Torch whose names begin so.
_SHORT_FLOATS = ("bfloat", "float8")


@dataclass(frozen=True)
class Backend:
    """The NumPy backend, whose methods are the defaults for libraries that imitate it."""

    name: ClassVar[str] = "numpy"
    module: ClassVar[str] = "numpy"
    device: str | None = None

    @property
    def xp(self) -> Any:
        return sys.modules.get(self.module) or importlib.import_module(self.module)

    @property
    def compiled(self) -> bool:
        """Whether the Numba kernels can read this backend's arrays."""
        return self.name == "numpy"

    @property
    def has_float64(self) -> bool:
        return True

    @property
    def or_host(self) -> "Backend":
        """The better backend for this one's arithmetic, which is either NumPy or itself."""
        return self

    def send(self, array: Array) -> Tensor:
        """Put a host array on this backend's device."""
        return array

    def fetch(self, tensor: Tensor) -> Array:
        """Bring a tensor of this backend to the host."""
        return tensor

    def fetch_all(self, tensors: Sequence[Tensor]) -> list[Array]:
        """Bring some small tensors of floats to the host at once. Each read stalls a device."""
        if self.compiled:
            return list(tensors)
        joined = self.fetch(self.xp.concatenate([tensor.reshape(-1) for tensor in tensors]))
        arrays = []
        for tensor in tensors:
            shape = tensor.shape
            size = math.prod(shape)
            arrays.append(joined[:size].reshape(shape).astype(self.dtype(tensor)))
            joined = joined[size:]
        return arrays

    def dtype(self, tensor: Tensor) -> np.dtype:
        """Return the narrowest NumPy type that holds the tensor's values."""
        return tensor.dtype

    def dtype_name(self, tensor: Tensor) -> str:
        """Name the tensor's own type, which may be one that NumPy lacks."""
        return tensor.dtype.name

    def deliver(self, result: Tensor, dtype_name: str) -> Tensor:
        """Move a result from any backend to this one, in the nearest type, without overflow."""
        dtype = host_dtype(dtype_name)
        return self.cast(move(_within(result, np.finfo(dtype).max), self), dtype)

    def cast(self, tensor: Tensor, dtype: DTypeLike) -> Tensor:
        return tensor.astype(dtype, copy=False)

    def cast_like(self, tensor: Tensor, like: Tensor) -> Tensor:
        return self.cast(tensor, like.dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Tensor:
        return self.xp.empty(shape, dtype=dtype)

    def full(self, shape: Sequence[int], value: float, dtype: DTypeLike) -> Tensor:
        result = self.empty(tuple(shape), dtype)
        result[...] = value
        return result

    def copy(self, tensor: Tensor, dtype: DTypeLike) -> Tensor:
        """Return a new tensor in C order, which a reshape therefore never copies."""
        result = self.empty(tensor.shape, dtype)
        result[...] = tensor
        return result

    def total(self, tensor: Tensor) -> Tensor:
        """Return the sum, accumulated in double precision. It stays on the device."""
        return tensor.sum(dtype=self.xp.float64)

    def row_products(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the inner product of each pair of rows, accumulated in double precision."""
        if self.compiled:
            return np.einsum("ij,ij->i", left, right, dtype=float)
        return (left * right).sum(1, dtype=self.xp.float64)

    def running_max(self, tensor: Tensor, axis: int) -> Tensor:
        return np.maximum.accumulate(tensor, axis)

    def take_along_axis(self, tensor: Tensor, indices: Tensor, axis: int) -> Tensor:
        return self.xp.take_along_axis(tensor, indices, axis)

    def sparse_product(self, matrix: Any, tensor: Tensor) -> Tensor:
        """Multiply a SciPy CSR `matrix`, which has few entries in each row, by a dense one."""
        matrix = matrix.astype(self.dtype(tensor))
        if self.compiled:
            return matrix @ tensor
        # Each row is padded with zeros to the length of the longest.
        places = matrix.indptr[:-1, None] + np.arange(np.diff(matrix.indptr).max())
        is_entry = places < matrix.indptr[1:, None]
        weights = self.send(matrix.data.take(places, mode="clip") * is_entry)
        columns = self.send(matrix.indices.take(places, mode="clip").astype(np.int64))
        return (weights[:, :, None] * tensor[columns]).sum(1)

    def scatter(self, index: Tensor, rows: Tensor, length: int) -> Tensor:
        """Sum the `rows` whose `index` is i into row i of the result."""
        out = self.xp.zeros((length, *rows.shape[1:]), dtype=rows.dtype)
        self.xp.add.at(out, index, rows)
        return out

    def bincount(self, index: Tensor, weights: Tensor | None, length: int) -> Tensor:
        """Count each `index`, or sum its `weights` in double precision."""
        return self.xp.bincount(index, weights, length)

    def cp_tensor(self, weights: Array, factors: Factors) -> CPTensor:
        """Build a `CPTensor` of this backend's arrays."""
        # Torch's default device and CuPy's current one belong to the calling thread.
        sent = self.send(weights), [self.send(factor) for factor in factors]

        if tl.get_backend() == self.name:
            return CPTensor(sent)
        built: Future[CPTensor] = Future()

        def build() -> None:
            try:
                tl.set_backend(self.name, local_threadsafe=True)
                built.set_result(CPTensor(sent))
            except Exception as error:
                built.set_exception(error)

        # CPTensor validates with the active backend, and tensorly cannot undo a thread's choice
        # of one, so a thread of our own makes that choice. No pool works once the main thread ends.
        threading.Thread(target=build).start()
        return built.result()


@dataclass(frozen=True)
class _Torch(Backend):
    name = "pytorch"
    module = "torch"

    @property
    def has_float64(self) -> bool:
        try:
            self.empty((0,), float)
        except (TypeError, RuntimeError):  # Apple's MPS
            return False
        return True

    @property
    def or_host(self) -> Backend:
        # On the CPU the two share memory, so the compiled kernels cost no copy.
        return NUMPY if self.device == "cpu" or not self.has_float64 else self

    def send(self, array: Array) -> Tensor:
        return self.xp.as_tensor(np.require(array, requirements=["C", "W"]), device=self.device)

    def fetch(self, tensor: Tensor) -> Array:
        if self.dtype_name(tensor).startswith(_SHORT_FLOATS):
            tensor = tensor.float()
        return tensor.numpy(force=True)

    def dtype(self, tensor: Tensor) -> np.dtype:
        return host_dtype(self.dtype_name(tensor))

    def dtype_name(self, tensor: Tensor) -> str:
        return str(tensor.dtype).removeprefix("torch.")

    def deliver(self, result: Tensor, dtype_name: str) -> Tensor:
        dtype = getattr(self.xp, dtype_name, self.xp.float64)
        if dtype == self.xp.float64 and not self.has_float64:
            dtype = self.xp.float32
        result = _within(result, self.xp.finfo(dtype).max)
        if backend_of(result) != self and dtype != self.xp.float64:
            result = backend_of(result).cast(result, np.float32)
        return move(result, self).to(dtype)

    def cast(self, tensor: Tensor, dtype: DTypeLike) -> Tensor:
        return tensor.detach().to(getattr(self.xp, np.dtype(dtype).name))

    def cast_like(self, tensor: Tensor, like: Tensor) -> Tensor:
        return tensor.detach().to(like.dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Tensor:
        kind = getattr(self.xp, np.dtype(dtype).name)
        return self.xp.empty(tuple(shape), dtype=kind, device=self.device)

    def running_max(self, tensor: Tensor, axis: int) -> Tensor:
        return tensor.cummax(axis).values

    def take_along_axis(self, tensor: Tensor, indices: Tensor, axis: int) -> Tensor:
        return tensor.gather(axis, indices)

    def scatter(self, index: Tensor, rows: Tensor, length: int) -> Tensor:
        return rows.new_zeros((length, *rows.shape[1:])).index_add_(0, index, rows)

    def bincount(self, index: Tensor, weights: Tensor | None, length: int) -> Tensor:
        if weights is None:
            return self.xp.bincount(index, None, length)
        # On a GPU, Torch's deterministic mode refuses `bincount` with weights.
        return self.scatter(index, weights.double(), length)


@dataclass(frozen=True)
class _CuPy(Backend):
    name = "cupy"
    module = "cupy"

    def send(self, array: Array) -> Tensor:
        return self.xp.asarray(array)

    def fetch(self, tensor: Tensor) -> Array:
        return self.xp.asnumpy(tensor)

    def running_max(self, tensor: Tensor, axis: int) -> Tensor:
        # CuPy accumulates only sums and products. Each pass here doubles the reach of the maximum.
        result = self.copy(tensor, tensor.dtype)
        steps = self.xp.moveaxis(result, axis, 0)
        reach = 1
        while reach < len(steps):
            steps[reach:] = self.xp.maximum(steps[reach:], steps[:-reach])
            reach *= 2
        return result


NUMPY = Backend()
_BACKENDS = {kind.name: kind for kind in (Backend, _Torch, _CuPy)}


def host_dtype(name: str) -> np.dtype:
    """Return NumPy's type of this name, or single precision for a short float that it lacks."""
    return np.dtype("float32" if name.startswith(_SHORT_FLOATS) else name)


def _within(values: Tensor, largest: Any) -> Tensor:
    if largest >= np.finfo(backend_of(values).dtype(values)).max.astype(np.longdouble):
        return values
    return values.clip(-float(largest), float(largest))


def backend_named(name: str, device: str | None = None) -> Backend:
    """Return the backend with tensorly's name for it; "torch" is understood too."""
    kind = _BACKENDS.get("pytorch" if name == "torch" else name)
    if kind is None:
        raise ValueError(f"backend {name!r} is not supported. Use one of {list(_BACKENDS)}.")
    try:
        importlib.import_module(kind.module)
    except ImportError as missing:
        raise ValueError(
            f"backend {name!r} needs {kind.module}: install it, or use backend='numpy'."
        ) from missing
    return kind(device)


def available_backend(name: str, device: str | None = None) -> Backend:
    """Return a stored backend if this machine has it, or else its default device, or NumPy."""
    for choice in (device, None):
        # An absent library, driver or device each fail in a way of their own.
        with suppress(Exception):
            backend = backend_named(name, choice)
            backend.empty((0,), np.float32)
            return backend
    return NUMPY


def choose_backend(named: str | None, active: str, owner: Backend) -> tuple[Backend, Backend]:
    """Return the backend that a fit belongs to, and the one that does its arithmetic.

    `named` is the estimator's parameter, `active` is tensorly's choice, and `owner` the input's.
    """
    if named is None and owner != NUMPY and active != owner.name:
        return owner, owner.or_host
    chosen = backend_named(named or (active if active in _BACKENDS else "numpy"))
    if chosen.name == owner.name:
        # The input's own backend also knows its device.
        chosen = owner
    if not chosen.has_float64:
        return chosen, NUMPY
    return chosen, chosen


def backend_of(array: object) -> Backend:
    """Return the backend that owns `array`, which is NumPy unless it is Torch or CuPy."""
    torch = sys.modules.get("torch")
    cupy = sys.modules.get("cupy")
    if torch is not None and isinstance(array, torch.Tensor):
        return _Torch(str(array.device))
    if cupy is not None and isinstance(array, cupy.ndarray):
        return _CuPy()
    return NUMPY


@contextmanager
def without_autocast() -> Iterator[None]:
    """Undo a caller's `torch.autocast`, in whose short floats a fit cannot converge."""
    torch = sys.modules.get("torch")
    with ExitStack() as stack:
        if torch is not None:
            for device_type in ("cpu", "cuda"):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


def move(tensor: Tensor, backend: Backend) -> Tensor:
    """Move `tensor` to `backend`. It is untouched if it is there already."""
    owner = backend_of(tensor)
    return tensor if owner == backend else backend.send(owner.fetch(tensor))


def beside(array: Array, tensor: Tensor) -> Tensor:
    """Send a host `array` to the backend that holds `tensor`."""
    return backend_of(tensor).send(array)


def find_gaps(values: Tensor) -> Tensor:
    """Return a mask that is true where `values` is NaN, on the same backend."""
    return backend_of(values).xp.isnan(values)


def count_observed(values: Tensor) -> int:
    """Count the values that are not NaN."""
    n_gaps = backend_of(values).xp.count_nonzero(find_gaps(values))
    return math.prod(values.shape) - int(n_gaps)


def for_arithmetic(values: Tensor) -> Tensor:
    """Cast floats to single or double precision, whichever is nearer."""
    backend = backend_of(values)
    return backend.cast(values, np.float32 if backend.dtype(values).itemsize <= 4 else np.float64)
