"""An estimator's parameters, checked and turned into `Settings`."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import clone

from .._backend import NUMPY, move
from .._checks import check_choice, check_flag, check_integer, check_number, is_integer
from .._enr.datafit import LeastSquares
from .._enr.task import Settings
from .._plugins import load_plugin
from .._typing import Modes
from ..regularizers import Regularizer
from ..solvers import ALS, Solver
from .arrays.numbers import is_instance
from .request import Request

_AUTO = ["auto"]
_SCALES = frozenset({"root", "angle", "total", "changing"})
# The value that switches off each choice that the data can make.
OFF = {
    "smooth_modes": None,
    "standardize": None,
    "local": False,
    "min_value": None,
    "max_value": None,
    "period": None,
    "power_transform": False,
    "max_gap": None,
    "keys": None,
    "offsets": False,
    "fill_categories": False,
    "fill_unobserved": True,
}


def given_number(value: Any) -> float | None:
    """Return a checked parameter as a float, or None if it is "auto"."""
    return None if isinstance(value, str) else float(value)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _is_collection(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1
    return isinstance(value, set | frozenset | range | tuple | list)


def check_reading(parameters: Mapping[str, Any]) -> None:
    """Check the parameters that are needed before the input can be read."""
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


def _named_modes(given: Any) -> list[Any]:
    if given is None or _is_auto(given):
        return []
    if isinstance(given, Mapping | set | range | tuple | list | np.ndarray):
        return list(given)
    return [given]


def _fill_categories(given: Any) -> bool | list[Any]:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(
            f"fill_categories must be True, False or a list of column names; got {given!r}."
        )
    return list(given)


def read_request(parameters: Mapping[str, Any]) -> Request:
    """Return what the parameters say about how a tensor is to be read."""
    check_reading(parameters)
    get = _with_auto_off(parameters).get
    keys = get("keys")
    if isinstance(keys, Iterable) and not isinstance(keys, str):
        keys = list(keys)

    period = get("period")
    modes = _named_modes(get("smooth_modes"))
    if isinstance(period, Mapping):
        modes += period
    spaced = None
    if not (_is_auto(get("smooth_modes")) or is_integer(period)):
        spaced = [mode for mode in modes if is_integer(mode)]

    # A parameter that counts the modes would mean something else if a table were folded.
    modes_with_signs = _is_collection(get("nonnegative")) and len(parameters["nonnegative"])
    counts_modes = (
        modes
        or modes_with_signs
        or is_integer(get("standardize"))
        or not isinstance(get("init"), str)
    )
    return Request(
        get("missing_values"),
        get("sample_shape"),
        keys,
        spaced,
        folds=not (counts_modes or get("sample_shape") is not None),
        flat=get("output") == "scores",
        fill_categories=_fill_categories(parameters.get("fill_categories", False)),
        needs_time=parameters.get("max_gap") is not None or is_integer(period),
    )


def _exponents(p: float | None, choose_p: bool, order: int) -> list[float]:
    """Return the values of p that the fit is to choose among."""
    if p is not None:
        return [p]
    if choose_p:
        return [2 / order, 1 / order]
    return [1 / order]


def _regularizers(given: Any, p: Any, choose_p: bool, order: int) -> tuple[Regularizer, ...]:
    if isinstance(given, Regularizer):
        candidates = [clone(given)]
        # An instance that leaves its own p open takes the estimator's.
        parameters = given.get_params()
        if p is not None and "p" in parameters and parameters["p"] is None:
            candidates[0].set_params(p=p)
    elif isinstance(given, str):
        plain = load_plugin("regularizer", given, Regularizer)()
        candidates = [plain]
        if "p" in plain.get_params():
            exponents = _exponents(p, choose_p, order)
            candidates = [clone(plain).set_params(p=exponent) for exponent in exponents]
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


def _smooth_modes(given: Any, order: int) -> dict[int, float | None] | None:
    strengths: dict[int, float | None] = {}
    if _is_auto(given):
        return None
    for mode in _named_modes(given):
        if not (is_integer(mode) and -order <= mode < order):
            raise ValueError(
                f"smooth_modes must name modes from 0 to {order - 1}; got {mode!r} in {given!r}."
            )
        strength = given[mode] if isinstance(given, Mapping) else "auto"
        check_number("Each strength in smooth_modes", strength, closed=True, also=_AUTO)
        strengths[int(mode) % order] = None if isinstance(strength, str) else float(strength)
    return strengths


def _periods(given: Any, order: int) -> dict[int | None, int] | None:
    if _is_auto(given):
        return None
    if given is None:
        return {}
    by_mode = given if isinstance(given, Mapping) else {None: given}
    for mode, steps in by_mode.items():
        known = mode is None or (is_integer(mode) and -order <= mode < order)
        if not (known and is_integer(steps) and steps > 1):
            raise ValueError(
                "period must be 'auto', None, a number of steps above 1, or {mode: steps} for "
                f"modes from 0 to {order - 1}; got {given!r}."
            )
    return {mode and int(mode) % order: int(steps) for mode, steps in by_mode.items()}


def _switch(name: str, value: Any) -> bool | None:
    if _is_auto(value):
        return None
    check_flag(name, value)
    return bool(value)


def _scales(given: Any) -> tuple[bool | None, frozenset[str]]:
    """Read `power_transform`, as whether to take roots and which other scales to look for."""
    if _is_auto(given):
        return None, _SCALES - {"root"}
    if isinstance(given, bool | np.bool_):
        return bool(given), frozenset()
    is_a_list = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
    if not (is_a_list and _SCALES.issuperset(given)):
        raise ValueError(
            f"power_transform must be 'auto', True, False or a list of names among "
            f"{sorted(_SCALES)}; got {given!r}."
        )
    return "root" in given, frozenset(given) - {"root"}


def _standardize(given: Any, order: int) -> Any:
    if is_integer(given) and -order <= given < order:
        return int(given) % order
    if given is None or (isinstance(given, str) and given in ("auto", "center")):
        return given
    raise ValueError(
        f"standardize must be a mode from 0 to {order - 1}, 'auto', 'center' or None; "
        f"got {given!r}."
    )


def read_nonnegative(given: Any, order: int) -> Modes:
    """Return the modes whose factors must be non-negative."""
    if isinstance(given, bool | np.bool_):
        return tuple(range(order)) if given else ()
    # A lone number is refused, since 0 and 1 could be meant as False and True.
    if not (_is_collection(given) and all(is_integer(j) and -order <= j < order for j in given)):
        raise ValueError(
            f"nonnegative must be True, False or a tuple of modes from 0 to {order - 1}, such as "
            f"({order - 1},); got {given!r}."
        )
    return tuple(sorted({int(mode) % order for mode in given}))


def _limits(low: Any, high: Any) -> tuple[Any, Any]:
    for name, bound in {"min_value": low, "max_value": high}.items():
        if bound is not None and not _is_auto(bound):
            array = np.asarray(bound)
            if array.dtype.kind not in "iuf" or array.ndim > 1 or np.isnan(array).any():
                raise ValueError(
                    f"{name} must be a number, one a variable, 'auto' or None; got {bound!r}."
                )
    if not any(bound is None or _is_auto(bound) for bound in (low, high)):
        comparable = np.size(low) == np.size(high) or 1 in (np.size(low), np.size(high))
        if not comparable or np.greater(low, high).any():
            raise ValueError(f"min_value={low!r} must not be above max_value={high!r}.")
    return low, high


def _init(given: Any, most_rank: int | None, nonnegative: Modes) -> Any:
    """Return the name of a start, or factors on the host, of which mode 0 carries the weights."""
    if isinstance(given, str) and given in ("auto", "random"):
        return given
    try:
        weights, factors = given
        factors = [np.array(move(factor, NUMPY), float, ndmin=2) for factor in factors]
        (rank,) = {factor.shape[1] for factor in factors}
        factors[0] *= 1 if weights is None else np.reshape(move(weights, NUMPY), rank)
    except (TypeError, ValueError):
        raise ValueError(
            f"init must be 'auto', 'random' or a CPTensor, which is a pair of weights and factors; "
            f"got {given!r}."
        ) from None
    if not all(np.isfinite(factor).all() and factor.ndim == 2 for factor in factors):
        raise ValueError("The factors in init must be finite matrices.")
    if most_rank is not None and rank > most_rank:
        raise ValueError(f"init has {rank} components, more than max_rank={most_rank}. Raise that.")
    if any((factor < 0).any() for mode, factor in enumerate(factors) if mode in nonnegative):
        raise ValueError(
            "init has negative entries in a mode that is nonnegative. Give none there."
        )
    return factors


def _with_auto_off(parameters: Mapping[str, Any]) -> Mapping[str, Any]:
    """Switch off each "auto" if alpha is given, since that weighs the plain objective."""
    if _is_auto(parameters["alpha"]):
        return parameters
    off = {name: value for name, value in OFF.items() if _is_auto(parameters.get(name))}
    return {**parameters, **off}


def _local(given: Mapping[str, Any], parameters: Mapping[str, Any], is_needed: bool) -> bool | None:
    """Read `local`. The `parameters` are the `given` ones, after `_with_auto_off`."""
    if "local" not in given:
        return False
    if not is_needed:
        return _switch("local", parameters["local"])
    if _switch("local", given["local"]) is False:
        raise ValueError(
            "period and power_transform act on the part of a fill that comes from neighbours, "
            "which local=False switches off. Leave local='auto'."
        )
    return True


def _check_numbers(parameters: Mapping[str, Any]) -> None:
    check_integer("max_rank", parameters["max_rank"], also=_AUTO)
    check_number("alpha", parameters["alpha"], closed=True, also=_AUTO)
    check_number("p", parameters["p"], 0, 1, also=_AUTO)
    check_integer("max_iter", parameters["max_iter"])
    check_number("tol", parameters["tol"], closed=True, also=_AUTO)
    check_flag("warm_start", parameters["warm_start"])
    check_flag("fill_unobserved", parameters.get("fill_unobserved", True))
    if not is_integer(parameters["verbose"]):
        check_flag("verbose", parameters["verbose"])


def _check_compatible(settings: Settings, order: int) -> None:
    if settings.offsets and (settings.nonnegative or settings.standardize == 0):
        raise ValueError(
            "Offsets have both signs, and need a unit that the samples share. Leave offsets='auto' "
            "beside nonnegative or standardize=0."
        )
    if settings.offsets and settings.max_rank is not None and settings.max_rank < order:
        raise ValueError(f"Offsets take {order} components. Raise max_rank, or leave it 'auto'.")
    if settings.standardize == "center" and len(settings.nonnegative) == order:
        raise ValueError("Non-negative factors cannot reach below a centre. Use standardize=None.")


def read_settings(given: Mapping[str, Any], order: int, datafit: LeastSquares) -> Settings:
    """Return the settings for a tensor with `order` modes."""
    _check_numbers(given)
    parameters = _with_auto_off(given)
    get = parameters.get
    periods = _periods(get("period"), order)
    rooted, scales = _scales(get("power_transform", False))
    nonnegative = read_nonnegative(get("nonnegative"), order)
    alpha = given_number(get("alpha"))
    max_rank = None if _is_auto(get("max_rank")) else parameters["max_rank"]
    settings = Settings(
        datafit=datafit,
        max_rank=max_rank,
        alpha=alpha,
        regularizers=_regularizers(
            get("regularizer"), given_number(get("p")), alpha is None, order
        ),
        solver=_solver(get("solver")),
        smooth_modes=_smooth_modes(get("smooth_modes"), order),
        nonnegative=nonnegative,
        max_iter=int(parameters["max_iter"]),
        tol=given_number(get("tol")),
        standardize=_standardize(get("standardize"), order),
        local=_local(
            given, parameters, is_needed=bool(periods or rooted or (scales and rooted is False))
        ),
        periods=periods,
        rooted=rooted,
        scales=scales,
        offsets=_switch("offsets", get("offsets", False)),
        limits=_limits(get("min_value"), get("max_value")),
        init=_init(get("init"), max_rank, nonnegative),
    )
    _check_compatible(settings, order)
    return settings


def check_indices(indices: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return (n, order) integer indices into `shape`, where negative ones count from the end."""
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
    outside = ((array >= shape) | (array < np.negative(shape))).any(axis=1)
    if outside.any():
        raise ValueError(f"Index {array[outside][0].tolist()} is outside the fitted shape {shape}.")
    return array % shape
