"""What the three estimators share: their parameters, and a view of what they have learned."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted
from tensorly.cp_tensor import CPTensor

from .._backend import NUMPY, Backend, available_backend, host_dtype, move, without_autocast
from .._enr.datafit import LeastSquares
from .._enr.model import Model
from .._filling.predictor import mean
from .._fitted import Config, Fitted, Stream
from .._inputs.arrays.numbers import check_fits_in_memory
from .._inputs.parameters import check_indices
from .._observations import model_at, model_tensor
from .._threads import use_threads
from .._typing import Array, Factors, Tensor
from ..solvers._penalty import column_norms
from ..solvers._signs import can_hold_centres
from .components import components_as_dataset
from .summary import summarize

HOW_TO_VALIDATE = (
    "It was given both max_rank and alpha, continued a fit with other parameters, was stored by an "
    "earlier release, or had no entry to spare. Fit afresh with max_rank='auto' or alpha='auto', "
    "or wrap the estimator in ENREnsemble, which always validates."
)


def _max_rank_for(model: Model) -> int:
    """Return the `max_rank` that leaves a fit with these parameters room for this model."""
    rank = len(model.weights)
    order = len(model.shape)
    mode = model.units.mode
    has_scales_only = mode is not None and model.centre_column is None
    if has_scales_only and can_hold_centres(model.nonnegative, order, mode):
        # A fit with a standardized mode spends a component on centres, and one on undoing them.
        rank += 2
    if model.offsets:
        # A mode whose offsets are all zero has no component, but room is kept for one.
        rank += order - len(model.offsets)
    return max(rank, 1)


def _as_parameter(bounds: Array) -> list[float] | float | None:
    """Return each variable's bound, as `min_value` and `max_value` take them."""
    if not np.isfinite(bounds).any():
        return None
    if (bounds == bounds[0]).all():
        return float(bounds[0])
    return bounds.tolist()


def expand(factors: Factors, backend: Backend) -> Tensor:
    """Return the whole tensor of a CP model, if it fits in memory."""
    check_fits_in_memory([len(factor) for factor in factors])
    with without_autocast():
        return model_tensor([backend.send(factor) for factor in factors])


