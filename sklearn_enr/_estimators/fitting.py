"""Reading a whole tensor, and fitting it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone

from .._backend import NUMPY, Backend
from .._checks import check_choice
from .._enr.task import Settings
from .._filling import Predictor
from .._filling.apply import Applied, Options, apply
from .._inputs.arrays.codes import warn_of_codes
from .._inputs.arrays.partitions import is_lazy
from .._inputs.arrays.tensors import TensorInput
from .._inputs.libraries import has_columns
from .._inputs.parameters import read_request
from .._inputs.reading import read_like, read_to_fit
from .._inputs.request import Request
from .._inputs.tables.arranging import KeysDoNotFit
from .._observations import Fold, Observations
from .._search import Result
from .._search.bands.averaging import Errors
from .._threads import use_threads
from .._typing import Array, Factors
from .._warnings import warn
from ..solvers._penalty import keep_columns
from .base import ENRBase
from .long_gaps import across_slabs, check_max_gap, gap_limit


def sample_names(source: TensorInput) -> Array | None:
    """Of an array that has dates along a later mode, the samples' labels, if they are distinct."""
    if source.roles is not None or not any(mode != 0 for mode in source.clocks()):
        return None
    names = source.axes.labels[0]
    return names if names is not None and len(np.unique(names)) == len(names) else None


