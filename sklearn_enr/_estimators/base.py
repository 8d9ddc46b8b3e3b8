"""What the three estimators share: one CP model, fitted to observations."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data
from tensorly.cp_tensor import CPTensor

from .._backend import (
    NUMPY,
    Backend,
    available_backend,
    choose_backend,
    host_dtype,
    move,
    without_autocast,
)
from .._enr.datafit import LeastSquares
from .._enr.model import Model
from .._enr.progress import Progress
from .._enr.task import Settings
from .._filling import Member, Predictor
from .._filling.predictor import mean
from .._inputs.arrays.numbers import check_fits_in_memory
from .._inputs.arrays.partitions import is_lazy
from .._inputs.libraries import has_columns, with_visible_names
from .._inputs.parameters import check_indices, read_settings
from .._inputs.schema import Schema
from .._inputs.seeds import read_random_state
from .._observations import Observations, model_at, model_tensor
from .._search import Result, Task, fit
from .._search.bands.averaging import Errors
from .._threads import use_threads
from .._typing import Array, Factors, Tensor
from ..solvers._penalty import column_norms
from ..solvers._signs import can_hold_centres
from .components import components_as_dataset
from .diagnostics import warn_of_fit
from .persistence import Persistent
from .summary import summarize
from .warm_start import continued_settings, is_same_kind

HOW_TO_VALIDATE = (
    "It was given both max_rank and alpha, continued a fit with other parameters, was stored by an "
    "earlier release, or had no entry to spare. Fit afresh with max_rank='auto' or alpha='auto', "
    "or wrap the estimator in ENREnsemble, which always validates."
)


def _max_rank_for(model: Model) -> int:
    """The `max_rank` that leaves a fit with these parameters room for this model."""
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
    """Each variable's bound, as `min_value` and `max_value` take them."""
    if not np.isfinite(bounds).any():
        return None
    if (bounds == bounds[0]).all():
        return float(bounds[0])
    return bounds.tolist()


