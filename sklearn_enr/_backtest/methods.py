"""Running one of the caller's methods, and checking what it returns."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._estimators.completer import ENRCompleter
from .._estimators.transformer import TensorEstimator
from .._filling.scales.base import Scale
from .._inputs.labels.naming import list_labels
from .._inputs.parameters import read_request
from .._inputs.request import Request
from .._typing import Array
from .._warnings import warn
from .cells import Cells
from .containers import in_container, read_result
from .imputers import fill_in_own_units, impute, is_an_imputer, takes_a_matrix


class Judged(NamedTuple):
    """How a method did on each hidden cell."""

    errors: Array
    """Each error is the fill minus the truth."""
    covered: Array
    """This is 1 where the band held the truth, 0 where it did not, and NaN if there is no band."""


def check_methods(methods: Any) -> None:
    if not isinstance(methods, Mapping) or not methods:
        raise ValueError(
            "methods must map names to estimators or to functions of X, as "
            f"{{'mean': SimpleImputer()}} does; got {methods!r}."
        )
    for name, method in methods.items():
        if isinstance(method, type):
            raise ValueError(f"Method {name!r} is a class. Give an instance: {method.__name__}().")
        if not (hasattr(method, "fit_transform") or callable(method)):
            raise ValueError(
                f"Method {name!r} must be an estimator with fit_transform, or a function of X; "
                f"got {method!r}."
            )


def _with_parts(method: Any) -> list[Any]:
    """List a method and its parameters, among which a pipeline has the estimators inside it."""
    if not hasattr(method, "get_params"):
        return [method]
    return [method, *method.get_params().values()]


def request_of(methods: Iterable[Any]) -> Request:
    """Return how to read `X`: by the keys, categories and code for gaps that estimators name."""
    estimators = [part for method in methods for part in _with_parts(method)]
    requests = [read_request(e.get_params()) for e in estimators if isinstance(e, TensorEstimator)]

    codes = [request.missing_values for request in requests]
    codes += [estimator.missing_values for estimator in estimators if is_an_imputer(estimator)]
    code = next((code for code in codes if isinstance(code, Real) and not math.isnan(code)), np.nan)

    keys = [r.keys for r in requests if r.keys is not None and not r.guesses_keys]
    categories = [r.fill_categories for r in requests if not isinstance(r.fill_categories, bool)]
    default = ENRCompleter()._config().request
    return default._replace(
        missing_values=code,
        keys=next(iter(keys), "auto"),
        fill_categories=next(iter(categories), False),
    )


def judge(
    name: Any, method: Any, cells: Cells, hidden: Array, coverage: float, angles: Scale | None
) -> Judged:
    """Run a method on the data without their `hidden` cells, and compare its fills with those."""
    given = np.where(hidden, np.nan, cells.values)
    if hasattr(method, "fit_transform"):
        method = clone(method, safe=False)
    try:
        result = _run(method, cells, given)
    except Exception as failure:
        failure.add_note(f"backtest was running the method {name!r}.")
        raise
    try:
        filled = result if takes_a_matrix(method) else read_result(cells.source, result)
        _check_in_place(given, filled)
        _check_filled(cells, hidden, filled)
    except ValueError as failure:
        raise ValueError(f"Method {name!r} cannot be judged. {failure}") from None

    def truth_near(values: Array) -> Array:
        """Return the hidden readings, with each angle within half a turn of the `values`."""
        truth = cells.values[hidden].astype(float)
        if angles is None:
            return truth
        return angles.beside(truth, values, cells.indices(hidden))

    errors = filled[hidden] - truth_near(filled[hidden])
    band = _band(name, method, cells, given, coverage)
    if band is None:
        return Judged(errors, np.full(len(errors), np.nan))
    lower, upper = (bound[hidden] for bound in band)
    truth = truth_near((lower + upper) / 2)
    return Judged(errors, ((lower <= truth) & (truth <= upper)).astype(float))


def _run(method: Any, cells: Cells, given: Array) -> Any:
    if not hasattr(method, "fit_transform"):
        return method(in_container(cells.source, given))
    for imputer in filter(is_an_imputer, _with_parts(method)):
        # The gaps are NaN by now, whichever code the caller had for them.
        if takes_a_matrix(method) or isinstance(imputer.missing_values, Real):
            imputer.set_params(missing_values=np.nan)
    if takes_a_matrix(method):
        return impute(method, cells, given)
    return fill_in_own_units(method, in_container(cells.source, given))


def _check_in_place(given: Array, filled: Array) -> None:
    """Refuse a result that holds every reading that it was given, but in other cells.

    A result whose readings have changed is allowed, since a method may smooth them.
    """
    shown = ~np.isnan(given)
    if np.array_equal(given[shown], filled[shown]):
        return
    readings, counts = np.unique(given[shown], return_counts=True)
    returned = np.sort(filled, axis=None)
    found = np.searchsorted(returned, readings, "right") - np.searchsorted(returned, readings)
    if (found >= counts).all():
        raise ValueError(
            "It returned the readings in another order. Keep the order of the rows and columns "
            "of X, as groupby(...).transform does, or restore it with reindex_like(X)."
        )


def _check_filled(cells: Cells, hidden: Array, filled: Array) -> None:
    left_open = hidden & np.isnan(filled)
    if left_open.any():
        labels = cells.variable_labels(np.unique(cells.variables[left_open]))
        raise ValueError(
            f"It left {np.count_nonzero(left_open)} of {np.count_nonzero(hidden)} hidden cells "
            f"open, in the variables {list_labels(labels)}. All methods are judged on the same "
            "cells, so each must fill them all. Interpolate with limit_direction='both', leave "
            "max_gap=None, or fill what remains with the mean."
        )


def _band(
    name: Any, method: Any, cells: Cells, given: Array, coverage: float
) -> list[Array] | None:
    """Return the lower and upper bounds of a fitted estimator, if it has any."""
    if not hasattr(method, "predict_interval"):
        return None
    try:
        bounds = method.predict_interval(in_container(cells.source, given), coverage)
    except ValueError as failure:
        warn(f"The coverage of method {name!r} is NaN, since it gave no bands. {failure}")
        return None
    return [read_result(cells.source, bound) for bound in bounds]
