"""An estimator's parameters, checked and turned into `Settings`."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import clone

from .._checks import check_choice, check_flag, check_integer, check_number, is_integer
from .._plugins import load_plugin
from .._search import Settings
from ..regularizers import Regularizer
from ..solvers import ALS, Solver
from .numbers import is_instance

_AUTO = ["auto"]


def _given(value: Any) -> Any:
    return None if isinstance(value, str) else value


def check_reading(parameters: Mapping[str, Any]) -> None:
    """The parameters that are needed before the input can be read."""
    missing = parameters["missing_values"]
    if not (
        missing is None
        or isinstance(missing, Real)
        or is_instance(missing, "pandas.api.typing", "NAType")
    ):
        raise ValueError(f"missing_values must be a number, NaN or None; got {missing!r}.")
    shape = parameters.get("sample_shape")
    if shape is not None and not (
        np.ndim(shape) == 1 and len(shape) and all(is_integer(n) and n > 0 for n in shape)
    ):
        raise ValueError(f"sample_shape must be a tuple of positive integers; got {shape!r}.")
    check_integer("n_threads", parameters["n_threads"], also=[None])
    check_choice("backend", parameters["backend"], [None, "numpy", "pytorch", "torch", "cupy"])


def _regularizers(given: Any, p: Any, choose_p: bool, order: int) -> tuple[Regularizer, ...]:
    if isinstance(given, Regularizer):
        candidates = [clone(given)]
    elif isinstance(given, str):
        plain = load_plugin("regularizer", given, Regularizer)()
        exponents = [p] if p is not None else [2 / order, 1 / order] if choose_p else [1 / order]
        takes_p = "p" in plain.get_params()
        candidates = [clone(plain).set_params(p=p) for p in exponents] if takes_p else [plain]
    else:
        raise ValueError(f"regularizer must be a name or a Regularizer instance; got {given!r}.")
    for candidate in candidates:
        candidate.check(order)
    if p is not None and not np.isclose(candidates[0].schatten_p(order), p):
        raise ValueError(
            f"p={p!r} conflicts with regularizer={given!r}, which sets its own penalty. "
            "Leave p as 'auto'."
        )
    return tuple(candidates)


def _solver(given: Any) -> Solver:
    if isinstance(given, Solver):
        return clone(given)
    if not isinstance(given, str):
        raise ValueError(f"solver must be a name or a Solver instance; got {given!r}.")
    return ALS() if given == "auto" else load_plugin("solver", given, Solver)()


def _smoothness(given: Any, order: int) -> tuple[float | None, ...]:
    strengths: list[float | None] = [0.0] * order
    if given is None:
        return tuple(strengths)
    modes = (
        list(given)
        if isinstance(given, Mapping | set | range | tuple | list | np.ndarray)
        else [given]
    )
    for mode in modes:
        if not (is_integer(mode) and -order <= mode < order):
            raise ValueError(
                f"smooth_modes must name modes from 0 to {order - 1}; got {mode!r} in {given!r}."
            )
        strength = given[mode] if isinstance(given, Mapping) else "auto"
        check_number("Each strength in smooth_modes", strength, closed=True, also=_AUTO)
        strengths[mode] = None if isinstance(strength, str) else float(strength)
    return tuple(strengths)


def read_settings(parameters: Mapping[str, Any], order: int) -> Settings:
    """The settings for a tensor with `order` modes."""
    get = parameters.get
    check_integer("max_rank", get("max_rank"), also=_AUTO)
    check_number("alpha", get("alpha"), closed=True, also=_AUTO)
    check_number("p", get("p"), 0, 1, also=_AUTO)
    check_number("outlier_alpha", get("outlier_alpha", "auto"), also=_AUTO)
    check_number("outlier_p", get("outlier_p", "auto"), 0, 1, also=_AUTO)
    check_integer("max_iter", get("max_iter"))
    check_number("tol", get("tol"), closed=True)
    check_flag("nonnegative", get("nonnegative"))
    check_flag("warm_start", get("warm_start"))
    if not is_integer(get("verbose")):
        check_flag("verbose", get("verbose"))

    def number(name: str) -> float | None:
        value = _given(get(name))
        return None if value is None else float(value)

    smoothness = _smoothness(get("smooth_modes"), order)
    return Settings(
        max_rank=_given(get("max_rank")),
        alpha=number("alpha"),
        regularizers=_regularizers(get("regularizer"), number("p"), number("alpha") is None, order),
        solver=_solver(get("solver")),
        smoothness=smoothness,
        smooth=tuple(strength != 0 for strength in smoothness),
        nonnegative=bool(get("nonnegative")),
        max_iter=int(parameters["max_iter"]),
        tol=float(parameters["tol"]),
        robust="outlier_alpha" in parameters,
        outlier_alpha=number("outlier_alpha"),
        outlier_p=number("outlier_p"),
    )


def check_indices(indices: Any, shape: tuple[int, ...]) -> np.ndarray:
    """(n, order) integer indices into `shape`, with negative ones counted from the end."""
    array = np.asarray(indices)
    if (
        array.ndim != 2
        or array.shape[1] != len(shape)
        or (array.size and array.dtype.kind not in "iu")
    ):
        raise ValueError(
            f"indices must be integers of shape (n, {len(shape)}); got {array.dtype} of shape "
            f"{array.shape}."
        )
    array = array.astype(np.int64, copy=False)
    if (outside := ((array >= shape) | (array < np.negative(shape))).any(axis=1)).any():
        raise ValueError(f"Index {array[outside][0].tolist()} is outside the fitted shape {shape}.")
    return array % shape
