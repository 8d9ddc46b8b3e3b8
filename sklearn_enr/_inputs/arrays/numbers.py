"""Any array of numbers as floats, with NaN in the gaps."""

import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from numbers import Complex, Real
from pathlib import Path
from typing import Any

import numpy as np

from ..._backend import NUMPY, backend_of
from ..._typing import Array, Tensor
from ..libraries import column_types, is_instance

LARGEST_EXACT = 2**53
"""Floats hold every integer up to this one."""

_NARROW: dict[str, Any] = {"float16": np.float16, "float32": np.float32, "float": np.float32}


class TooLargeError(ValueError, MemoryError):
    """A dense result would not fit in memory."""


class _NotANumberError(ValueError, TypeError):
    """scikit-learn expects a TypeError where users expect a ValueError."""


def _complex_error(name: str, found: object) -> ValueError:
    return ValueError(
        f"Complex data not supported: {name} holds {found}. "
        "Put the real and imaginary parts along a mode of their own."
    )


def _text_error(name: str, text: object) -> ValueError:
    return ValueError(
        f"{name} holds text, such as the string {text!r}. Convert it to numbers with NaN for "
        "gaps; labels belong in the keys of ENRRegressor."
    )


def _object_to_float(item: Any, name: str) -> float:
    if (
        item is None
        or item is np.ma.masked
        or item is getattr(sys.modules.get("pandas"), "NA", None)
    ):
        return math.nan
    if isinstance(item, str | bytes):
        raise _text_error(name, item)
    if isinstance(item, Complex) and not isinstance(item, Real):
        raise _complex_error(name, item)
    try:
        return float(item)
    except (TypeError, ValueError, OverflowError) as failure:
        raise _NotANumberError(f"{name} holds {item!r}, where {failure}.") from None


def _frame_to_array(frame: Any, name: str) -> Array:
    kinds = list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]
    if not kinds or any(kind.kind not in "biuf" for kind in kinds):
        return frame.to_numpy(dtype=object)
    single = all(kind.kind == "f" and getattr(kind, "itemsize", 8) == 4 for kind in kinds)
    return frame.to_numpy(dtype=np.float32 if single else float, na_value=np.nan)


def _holds_masks(nested: object) -> bool:
    if isinstance(nested, list | tuple) and len(nested) and np.ndim(nested[0]):
        return any(map(_holds_masks, nested))
    return isinstance(nested, np.ma.MaskedArray)


def _host_floats(X: Any, name: str) -> Array:
    if is_instance(X, "pandas", "DataFrame", "Series"):
        X = _frame_to_array(X, name)
    elif isinstance(X, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(X)
        data = np.asarray(X.data)
        if data.dtype == object:
            data = np.where(hidden, np.nan, data)
        return np.where(hidden, np.nan, _host_floats(data, name))
    elif _holds_masks(X):
        return np.stack([_host_floats(item, name) for item in X])
    try:
        array = np.asarray(X)
    except ValueError as failure:
        raise ValueError(f"{name} is ragged: pad it with NaN to one shape. ({failure})") from None
    kind = array.dtype.kind
    if kind == "c":
        raise _complex_error(name, array.flat[0] if array.size else array.dtype)
    if kind in "UST":
        texts = (item for item in np.asarray(X, dtype=object).flat if isinstance(item, str | bytes))
        raise _text_error(name, next(texts, ""))
    if kind == "O":
        return np.array([_object_to_float(item, name) for item in array.flat]).reshape(array.shape)
    if kind not in "biuf":
        raise ValueError(f"{name} has dtype {array.dtype}. Convert it to numbers.")
    return array.astype(array.dtype.newbyteorder("=") if kind == "f" else float, copy=False)


def check_strided(X: Any, name: str) -> None:
    """Refuse the sparse arrays of Torch and CuPy."""
    in_torch = is_instance(X, "torch", "Tensor") and X.layout != sys.modules["torch"].strided
    if in_torch or is_instance(X, "cupyx.scipy.sparse", "spmatrix", "sparray"):
        raise ValueError(
            f"{name} is a sparse {'Torch tensor' if in_torch else 'CuPy array'}. Give its indices "
            "and values to ENRRegressor, or convert it to a SciPy sparse array."
        )


def _in_own_precision(X: Any, values: Array, code: float) -> Array:
    """Return `code` for each column of a table, as its own type rounds it."""
    sizes = [str(kind).lower().removesuffix("[pyarrow]") for kind in column_types(X)]
    types = [_NARROW.get(size, float) for size in sizes]
    return np.array([kind(code) for kind in types] or code, values.dtype)


def to_floats(X: Any, missing_values: Any = None, name: str = "X") -> Tensor:
    """Return `X` as floats on its own backend, with NaN in its gaps.

    Floats keep their type, and the result may be a view.
    """
    check_strided(X, name)
    backend = backend_of(X)
    if backend == NUMPY:
        values = _host_floats(X, name)
    elif backend.dtype(X).kind == "c":
        raise _complex_error(name, X.dtype)
    elif backend.dtype(X).kind == "f":
        values = backend.cast_like(X, X)
    else:
        values = backend.cast(X, np.float64 if backend.has_float64 else np.float32)
    xp = backend.xp
    if isinstance(missing_values, Real) and not math.isnan(missing_values):
        with np.errstate(over="ignore"):
            code: Any = float(missing_values)
            if backend == NUMPY:
                code = _in_own_precision(X, values, code)
            values = xp.where(values == code, math.nan, values)
    # Torch cannot test its shortest floats for infinity.
    visible = backend.cast(values, backend.dtype(values))
    infinite = xp.isinf(visible)
    if bool(infinite.any()):
        place = tuple(int(axis[0]) for axis in xp.where(xp.atleast_1d(infinite)))
        raise ValueError(
            f"{name} holds infinity: {float(xp.atleast_1d(visible)[place])} at {place}. "
            "Replace it with NaN to mark a gap."
        )
    return values


def outgrows_floats(array: Any) -> bool:
    """Whether this is a NumPy array of integers, of which floats would round some."""
    if not (isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size):
        return False
    integers = np.ma.filled(array, 0)
    return max(int(integers.max()), -int(integers.min())) > LARGEST_EXACT


def with_exact_integers(given: Any, result: Tensor) -> Tensor:
    """Return a `result` in the type of the integers `given`, if it keeps some that floats round.

    Integers have no NaN, so a gap that is left open stays as it was given.
    """
    if not outgrows_floats(given):
        return result
    integers = np.ma.getdata(given)
    is_kept = (result == integers) & ~np.ma.getmaskarray(given)
    if not outgrows_floats(integers[is_kept]):
        return result
    limits = np.iinfo(integers.dtype)
    rounded = np.nan_to_num(result).round().clip(limits.min, np.nextafter(float(limits.max), 0))
    return np.where(is_kept | np.isnan(result), integers, rounded.astype(integers.dtype))


def _memory() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits) if len(limits) > 1 else 2.0**40


def check_fits_in_memory(
    shape: Sequence[int],
    remedy: str = "Call fit, then reconstruct(indices) at the entries you need.",
) -> None:
    """Refuse a dense result that, with its working copy, exceeds the machine's memory."""
    needed = 8 * math.prod(shape)
    if needed > 2**27 and 2 * needed > _memory():
        raise TooLargeError(
            f"A dense result of shape {tuple(shape)} takes {needed / 1e9:,.0f} GB, too much for "
            f"this machine's memory. {remedy}"
        )
