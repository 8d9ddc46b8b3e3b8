"""What the three estimators share: one CP model, fitted to observations."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data
from tensorly.cp_tensor import CPTensor

from .._backend import NUMPY, Backend, available_backend, choose_backend, host_dtype, move
from .._inputs.frames import has_columns
from .._inputs.numbers import check_fits_in_memory
from .._inputs.parameters import OFF, check_indices, read_settings
from .._inputs.partitions import is_lazy
from .._inputs.seeds import read_random_state
from .._intervals import Calibration, Errors, calibrate
from .._models import Model
from .._models.limits import Limits
from .._models.predictor import Predictor
from .._observations import Observations, Partitioned, model_at, model_tensor
from .._search import Fit, Outcome, Progress, Settings, fit_everything
from .._threads import use_threads
from .._typing import Array, Factors, Tensor
from .diagnostics import warn_of_fit
from .members import Member, Members
from .persistence import Persistent
from .summary import summarize

HOW_TO_VALIDATE = (
    "It was given both max_rank and alpha, continued a fit with other parameters, was stored by an "
    "earlier release, or had no entry to spare. Fit afresh with max_rank='auto' or alpha='auto', "
    "or wrap the estimator in ENREnsemble, which always validates."
)


class ENRBase(Persistent):
    """A subclass reads its input and calls `_fit_observations`."""

    _on_keys: ClassVar[bool] = False
    _stored_calibration: dict[str, Any] | None

    max_iter: int
    warm_start: bool
    backend: str | None
    n_threads: int | None
    random_state: Any
    verbose: bool
    missing_values: Any
    get_params: Any
    _get_param_names: Any
    n_features_in_: int
    _mode_names: Sequence[str | None]
    _mode_labels: Sequence[Array | None]

    def _keep_parameters(self, parameters: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in parameters.items() if name != "self"})

    def _upgrade_format_1(self, state: dict[str, Any]) -> None:
        super()._upgrade_format_1(state)
        added = OFF | {"init": "auto"}
        for name in self._get_param_names() & added.keys():
            state.setdefault(name, added[name])
        if "_stored_model" in state:
            state |= {"_stored_limits": dict(vars(Limits.none())), "_report": {}}
            state |= {"_stored_calibration": None, "_alpha": state["alpha_"], "_p": state["p_"]}

    def __sklearn_is_fitted__(self) -> bool:
        return "_stored_model" in vars(self)

    @property
    def _model(self) -> Model:
        check_is_fitted(self)
        return Model(**self._stored_model)

    @property
    def _limits(self) -> Limits:
        return Limits(**self._stored_limits)

    @property
    def _predictor(self) -> Predictor:
        return Predictor(self._model, self._limits)

    @property
    def _calibration(self) -> Calibration | None:
        check_is_fitted(self)
        return None if (stored := self._stored_calibration) is None else Calibration(**stored)

    @property
    def _member(self) -> Member:
        """All that an ensemble needs of this fit."""
        return Member(self._predictor, self._calibration)

    def _alone(self, owner: Backend) -> Members:
        return Members([self._member], self._backend_for(owner), self.n_threads)

    def _settings(self, order: int) -> Settings:
        return read_settings(self.get_params(deep=False), order)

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

    def _keeping_choices(self, settings: Settings) -> Settings:
        """`settings` with the last fit's choice of whatever is open."""
        parameters = self.get_params(deep=False)
        open_p = isinstance(parameters["regularizer"], str) and isinstance(parameters["p"], str)
        if open_p and "p" in settings.regularizers[0].get_params() and not np.isnan(self._p):
            settings = read_settings(parameters | {"p": self._p}, len(settings.smooth))
        return replace(settings.keeping(self._model, self._alpha, self._p), init="auto")

    def _fit_observations(
        self,
        data: Observations,
        settings: Settings,
        start: Factors | None,
        member: int | None,
        values: Callable[[], Array] | None = None,
        positions: Sequence[Array] | None = None,
    ) -> Errors:
        """Set the fitted attributes, and return the errors on the validation entries.

        A `member` of an ensemble always validates, and only number 0 warns about the data.
        `values` gives the dense tensor on the host, where there is one for the field to learn.
        `positions` say where each mode's slices were in the fit that a `start` comes from.
        """
        if not data.count:
            raise ValueError(
                f"Nothing is observed: every entry of X is missing (missing_values="
                f"{self.missing_values!r}). At least one must be observed."
            )
        seed = int(read_random_state(self.random_state).randint(2**31 - 1))
        with closing(Progress(self.verbose)) as progress:
            if start is not None:
                settings = self._keeping_choices(settings)
            validate = member is not None
            outcome = fit_everything(data, settings, seed, progress, start, values, validate)
            calibration = None
            if validate or hasattr(self, "predict_interval"):
                calibration = calibrate(data, outcome, self._on_keys)
            progress.finish()
        if calibration is None and start is not None and self._is_like(outcome, settings):
            earlier = self._calibration
            calibration = None if earlier is None else earlier.carried_to(data, positions)
        self._stored_calibration = None if calibration is None else dict(vars(calibration))
        self._calibrate_scores(data, outcome.fit, start is not None)
        self._record(outcome.fit)
        self._record_outcome(outcome)

        warn_of_fit(data, settings, outcome, about_data=not member)
        return Errors.of(outcome)

    def _is_like(self, outcome: Outcome, settings: Settings) -> bool:
        """Whether a warm start has kept the kind of model that the last calibration describes."""
        old, new = self._predictor, outcome.fit
        return (
            np.allclose([self._alpha, self._p], [new.alpha, new.p], atol=0, equal_nan=True)
            and (settings.max_rank or 0) >= self.rank_
            and (old.blend is None) == (outcome.blend is None)
            and all(
                getattr(old.model, name) == getattr(new.model, name)
                for name in ("smooth", "smoothness", "standardize", "nonnegative")
            )
        )

    def _calibrate_scores(self, data: Observations, fit: Fit, continued: bool) -> None:
        """For a subclass that scores outliers."""

    def _record(self, fit: Fit) -> None:
        model = fit.model
        self._stored_model = dict(vars(model))
        self.rank_, self._alpha, self._p = len(model.weights), float(fit.alpha), float(fit.p)
        self.alpha_, self.p_ = map(float, fit.plain_penalty or (fit.alpha, fit.p))
        self.smoothness_ = {j: float(s) for j, s in enumerate(model.smoothness) if model.smooth[j]}
        self.n_iter_, self.objective_history_ = len(fit.history), fit.history
        vars(self).pop("path_", None)
        if fit.path is not None:
            self.path_ = fit.path

    def _record_outcome(self, outcome: Outcome) -> None:
        self._stored_limits, self._report = dict(vars(outcome.limits)), outcome.report

    def _record_form(
        self, data: Observations, backend: Backend, owner: Backend, dtype_name: str
    ) -> None:
        """Remember where `cp_` and other results belong."""
        backend = NUMPY if isinstance(data, Partitioned) else backend
        self._cp_backend = backend.name, backend.device
        self._result_backend = owner.name, owner.device
        self._result_dtype = dtype_name

    @property
    def cp_(self) -> CPTensor:
        """The model as a tensorly `CPTensor`, on the backend that it was fitted on."""
        model, backend = self._model, available_backend(*self._cp_backend)
        single = host_dtype(self._result_dtype).itemsize < 8 or not backend.has_float64
        dtype = np.float32 if single and not backend.compiled else float
        return backend.cp_tensor(
            model.weights.astype(dtype), [f.astype(dtype) for f in model.factors]
        )

    @property
    def standardized_mode_(self) -> int | None:
        """The mode whose slices each have their own centre and scale, or None."""
        return self._model.standardized_mode

    @property
    def chosen_params_(self) -> dict[str, Any]:
        """Parameters that fit this kind of model again, with no search."""
        model, limits = self._model, self._limits
        # A fit with a standardized mode spends a component on centres, and one on undoing them.
        spare = 2 * (model.standardized_mode is not None and model.centre_column is None)
        chosen = {
            "max_rank": max(self.rank_ + spare * (not model.nonnegative), 1),
            "alpha": self._alpha,
            "p": "auto" if np.isnan(self._p) else self._p,
            "smooth_modes": dict(self.smoothness_) or None,
            "standardize": model.standardize,
        }
        for name, bounds in {"min_value": limits.low, "max_value": limits.high}.items():
            plain = bounds.tolist() if (bounds != bounds[0]).any() else float(bounds[0])
            chosen[name] = plain if np.isfinite(bounds).any() else None
        return chosen | self._own_choices()

    def _own_choices(self) -> dict[str, Any]:
        """What a subclass adds to `chosen_params_`."""
        return {}

    def _summary_lines(self) -> dict[str, str]:
        return {"Model": f"rank {self.rank_}, alpha {self._alpha:.3g}, p {self._p:.3g}"}

    def summary(self) -> str:
        """The gaps seen, the choices made, and the validation error beside simple methods'.

        Returns
        -------
        str
            A few lines to print. Their wording may change: programs should read `chosen_params_`.
        """
        model, title = self._model, type(self).__name__
        lines = self._summary_lines()
        return summarize(title, model, self._limits, self._report, self._mode_names, lines)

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
        model, backend = self._model, available_backend(*self._result_backend)
        if indices is None:
            result = self._expand(model.with_scores(), backend.or_host)
        else:
            columns = check_indices(move(indices, NUMPY), model.shape).T
            with use_threads(self.n_threads):
                result = model_at(model.with_scores(), columns)
        return backend.deliver(result, self._result_dtype)
