"""The parts of the estimators' documentation that they share."""

import inspect
import textwrap
from typing import TypeVar

T = TypeVar("T", bound=type)

_SHARED = {
    "model_parameters": """max_rank : int or "auto", default="auto"
        The most components. "auto" grows for as long as the validation error falls.
    alpha : float or "auto", default="auto"
        The penalty's weight, in the data's units. "auto" chooses it on validation entries. A
        number also switches off every parameter below that is "auto" and can be None or False.
    p : float in (0, 1] or "auto", default="auto"
        The Schatten exponent. For order d, "auto" chooses between 2/d and 1/d, or is 1/d beside
        a numeric `alpha`.
    regularizer : str or Regularizer, default="symmetric"
        A registered name, or an instance. An instance's own `p`, if set, must agree with `p`.
    solver : str or Solver, default="auto"
        A registered name, or an instance. "auto" is "als".
    smooth_modes : "auto", tuple of int, dict or None, default="auto"
        The ordered modes, along which neighbours are alike. "auto" finds them from the values and
        from date labels. Their strengths follow from the data, or are given as
        ``{mode: strength}``.
    standardize : "auto", int, "center" or None, default="auto"
        The mode whose slices are variables, each to have its own centre and scale. "center"
        gives all values one centre. The centres are a component, and count towards `max_rank`.
    min_value, max_value : "auto", float, array-like or None, default="auto"
        Bounds on what is filled or predicted; an array has one for each standardized variable.
        "auto" uses those that the data show, such as zero for counts and one for shares.
    nonnegative : bool or tuple of int, default=False
        Whether the factors must be non-negative, or the modes whose factors must.
    missing_values : float, default=np.nan
        A value that marks gaps. NaN always does. An undeclared code such as -9999 gives a
        warning, and informs no fill unless `alpha` is a number.""",
    "offsets": """offsets : "auto" or bool, default="auto"
        Whether each slice of each unordered mode gets a damped offset, as in models of ratings.
        They are components of `cp_`. "auto" tries them on noisy data if `max_rank` is "auto".""",
    "period": """period : "auto", int, dict or None, default="auto"
        The steps in a cycle, such as a day or a week, as ``{mode: steps}``, or as a number for the
        one ordered mode. "auto" tries those that the dates and the values suggest.""",
    "keys": """keys : "auto", list or None, default="auto"
        The columns or index levels of a table that say which place and time a row is; "index"
        stands for all levels. To `ENRCompleter`, keys that repeat name groups of rows, as in
        ``["school"]``. "auto" takes a row MultiIndex, or else finds the time, the places and the
        groups among the columns. None takes rows, and an xarray object's dates, as they come.""",
    "sample_shape": """sample_shape : tuple of int, optional
        Reads a 2-D `X` as ``(n_samples, *sample_shape)``. Results keep the shape of `X`.""",
    "run_parameters": """init : "auto", "random" or CPTensor, default="auto"
        The solver's start. "auto" grows one with ALS. From `max_rank` random components, or from
        a given model, the solver runs alone and no component is added.
    max_iter : int, default=500
        The most iterations of the final solve.
    tol : float or "auto", default="auto"
        The relative change in the objective at which to stop. "auto" is 1e-4. If the search finds
        no clear rank it is 1e-3, or 1e-2 for a smooth completion. Below 1e-6 the fit runs in double
        precision. Zero runs all `max_iter` iterations.
    warm_start : bool, default=False
        Whether to continue from the last fit, keeping its choice of anything that is "auto".
    backend : {"numpy", "pytorch", "cupy"}, optional
        Where the data are held. The default is the input's own library if that is Torch or CuPy,
        and otherwise tensorly's active backend.
    n_threads : int, optional
        The default is every core allowed, within the limit that joblib sets in its workers.
    random_state : int, RandomState or Generator, optional
        Seeds the start and the validation entries.
    verbose : bool, default=False
        Whether to show a progress bar.""",
    "attributes": """cp_ : tensorly.cp_tensor.CPTensor
        The model, with unit columns and falling weights. In every mode but the first that may
        have signs, each column's largest entry is positive.
    rank_ : int
        The number of components.
    alpha_ : float
        The penalty's weight, ready to pass as `alpha`. Doing so switches off any smooth modes that
        the fit found by itself. So if there are some, `alpha_` and `p_` are the firmer penalty
        that the data need without them, and the one that was used is in `chosen_params_`.
    p_ : float
        The Schatten exponent that goes with `alpha_`; NaN for a regularizer that is not a power.
    smoothness_ : dict
        The strength of each smooth mode.
    standardized_mode_ : int or None
        The mode whose slices each have their own centre and scale.
    chosen_params_ : dict
        What the fit chose. ``clone(model).set_params(**model.chosen_params_)`` needs no search.
    n_iter_ : int
        The iterations of the final solve.
    objective_history_ : ndarray of shape (n_iterations,)
        The objective after each of them, in the data's units.
    path_ : dict of ndarray
        After an automatic choice, a row for each trial: "alpha", "p", "rank", "held_out_error"
        and "chosen", and any outlier or smoothness parameters.
    n_features_in_ : int
        The length of axis 1 of `X`.
    feature_names_in_ : ndarray of str
        The column names, if `X` had any.""",
}


def with_shared_docs(cls: T) -> T:
    """Fill in a public estimator's docstring, and make its pickles name the top-level package."""
    # Python strips the indentation of docstrings since 3.13, so both parts lose theirs here.
    docstring = inspect.cleandoc(cls.__doc__ or "")
    for name, text in _SHARED.items():
        docstring = docstring.replace(f"{{{name}}}", textwrap.dedent(f"    {text}"))
    cls.__doc__ = docstring
    cls.__module__ = "sklearn_enr"
    return cls
