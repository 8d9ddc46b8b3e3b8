"""The estimators' side of `partial_fit`."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ... import _tuning as tuning
from ..._inputs.arrays.tensors import TensorInput
from ..._inputs.reading import is_table, read_to_fit
from ..._inputs.recent import DatedBatch, Memory, read_dated_batch
from ..._inputs.recent.batches import in_memory
from ..._inputs.recent.memory import Labels
from ..._inputs.tables.columns import Table
from ..._inputs.tables.roles import Roles, roles_by_name
from ..._observations import Fold
from ..._search.bands.averaging import Errors
from ..._search.task import LabelKind
from ..._warnings import warn
from ..fitting import TensorFitter
from .context import InContext, Part
from .state import Newcomers, RecentRows, RecentSteps

# Newcomers are fitted on the steps since twice their number of readings, and no fewer than this.
_FEWEST_STEPS_FOR_NEWCOMERS = 200


def _without_unknown_series(window: Memory, fitted: Labels) -> Memory:
    """Less those that have no reading here and had none in the fit, with a warning about them."""
    labels = []
    unknown = []
    for own, seen, known in zip(window.labels, window.labels_with_readings(), fitted, strict=True):
        informed = {*seen, *known}
        labels.append([label for label in own if label in informed])
        unknown += [label for label in own if label not in informed]
    if not unknown:
        return window
    warn(f"The series {unknown[:20]} of X have no recent reading to go by, and are left empty.")
    return window.with_labels(labels)


class Running(TensorFitter):
    """Adds `partial_fit`, and gives a batch the remembered rows as its context."""

    _recent: RecentRows | RecentSteps | None = None

    @property
    def _continues(self) -> bool:
        return super()._continues and not isinstance(self._recent, RecentSteps)

    def _fit(self, source: TensorInput, number: int | None = None) -> Errors:
        errors = super()._fit(source, number)
        vars(self).pop("_recent", None)
        return errors

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add rows to the model. The first call is a fit.

        The model remembers its latest rows: about 2,000 steps, or six of its longest cycles. They
        are part of its pickle. Every other method uses them as the context of a dated batch that
        follows or overlaps them, and leaves them as they are. Whenever a quarter of them are new,
        the model is fitted to them again. A detector leaves long faults out of that fit, so a
        lasting change stays a fault. To accept one, give that series a new name, or start afresh.

        Parameters
        ----------
        X : array-like of order 2 or more
            The next rows. If they have dates, series may be absent or new, and rows that were
            sent before are replaced. Otherwise they must be shaped like the fitted samples.
        y : None
            Ignored.

        Returns
        -------
        self
            The updated estimator.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> from sklearn_enr import ENRCompleter
        >>> hours = pd.date_range("2025-01-01", periods=504, freq="h")
        >>> table = pd.DataFrame({"a": np.sin(np.arange(504) / 20)}, hours)
        >>> model = ENRCompleter(random_state=0).partial_fit(table[:500])
        >>> filled = model.transform(table[500:502] * np.nan)
        >>> bool(abs(filled - table[500:502]).max(axis=None) < 0.1)
        True
        """
        with self._all_or_nothing():
            is_first = not self.__sklearn_is_fitted__()
            if is_first:
                self._fit(self._read_first(X))
            recent = self._recent or self._empty_memory()
            if isinstance(recent, RecentSteps):
                self._recent = self._with_steps(recent, X, is_first)
            else:
                self._recent = self._with_rows(recent, X, is_first)
        return self

    def _read_first(self, X: Any) -> TensorInput:
        source = self._read(X)
        guess = None if source.roles is None else source.roles.guess
        if guess is None or not guess.by_visit:
            return source
        warn(
            f"X would be read as {guess.description}, but partial_fit cannot add to series that "
            "share no dates. Its rows are taken as independent ones. Use fit to relate them."
        )
        return self._placed(read_to_fit(X, self._request()._replace(keys=None)))

    def _kinds(self) -> list[LabelKind]:
        """What the fit found of each mode's order, for the next one to begin with."""
        kinds: list[LabelKind] = ["unknown" if each else "none" for each in self._model.ordered]
        variables = self._model.units.variable_mode
        if variables is not None:
            kinds[variables] = "variables"
        return kinds

    def _empty_memory(self) -> RecentRows | RecentSteps:
        model = self._model
        schema = self._schema
        modes = schema.modes(model.shape)
        dated = [j for j, mode in enumerate(modes) if mode.step and model.ordered[j]]
        if not dated:
            if schema.layout is not None and len(schema.layout.modes) > 1:
                raise ValueError(
                    "partial_fit adds rows along a time that a panel's series share, and the fit "
                    f"found none among the keys {schema.key_names}. Convert that column to dates, "
                    "or pass keys=None to add the rows as independent ones."
                )
            return RecentRows(np.empty((0, *model.shape[1:])), None)

        time = dated[0]
        labels: Labels = [[] if j == time else mode.labels.tolist() for j, mode in enumerate(modes)]
        kinds = self._kinds()
        kinds[time] = "time"
        memory = Memory(
            mode=time,
            step=modes[time].step,
            names=list(schema.mode_names),
            kinds=kinds,
            labels=labels,
            times=np.empty(0),
            local=np.empty(0),
            values=np.empty([len(own) for own in labels], np.float32),
        )
        seen = list(labels)
        for mode, unseen in enumerate(model.unseen):
            seen[mode] = [label for k, label in enumerate(labels[mode]) if k not in unseen]
        return RecentSteps(memory, labels, by_position=labels, zone=schema.zone).knowing_only(seen)

    def _fitted_to(self, window: TensorInput, **parameters: Any) -> "Running":
        """A copy of this estimator that is fitted afresh, with no warnings about the data."""
        fitted = type(self)(**self.get_params(deep=False) | parameters)  # type: ignore[call-arg]
        fitted.warm_start = False
        if not isinstance(fitted.init, str):
            fitted.init = "auto"
        # It is fitted as an ensemble's later members are, which validate and give no such warnings.
        fitted._fit(window, number=1)
        return fitted

    def _take_over(self, fitted: "Running", **form: Any) -> None:
        """Its model. The columns of the first fit stay, and so does the schema but for `form`."""
        vars(self).pop("path_", None)
        for name, value in vars(fitted).items():
            is_a_result = name.endswith("_") and not name.endswith("_in_")
            if is_a_result or name in ("_predictor", "_report", "_penalty"):
                setattr(self, name, value)
        self._schema = replace(self._schema, **form)

    def _with_rows(self, recent: RecentRows, X: Any, is_first: bool) -> RecentRows:
        source = self._read_like_fitted(X)
        batch = in_memory(source.flat)
        recent = recent.with_batch(batch.values, batch.categories())
        if is_first:
            return replace(recent, n_new=0)
        if not recent.is_due(self._model.shape[0]) or np.isnan(recent.values).all():
            return recent

        categories = batch.categories()
        if categories is not None:
            categories = None if recent.codes is None else categories._replace(codes=recent.codes)
        window = TensorInput.of_array(recent.values, kinds=self._kinds(), categories=categories)
        schema = self._schema
        self._take_over(
            self._fitted_to(window),
            labels=[None, *schema.labels[1:]],
            given_shape=(len(recent.values), *schema.given_shape[1:]),
            layout=None,
        )
        self._relearn_categories(window)
        return replace(recent, n_new=0)

    def _relearn_categories(self, window: TensorInput) -> None:
        """For a subclass that fills them, after the numbers were fitted to the `window`."""

    def _with_steps(self, recent: RecentSteps, X: Any, is_first: bool) -> RecentSteps:
        batch = self._read_dated(recent, X)
        dated, values = batch.dated_rows()
        if batch.times is None or not len(values):
            raise ValueError(
                "The model was fitted on dated rows, and X has no dates to place its rows by. Give "
                "it the same index or keys."
            )
        periods = list(self._fitted.periods.values())
        merged = recent.memory.merged(dated, values)[0]
        recent = recent.remembering(merged, periods)
        if is_first:
            return replace(recent.knowing_only(merged.labels_with_readings()), n_new=0)
        if recent.is_due(self._model.shape[recent.memory.mode], periods):
            recent = self._refitted(recent)

        counts = recent.readings_of_newcomers(recent.memory)
        if not counts:
            return replace(recent, newcomers=None)
        # Their fit is renewed whenever the least known has twice as many readings.
        has_learned = 0 if recent.newcomers is None else recent.newcomers.n_readings
        if recent.newcomers_cover(recent.memory) and min(counts) < 2 * has_learned:
            return recent
        return replace(recent, newcomers=self._newcomers(recent, recent.memory))

    def _lesson(self, recent: RecentSteps) -> Memory | None:
        """What of the remembered rows a new fit may learn from; None if it had better wait."""
        return recent.memory

    def _refitted(self, recent: RecentSteps) -> RecentSteps:
        lesson = self._lesson(recent)
        labels = recent.settled_labels()
        if lesson is None or not all(labels[mode] for mode in lesson.series_modes):
            return replace(recent, n_new=0)
        fitted = self._fitted_to(lesson.with_labels(labels).spaced()[0])
        form = fitted._schema
        self._take_over(
            fitted, names=form.names, labels=form.labels, given_shape=form.given_shape, layout=None
        )
        return replace(recent, labels=labels, n_new=0, newcomers=None)

    def _newcomers(self, recent: RecentSteps, memory: Memory) -> Newcomers:
        counts = recent.readings_of_newcomers(memory)
        n_steps = max(2 * max(counts), _FEWEST_STEPS_FOR_NEWCOMERS)
        latest = memory.take(slice(-n_steps, None))
        if np.isnan(latest.values).all():
            latest = memory
        n_series = latest.values.size // len(latest.times)
        if self._request().folds and len(latest.times) >= tuning.STEPS_PER_SERIES * n_series:
            # As a few columns, the series each get their own centre and scale. As samples they do
            # not, and a few readings could not pin down the level of a new one.
            latest = latest.with_time_at(0)
        # A period that was given may be too long for so few steps.
        fitted = self._fitted_to(latest.spaced()[0], period="auto")
        return Newcomers(fitted._predictor, latest.mode, memory.labels, min(counts))

    def _roles_for(self, X: Any) -> Roles | None:
        """Those of the fit, for a table whose columns may have come or gone."""
        schema = self._schema
        if schema.roles is None or schema.columns is None or not is_table(X):
            return schema.roles
        return roles_by_name(Table(X), schema.roles, schema.columns.tolist())

    def _read_dated(self, recent: RecentSteps, X: Any) -> DatedBatch:
        memory = recent.memory
        roles = self._roles_for(X)
        batch = read_dated_batch(
            X, self._request(), roles, memory.names, memory.mode, memory.step, recent.zone
        )
        labels = list(batch.labels)
        for mode in memory.series_modes:
            own = labels[mode]
            length = int(batch.codes[mode].max()) + 1
            if own is None and length != len(recent.by_position[mode]):
                raise ValueError(
                    f"X has {length} slices along mode {mode}, where the model has "
                    f"{len(recent.by_position[mode])}. Label them, to say which are absent or new."
                )
            if own is not None and len(set(own)) < len(own):
                raise ValueError(f"X repeats a label of mode {mode}. Give each series its own.")
            labels[mode] = list(recent.by_position[mode]) if own is None else own
        return batch._replace(labels=labels)

    def _read_like_fitted(self, X: Any) -> TensorInput:
        if not isinstance(self._recent, RecentSteps):
            return super()._read_like_fitted(X)
        batch = self._read_dated(self._recent, X)
        return replace(batch.flat, dated_batch=batch)

    def _apply(
        self, source: TensorInput, limit_gaps: bool = False, hidden: Fold | None = None
    ) -> Any:
        batch = source.dated_batch
        recent = self._recent
        if batch is None or not isinstance(recent, RecentSteps):
            return super()._apply(source, limit_gaps, hidden)
        if self.output == "scores":
            raise ValueError("A model that runs on dated rows gives no scores. Use fit for those.")

        memory = recent.memory
        if batch.times is None:
            steps = memory.step * np.arange(batch.codes[memory.mode].max() + 1)
            batch = batch._replace(times=steps, local=steps)
            memory = memory.take(slice(0, 0))
        elif len(memory.times) and batch.times[-1] < memory.times[0]:
            memory = memory.take(slice(0, 0))
        values = batch.flat.values if hidden is None else hidden.hide(batch.flat.values)
        window, cells = memory.merged(batch, values)
        # A score needs a fill for each hidden entry, even one that was its series' only reading.
        fillable = window if hidden is not None else _without_unknown_series(window, recent.labels)
        parts = self._parts(recent, window, fillable, limit_gaps)
        return InContext(window, batch.flat, batch.key, cells, parts)

    def _parts(
        self, recent: RecentSteps, window: Memory, fillable: Memory, limit_gaps: bool
    ) -> list[Part]:
        """The fit of any `fillable` newcomers, then the main one, each applied to its series."""
        fits = [(self._predictor, window.mode, recent.labels)]
        if recent.readings_of_newcomers(fillable):
            newcomers = recent.newcomers
            if newcomers is None or not recent.newcomers_cover(fillable):
                newcomers = self._newcomers(recent, fillable)
            fits.insert(0, (newcomers.predictor, newcomers.time_mode, newcomers.labels))
        parts = []
        for predictor, time_mode, labels in fits:
            source, places = window.for_a_fit_of(labels, time_mode)
            source = replace(source, own_fit=predictor)
            parts.append(Part(super()._apply(source, limit_gaps), time_mode, places))
        return parts