class ENRBase:
    """A subclass fits by assigning `_state`, once. Every fitted attribute is a view of it."""

    _state: Fitted | Stream

    warm_start: bool
    n_threads: int | None
    get_params: Callable[..., dict[str, Any]]
    _active_backend: Callable[[], str]

    def _keep_parameters(self, parameters: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in parameters.items() if name != "self"})

    def _datafit(self) -> LeastSquares:
        return LeastSquares()

    def _config(self) -> Config:
        parameters = self.get_params(deep=False)
        return Config(type(self).__name__, parameters, self._datafit(), self._active_backend())

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    @property
    def _fitted(self) -> Fitted:
        check_is_fitted(self)
        if isinstance(self._state, Fitted):
            return self._state
        return self._state.fitted

    @property
    def n_features_in_(self) -> int:
        """The length of axis 1 of the data that were fitted."""
        return self._fitted.features.count

    @property
    def feature_names_in_(self) -> Array:
        """The names of the columns that were fitted, if they had any."""
        names = self._fitted.features.names
        if names is None:
            raise AttributeError("feature_names_in_ needs a fit to a table with named columns.")
        return names

    @property
    def rank_(self) -> int:
        """The number of components."""
        return len(self._fitted.model.weights)

    @property
    def alpha_(self) -> float:
        """The penalty's weight, ready to pass as `alpha`."""
        return self._fitted.record.plain_penalty[0]

    @property
    def p_(self) -> float:
        """The Schatten exponent that goes with `alpha_`."""
        return self._fitted.record.plain_penalty[1]

    @property
    def smoothness_(self) -> dict[int, float]:
        """The strength of each smooth mode."""
        return self._fitted.model.structure.smooth_modes

    @property
    def n_iter_(self) -> int:
        """The number of iterations of the final solve."""
        return len(self._fitted.record.history)

    @property
    def objective_history_(self) -> Array:
        """The objective after each iteration of the final solve."""
        return self._fitted.record.history

    @property
    def path_(self) -> dict[str, Array]:
        """The trials of the search, if the fit made an automatic choice."""
        path = self._fitted.record.path
        if path is None:
            raise AttributeError("path_ needs a fit that made a choice on validation entries.")
        return path

    @property
    def cp_(self) -> CPTensor:
        """The model as a tensorly `CPTensor`, on the backend that it was fitted on."""
        model = self._fitted.member.whole_model
        weights = model.weights
        schema = self._fitted.schema
        factors = schema.by_axis(model.factors)
        if schema.layout is not None:
            # The factor of the caller's axis is put together from others, and needs unit columns.
            axis = schema.layout.axis
            norms = column_norms(factors[axis])
            weights = weights * norms
            factors[axis] = factors[axis] / (norms + 1e-300)

        backend = available_backend(*schema.home)
        single = host_dtype(schema.dtype_name).itemsize < 8 or not backend.has_float64
        dtype = np.float32 if single and not backend.compiled else float
        return backend.cp_tensor(weights.astype(dtype), [f.astype(dtype) for f in factors])

    @property
    def standardized_mode_(self) -> int | None:
        """The mode whose slices each have their own centre and scale, or None."""
        return self._fitted.model.units.mode

    @property
    def chosen_params_(self) -> dict[str, Any]:
        """Parameters that fit this kind of model again, with no search."""
        model = self._fitted.model
        limits = model.structure.limits
        alpha, p = self._fitted.record.penalty
        chosen: dict[str, Any] = {
            "max_rank": _max_rank_for(model),
            "alpha": alpha,
            "p": "auto" if np.isnan(p) else p,
            "smooth_modes": dict(self.smoothness_) or None,
            "standardize": model.standardize,
            "min_value": _as_parameter(limits.low),
            "max_value": _as_parameter(limits.high),
        }
        if hasattr(self, "offsets"):
            chosen["offsets"] = bool(model.offsets)
        return chosen | self._own_choices()

    def _own_choices(self) -> dict[str, Any]:
        """Return what a subclass adds to `chosen_params_`."""
        return {}

    def _summary_lines(self) -> dict[str, str]:
        alpha, p = self._fitted.record.penalty
        text = f"rank {self.rank_}, alpha {alpha:.3g}, p {p:.3g}"
        if self._fitted.model.offsets:
            text += f"; {len(self._fitted.model.offsets)} of the components are damped offsets"
        lines = {"Model": text}
        if "slab" in self._fitted.record.report:
            n_fitted, n_samples = self._fitted.record.report["slab"]
            lines["Slab"] = f"{n_fitted:,} of the {n_samples:,} samples were fitted, in the client"
        return lines

    def summary(self) -> str:
        """The gaps seen, the choices made, and the validation error beside simple methods'.

        Returns
        -------
        str
            A few lines to print. Their wording may change: programs should read `chosen_params_`.
        """
        return summarize(type(self).__name__, self._fitted, self._summary_lines())

    def components_to_xarray(self) -> Any:
        """The components, under the names and labels of the data that were fitted.

        A panel in rows has a factor for each of its keys, where `cp_` has one for all its rows.

        Returns
        -------
        xarray.Dataset
            "weights" along "component", and for each mode "<name>_factor" along that mode and
            "component". A mode with no name is "mode_<number>", or "variable" for the columns of
            a table. The model is the sum over components of the weight times the factors.

        Examples
        --------
        >>> from sklearn_enr import ENRCompleter, datasets
        >>> X, _ = datasets.make_completion((20, 15, 10), rank=2, random_state=0)
        >>> list(ENRCompleter(random_state=0).fit(X).components_to_xarray())
        ['weights', 'mode_0_factor', 'mode_1_factor', 'mode_2_factor']
        """
        return components_as_dataset(self._fitted.member.whole_model, self._fitted.schema)

    def reconstruct(self, indices: Any = None) -> Tensor:
        """The fitted model, whole or at some entries.

        Parameters
        ----------
        indices : array-like of shape (n, order), optional
            Positions in the tensor. They cost O(n x rank), whatever the tensor's size.

        Returns
        -------
        array
            The whole tensor, or its n values at `indices`.
        """
        schema = self._fitted.schema
        members = self._fitted.predictor.members
        models = [schema.by_axis(each.whole_model.with_scores()) for each in members]
        shape = tuple(map(len, models[0]))
        backend = schema.result_backend
        if indices is None:
            result = mean(expand(factors, backend.or_host) for factors in models)
            result = result.reshape(schema.given_shape or shape)
        else:
            columns = check_indices(move(indices, NUMPY), shape).T
            with use_threads(self.n_threads, columns.shape[1]):
                result = mean(model_at(factors, columns) for factors in models)
        return backend.deliver(result, schema.dtype_name)