class TensorFitter(ENRBase):
    """An estimator whose `X` is the tensor, with samples on axis 0."""

    _outputs: ClassVar[tuple[str, ...]]
    output: str
    sample_shape: Any
    period: Any
    init: Any
    _land: Array | None = None

    @property
    def _max_gap(self) -> Any:
        return getattr(self, "max_gap", None)

    def _request(self) -> Request:
        check_choice("output", self.output, self._outputs)
        check_max_gap(self._max_gap)
        return read_request(self.get_params(deep=False))

    def _placed(self, source: TensorInput) -> TensorInput:
        """The input where the arithmetic will be done."""
        if self._backend_for(source.owner) == NUMPY:
            return source.on_host()
        return source

    def _read(self, X: Any) -> TensorInput:
        return self._placed(read_to_fit(X, self._request()))

    def _read_like_fitted(self, X: Any) -> TensorInput:
        """Read samples, which must match the fitted tensor in every mode but the first."""
        model = self._model
        schema = self._schema
        request = self._request()
        if has_columns(X) and not is_lazy(X):
            self._check_features(X, self.n_features_in_, reset=False)
        # New slices are learned from the fitted samples, but their units could not be.
        movable = [mode != model.units.mode for mode in range(len(model.shape))]
        try:
            source = self._placed(read_like(X, request, schema.roles, schema.layout, movable))
        except KeysDoNotFit as failure:
            if schema.roles is None or schema.roles.guess is None:
                raise
            return self._fitted_by_itself(X, failure)
        self._check_sample_shape(source)
        schema.check(source)
        if not has_columns(X) and hasattr(self, "feature_names_in_"):
            self._check_features(X, self.n_features_in_, reset=False)
        return source

    def _fitted_by_itself(self, X: Any, reason: Exception) -> TensorInput:
        """A table that the fit's guess at its keys does not suit, with a fit of its own."""
        warn(f"{reason} For now, X is fitted by itself.")
        own = clone(self).set_params(warm_start=False)
        source = own._read(X)
        own._fit(source)
        return replace(source, own_fit=own._predictor)

    def _check_sample_shape(self, source: TensorInput) -> None:
        shape = list(self._model.shape)
        if source.moved is not None:
            for mode in source.moved.slices:
                shape[mode] = source.shape[mode]
        expected = tuple(shape[1:])
        given = source.shape[1:]
        if given != expected:
            raise ValueError(
                f"X has {math.prod(given)} features, but {type(self).__name__} is expecting "
                f"{math.prod(expected)} features as input: a sample must have shape {expected}, "
                f"not {given}."
            )

    def _read_to_fit(self, X: Any) -> TensorInput:
        if not self._continues:
            return self._read(X)
        source = self._read_like_fitted(X)
        if source.own_fit is not None:
            raise ValueError("X has too many new keys to continue the fit. Use warm_start=False.")
        return source

    def _places(self, source: TensorInput) -> Array | None:
        """If the samples have names, where each was in the fit; -1 if it is new."""
        names = sample_names(source)
        fitted = self._schema.labels[0]
        if names is None or fitted is None or len(fitted) != self._model.shape[0]:
            return None
        places = {name: place for place, name in enumerate(fitted.tolist())}
        return np.array([places.get(name, -1) for name in names.tolist()])

    def _apply(
        self, source: TensorInput, limit_gaps: bool = False, hidden: Fold | None = None
    ) -> Applied:
        """The fit, ready to give any result for `source`. It is the only way to one."""
        limit = None
        predictor = source.own_fit or self._predictor
        if limit_gaps:
            limit = gap_limit(self._max_gap, predictor.members[0].model.ordered, source.clocks())
        if limit is not None:
            limit = limit._replace(land=self._land)
            if source.is_lazy:
                source, limit = across_slabs(source, limit)
        backend = self._backend_for(source.origin[0])
        options = Options(backend, self.n_threads, limit, self._places(source))
        return apply(predictor, source, options, hidden)

    def _settings_for(self, source: TensorInput) -> Settings:
        settings = self._settings(len(source.shape))
        if self._continues and isinstance(self.period, str):
            # A period that was only found gives way to data that are too short to show it.
            found = self._fitted.periods
            periods = {mode: n for mode, n in found.items() if 2 * n <= source.shape[mode]}
            settings = replace(settings, periods=periods)
        return settings

    def _draws_on_neighbours(self, settings: Settings) -> bool:
        """Whether the fit may use more than the CP model, and so needs its data as an array."""
        if settings.datafit.fills_gaps:
            return settings.local is not False
        if self._continues:
            return self._predictor.uses_neighbours
        return settings.alpha is None

    def _part_to_fit(self, source: TensorInput, settings: Settings) -> TensorInput:
        """All of `source`, or of a Dask array the slab that fits in the client."""
        if source.is_lazy and self._draws_on_neighbours(settings) and source.slab:
            return source.of_slab()
        if source.dense() is None and (settings.local or settings.periods):
            raise ValueError(
                "local=True needs the tensor as an array, as do a period and a root scale. X is "
                "sparse, mostly empty, or in Dask chunks whose samples are too large for the "
                "client. Give a dense array with NaN in its gaps, or leave local, period and "
                "power_transform 'auto'."
            )
        return source

    def _warm_factors(self, source: TensorInput, data: Observations) -> Factors:
        """Carry the fit to the labels of `source`, and return its components there."""
        self._predictor = self._apply(source).predictor
        model = self._model
        scores = model.solve(data, model.structure_of(data, dated=True))
        return keep_columns(model.with_scores(scores), model.interactions)

    def _fit_part(
        self,
        part: TensorInput,
        whole: TensorInput,
        settings: Settings,
        backend: Backend,
        number: int | None,
    ) -> tuple[Result, Observations]:
        labels = part.mode_orders()
        if self.output == "scores":
            labels[0] = "none"  # A score that drew on its neighbours would leak their labels.
        dense = part.dense()
        data = part.observe(backend)
        is_named = sample_names(whole) is not None
        result = self._result_for(
            data,
            settings,
            number,
            values=None if dense is None else partial(part.owner.fetch, dense),
            start=self._warm_factors(part, data) if self._continues else None,
            labels=labels,
            clocks=part.clocks(),
            categories=part.categories(),
            named_samples=is_named and part.shape == whole.shape,
            present=part.present(),
        )
        return result, data

    def _fit_model(
        self, source: TensorInput, settings: Settings, backend: Backend, number: int | None
    ) -> tuple[Result, Observations]:
        """The result, and the observations that it was fitted to."""
        part = self._part_to_fit(source, settings)
        result, data = self._fit_part(part, source, settings, backend, number)
        if part.shape == source.shape:
            return result, data
        if not result.member.uses_neighbours:
            # The CP model makes every result alone, so it is worth a solve on all the entries.
            return self._fit_part(source, source, settings, backend, number)

        on_workers = apply(Predictor((result.member,)), source, Options(backend, self.n_threads))
        fitted = replace(result.member, all_scores=on_workers.model_scores().compute())
        report = result.report | {"slab": [part.shape[0], source.shape[0]]}
        return result._replace(member=fitted, report=report), data

    def _fit(self, source: TensorInput, number: int | None = None) -> Errors:
        """`number` is the estimator's in an ensemble."""
        settings = self._settings_for(source)
        container = source.container
        as_given = source.flat.dense()
        if not number and isinstance(as_given, np.ndarray):
            warn_of_codes(as_given, container.indexes(as_given.ndim)[-1])

        home, backend = self._backends_to_fit(source.origin[0], source.is_lazy)
        with self._all_or_nothing(), use_threads(self.n_threads, math.prod(source.shape)):
            result, data = self._fit_model(source, settings, backend, number)
            errors = self._keep(result, data, settings, number)
            # A `max_gap` that does not suit the fit is refused now, and not at the first use.
            gap_limit(self._max_gap, self._model.ordered, source.clocks())
            self._check_features(container.original, source.given_shape[1], reset=True)
            self._record_schema(
                home,
                *source.origin,
                names=source.axes.names,
                labels=source.axes.labels,
                given_shape=source.given_shape,
                columns=container.column_labels(),
                roles=source.roles,
                layout=source.layout,
            )
        return errors

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the observed entries of `X`.

        Parameters
        ----------
        X : array-like of order 2 or more
            The tensor, with samples on axis 0. Gaps are NaN, masked, `missing_values`, or the
            entries that a sparse array does not store.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(self._read_to_fit(X))
        return self

    @property
    def period_(self) -> dict[int, int]:
        """The length of the cycle in steps, for each mode whose fills draw on one."""
        return self._fitted.periods

    def _summary_lines(self) -> dict[str, str]:
        lines = super()._summary_lines()
        periods = [f"{steps} steps along mode {mode}" for mode, steps in self.period_.items()]
        if periods:
            lines["Period"] = ", ".join(periods)
        return lines

    def _own_choices(self) -> dict[str, Any]:
        return {"period": self.period_ or None, "keys": self._schema.key_names or None}
