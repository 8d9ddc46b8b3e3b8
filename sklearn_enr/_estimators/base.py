"""What the three estimators share: one CP model, fitted to observations."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data
from tensorly.cp_tensor import CPTensor

from .._backend import NUMPY, Backend, available_backend, choose_backend, host_dtype, move
from .._filling import Fit, Model, Predictor
from .._filling.predictor import mean
from .._inputs.arrays.numbers import check_fits_in_memory
from .._inputs.arrays.partitions import is_lazy
from .._inputs.parameters import check_indices, read_settings
from .._inputs.schema import Schema
from .._inputs.seeds import read_random_state
from .._inputs.tables.frames import has_columns
from .._observations import Observations, Partitioned, model_at, model_tensor
from .._search import LeastSquares, Progress, Result, Settings, Task, fit
from .._threads import use_threads
from .._typing import Array, Factors, Tensor
from .._validation.averaging import Errors
from ..solvers._penalty import column_norms
from .diagnostics import warn_of_fit
from .persistence import Persistent
from .summary import summarize

HOW_TO_VALIDATE = (
    "It was given both max_rank and alpha, continued a fit with other parameters, was stored by an "
    "earlier release, or had no entry to spare. Fit afresh with max_rank='auto' or alpha='auto', "
    "or wrap the estimator in ENREnsemble, which always validates."
)


class ENRBase(Persistent):
    """A subclass reads its input and calls `_fit_observations`. Answers come from `_predictor`."""

    _predictor: Predictor
    _schema: Schema
    _penalty: tuple[float, float]
    """The alpha and p that were used."""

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
    def _fitted(self) -> Fit:
        check_is_fitted(self)
        return self._predictor.members[0]

    @property
    def _model(self) -> Model:
        return self._fitted.model

    def _datafit(self) -> LeastSquares:
        return LeastSquares()

    def _settings(self, order: int) -> Settings:
        parameters = self.get_params(deep=False)
        settings = read_settings(parameters, order, datafit := self._datafit())
        if not self._continues:
            return settings
        (alpha, p), member = self._penalty, self._fitted
        open_p = isinstance(parameters["regularizer"], str) and isinstance(parameters["p"], str)
        if open_p and "p" in settings.regularizers[0].get_params() and not np.isnan(p):
            settings = read_settings(parameters | {"p": p}, order, datafit)
        local = member.blend is not None if settings.local is None else settings.local
        periods = member.periods if settings.periods is None else settings.periods
        rooted = member.root.n_rooted > 0 if settings.rooted is None else settings.rooted
        settings = settings.continuing(member.model, alpha, p)
        offsets = bool(member.model.offsets) if settings.offsets is None else settings.offsets
        return replace(settings, local=local, periods=periods, rooted=rooted, offsets=offsets)

    def _backends_to_fit(self, owner: Backend) -> tuple[Backend, Backend]:
        """The backend of `cp_`, and the one that does the arithmetic, for input on `owner`."""
        return choose_backend(self.backend, self._active_backend(), owner)

    def _backend_for(self, owner: Backend) -> Backend:
        """What a fitted model computes on. It may have come from a machine with other libraries."""
        named = self.backend and available_backend(self.backend).name
        return choose_backend(named, self._active_backend(), owner)[1]

    def _check_features(self, X: Any, n_features: int, reset: bool) -> None:
        """scikit-learn's record of column names and counts."""
        table: Any = X if has_columns(X) else np.empty((0, n_features))
        validate_data(
            self, table._meta if is_lazy(table) else table, skip_check_array=True, reset=reset
        )

    @property
    def _continues(self) -> bool:
        return bool(self.warm_start) and self.__sklearn_is_fitted__()

    def _learn(self, task: Task) -> Result:
        return fit(task)

    def _fit_observations(
        self,
        data: Observations,
        settings: Settings,
        number: int | None,
        positions: Sequence[Array] | None = None,
        **task: Any,
    ) -> Errors:
        """Set the fitted attributes, and return the errors on the validation entries.

        `number` is the estimator's in an ensemble, and only the first warns about the data.
        `positions` say where each mode's slices were in the fit that a warm start continues.
        The rest are fields of `Task`.
        """
        if not data.count:
            raise ValueError(
                f"Nothing is observed: every entry of X is missing (missing_values="
                f"{self.missing_values!r}). At least one must be observed."
            )
        seed = int(read_random_state(self.random_state).randint(2**31 - 1))
        task |= {
            "in_ensemble": number is not None,
            "earlier": self._model if self._continues else None,
        }
        with closing(Progress(self.verbose)) as progress:
            result = self._learn(Task(data, settings, seed=seed, progress=progress, **task))
            progress.finish()
        member, model = result.fitted, result.fitted.model
        if member.calibration is None and self._continues and self._is_like(result, settings):
            earlier = self._fitted.calibration
            member = replace(member, calibration=earlier and earlier.carried_to(data, positions))

        self._predictor, self._report = Predictor((member,)), result.report
        self._penalty = float(result.penalty[0]), float(result.penalty[1])
        self.alpha_, self.p_ = map(float, result.plain_penalty)
        self.rank_, self.smoothness_ = len(model.weights), model.structure.smooth_modes
        self.n_iter_, self.objective_history_ = len(result.history), result.history
        vars(self).pop("path_", None)
        if result.path is not None:
            self.path_ = result.path
        warn_of_fit(data, settings, result, about_data=not number)
        return Errors.of(result.splits, result.predictions)

    def _is_like(self, result: Result, settings: Settings) -> bool:
        """Whether a warm start has kept the kind of model that the last calibration describes."""
        old, new = (
            (m.blend is None, m.model.structure.order, m.model.standardize, m.model.nonnegative)
            for m in (self._fitted, result.fitted)
        )
        same_penalty = np.allclose(self._penalty, result.penalty, atol=0, equal_nan=True)
        return old == new and same_penalty and (settings.max_rank or 0) >= self.rank_

    def _record_schema(
        self, data: Observations, home: Backend, owner: Backend, dtype_name: str, **form: Any
    ) -> None:
        home = NUMPY if isinstance(data, Partitioned) else home
        form |= {"home": (home.name, home.device), "origin": (owner.name, owner.device)}
        self._schema = Schema(dtype_name=dtype_name, **form)

    @property
    def cp_(self) -> CPTensor:
        """The model as a tensorly `CPTensor`, on the backend that it was fitted on."""
        model, backend = self._model, available_backend(*self._schema.home)
        single = host_dtype(self._schema.dtype_name).itemsize < 8 or not backend.has_float64
        dtype = np.float32 if single and not backend.compiled else float
        weights, factors = model.weights, self._schema.by_axis(model.factors)
        if (layout := self._schema.layout) is not None:
            norms = column_norms(factors[layout.axis])
            weights, factors[layout.axis] = weights * norms, factors[layout.axis] / (norms + 1e-300)
        return backend.cp_tensor(weights.astype(dtype), [f.astype(dtype) for f in factors])

    @property
    def standardized_mode_(self) -> int | None:
        """The mode whose slices each have their own centre and scale, or None."""
        return self._model.units.mode

    @property
    def chosen_params_(self) -> dict[str, Any]:
        """Parameters that fit this kind of model again, with no search."""
        model, limits, (alpha, p) = self._model, self._model.structure.limits, self._penalty
        # A fit with a standardized mode spends a component on centres, and one on undoing them.
        spare = 2 * (model.units.mode is not None and model.centre_column is None)
        chosen: dict[str, Any] = {
            "max_rank": max(self.rank_ + spare * (not model.nonnegative), 1),
            "alpha": alpha,
            "p": "auto" if np.isnan(p) else p,
            "smooth_modes": dict(self.smoothness_) or None,
            "standardize": model.standardize,
        }
        for name, bounds in {"min_value": limits.low, "max_value": limits.high}.items():
            plain = bounds.tolist() if (bounds != bounds[0]).any() else float(bounds[0])
            chosen[name] = plain if np.isfinite(bounds).any() else None
        if "offsets" in vars(self):
            chosen["offsets"] = bool(model.offsets)
            # A mode whose offsets are all zero has no component, but room is kept for one.
            chosen["max_rank"] += (len(model.shape) - len(model.offsets)) * bool(model.offsets)
        return chosen | self._own_choices()

    def _own_choices(self) -> dict[str, Any]:
        """What a subclass adds to `chosen_params_`."""
        return {}

    def _summary_lines(self) -> dict[str, str]:
        text = f"rank {self.rank_}, alpha {self._penalty[0]:.3g}, p {self._penalty[1]:.3g}"
        count = len(self._model.offsets)
        return {"Model": text + f"; {count} of the components are damped offsets" * bool(count)}

    def summary(self) -> str:
        """The gaps seen, the choices made, and the validation error beside simple methods'.

        Returns
        -------
        str
            A few lines to print. Their wording may change: programs should read `chosen_params_`.
        """
        model, title = self._model, type(self).__name__
        return summarize(title, model, self._report, self._schema, self._summary_lines())

    def _expand(self, factors: Factors, backend: Backend) -> Tensor:
        check_fits_in_memory([len(factor) for factor in factors])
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
        models = [
            self._schema.by_axis(each.model.with_scores()) for each in self._predictor.members
        ]
        shape, backend = tuple(map(len, models[0])), self._schema.result_backend
        if indices is None:
            result = mean(self._expand(factors, backend.or_host) for factors in models)
            result = result.reshape(self._schema.given_shape or shape)
        else:
            columns = check_indices(move(indices, NUMPY), shape).T
            with use_threads(self.n_threads, columns.shape[1]):
                result = mean(model_at(factors, columns) for factors in models)
        return backend.deliver(result, self._schema.dtype_name)