class ENRBase(Persistent):
    """A subclass reads its input and calls `_result_for` and `_keep`. `_predictor` answers."""

    _predictor: Predictor
    _schema: Schema
    _penalty: tuple[float, float]
    """The alpha and p that were used."""

    alpha: float | str
    max_iter: int
    warm_start: bool
    backend: str | None
    n_threads: int | None
    random_state: Any
    verbose: bool
    missing_values: Any
    get_params: Any
    n_features_in_: int

    def _keep_parameters(self, parameters: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in parameters.items() if name != "self"})

    def __sklearn_is_fitted__(self) -> bool:
        return "_predictor" in vars(self)

    @property
    def _fitted(self) -> Member:
        check_is_fitted(self)
        return self._predictor.members[0]

    @property
    def _model(self) -> Model:
        return self._fitted.model

    def _datafit(self) -> LeastSquares:
        return LeastSquares()

    def _settings(self, order: int) -> Settings:
        parameters = self.get_params(deep=False)
        settings = read_settings(parameters, order, self._datafit())
        if self._continues:
            return continued_settings(settings, parameters, self._fitted, self._penalty)
        return settings

    def _backends_to_fit(self, owner: Backend, in_chunks: bool) -> tuple[Backend, Backend]:
        """The backend of `cp_`, and the one that does the arithmetic, for input on `owner`."""
        chosen = choose_backend(self.backend, self._active_backend(), owner)
        # Dask's chunks are worked on in NumPy.
        return (NUMPY, NUMPY) if in_chunks else chosen

    def _backend_for(self, owner: Backend) -> Backend:
        """What a fitted model computes on. It may have come from a machine with other libraries."""
        named = None if self.backend is None else available_backend(self.backend).name
        return choose_backend(named, self._active_backend(), owner)[1]

    def _check_features(self, X: Any, n_features: int, reset: bool) -> None:
        """scikit-learn's record of column names and counts."""
        table: Any = X
        if not has_columns(X):
            table = np.empty((0, n_features))
        elif is_lazy(X):
            table = X._meta
        validate_data(self, with_visible_names(table), skip_check_array=True, reset=reset)

    @property
    def _continues(self) -> bool:
        return bool(self.warm_start) and self.__sklearn_is_fitted__()

    def _learn(self, task: Task) -> Result:
        return fit(task)

    def _result_for(
        self, data: Observations, settings: Settings, number: int | None, **task: Any
    ) -> Result:
        """Fit a model. `number` is the estimator's in an ensemble, and the rest are `Task`'s."""
        if not data.count:
            raise ValueError(
                f"Nothing is observed: every entry of X is missing (missing_values="
                f"{self.missing_values!r}). At least one must be observed."
            )
        seed = int(read_random_state(self.random_state).randint(2**31 - 1))
        task["in_ensemble"] = number is not None
        task["earlier"] = self._model if self._continues else None
        with closing(Progress(self.verbose)) as progress:
            result = self._learn(
                Task(data=data, settings=settings, seed=seed, progress=progress, **task)
            )
            progress.finish()
        return result

    def _keep(
        self,
        result: Result,
        data: Observations,
        settings: Settings,
        number: int | None,
        positions: Sequence[Array] | None = None,
    ) -> Errors:
        """Set the fitted attributes, and return the errors on the validation entries.

        In an ensemble only the first member, whose `number` is 0, warns about the data.
        `positions` say where each mode's slices were in the fit that a warm start continues.
        """
        if self._keeps_calibration(result, settings):
            assert self._fitted.calibration is not None
            calibration = self._fitted.calibration.carried_to(data, positions)
            result = result._replace(member=replace(result.member, calibration=calibration))

        self._record_result(result)
        warn_of_fit(data, settings, result, about_data=not number)
        return Errors.of(result.splits, result.predictions)

    def _keeps_calibration(self, result: Result, settings: Settings) -> bool:
        """Whether a warm start, which validated nothing, left the earlier bands still true."""
        if not self._continues or result.member.calibration is not None:
            return False
        if self._fitted.calibration is None or not is_same_kind(self._fitted, result.member):
            return False
        same_penalty = np.allclose(self._penalty, result.penalty, atol=0, equal_nan=True)
        return same_penalty and settings.max_rank is not None and settings.max_rank >= self.rank_

    def _record_result(self, result: Result) -> None:
        model = result.member.model
        self._predictor = Predictor((result.member,))
        self._report = result.report
        self._penalty = float(result.penalty[0]), float(result.penalty[1])
        self.alpha_ = float(result.plain_penalty[0])
        self.p_ = float(result.plain_penalty[1])
        self.rank_ = len(model.weights)
        self.smoothness_ = model.structure.smooth_modes
        self.n_iter_ = len(result.history)
        self.objective_history_ = result.history
        vars(self).pop("path_", None)
        if result.path is not None:
            self.path_ = result.path

    def _record_schema(self, home: Backend, owner: Backend, dtype_name: str, **form: Any) -> None:
        """The rest are fields of `Schema`."""
        self._schema = Schema(
            home=(home.name, home.device),
            origin=(owner.name, owner.device),
            dtype_name=dtype_name,
            **form,
        )

    @property
    def cp_(self) -> CPTensor:
        """The model as a tensorly `CPTensor`, on the backend that it was fitted on."""
        model = self._fitted.whole_model
        weights = model.weights
        schema = self._schema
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
        return self._model.units.mode

    @property
    def chosen_params_(self) -> dict[str, Any]:
        """Parameters that fit this kind of model again, with no search."""
        model = self._model
        limits = model.structure.limits
        alpha, p = self._penalty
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
        """What a subclass adds to `chosen_params_`."""
        return {}

    def _summary_lines(self) -> dict[str, str]:
        alpha, p = self._penalty
        text = f"rank {self.rank_}, alpha {alpha:.3g}, p {p:.3g}"
        if self._model.offsets:
            text += f"; {len(self._model.offsets)} of the components are damped offsets"
        lines = {"Model": text}
        if "slab" in self._report:
            n_fitted, n_samples = self._report["slab"]
            lines["Slab"] = f"{n_fitted:,} of the {n_samples:,} samples were fitted, in the client"
        return lines

    def summary(self) -> str:
        """The gaps seen, the choices made, and the validation error beside simple methods'.

        Returns
        -------
        str
            A few lines to print. Their wording may change: programs should read `chosen_params_`.
        """
        model = self._model
        title = type(self).__name__
        return summarize(title, model, self._report, self._schema, self._summary_lines())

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
        return components_as_dataset(self._fitted.whole_model, self._schema)

    def _expand(self, factors: Factors, backend: Backend) -> Tensor:
        check_fits_in_memory([len(factor) for factor in factors])
        with without_autocast():
            return model_tensor([backend.send(factor) for factor in factors])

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
        check_is_fitted(self)
        fits = self._predictor.members
        models = [self._schema.by_axis(each.whole_model.with_scores()) for each in fits]
        shape = tuple(map(len, models[0]))
        backend = self._schema.result_backend
        if indices is None:
            result = mean(self._expand(factors, backend.or_host) for factors in models)
            result = result.reshape(self._schema.given_shape or shape)
        else:
            columns = check_indices(move(indices, NUMPY), shape).T
            with use_threads(self.n_threads, columns.shape[1]):
                result = mean(model_at(factors, columns) for factors in models)
        return backend.deliver(result, self._schema.dtype_name)
