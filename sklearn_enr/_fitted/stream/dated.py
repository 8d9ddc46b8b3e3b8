"""A stream of dated rows, whose remembered steps are the context of every batch."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ... import _tuning as tuning
from ..._inputs.labels.naming import list_labels
from ..._inputs.recent import DatedBatch, Memory, read_dated_batch
from ..._inputs.recent.labels import SeriesLabels, as_known, labels_of
from ..._observations import Fold
from ..._outliers import RobustMember
from ..._stored import stored
from ..._warnings import warn
from ..config import Config
from ..fitted import Fitted
from ..tensors import fit_tensor
from .context import FitOnWindow, InContext, ResultsInContext
from .faults import without_long_faults
from .recent import Newcomers, RecentSteps
from .refitting import kinds_found, refitted

# Newcomers are fitted on the steps since twice their number of readings, and no fewer than this.
_FEWEST_STEPS_FOR_NEWCOMERS = 200


@stored("stream of dates")
@dataclass(frozen=True)
class DatedStream:
    """A fit and the latest steps of its series, which are matched by label and may come and go."""

    fitted: Fitted
    recent: RecentSteps

    @classmethod
    def with_no_rows(cls, fitted: Fitted, time: int) -> "DatedStream":
        """Begin a stream whose steps lie along the mode `time`."""
        model = fitted.model
        modes = fitted.schema.modes(model.shape)
        labels = [[] if j == time else labels_of(mode.labels) for j, mode in enumerate(modes)]
        kinds = kinds_found(model)
        kinds[time] = "time"
        memory = Memory(
            mode=time,
            step=modes[time].step,
            names=list(fitted.schema.mode_names),
            kinds=kinds,
            labels=labels,
            times=np.empty(0),
            local=np.empty(0),
            values=np.empty([len(own) for own in labels], np.float32),
        )
        seen = list(labels)
        for mode, unseen in enumerate(model.unseen):
            seen[mode] = [label for k, label in enumerate(labels[mode]) if k not in unseen]
        recent = RecentSteps(memory, labels, by_position=labels, zone=fitted.schema.zone)
        return cls(fitted, recent.knowing_only(seen))

    @property
    def _periods(self) -> list[int]:
        return list(self.fitted.member.periods.values())

    def _read(self, X: Any, config: Config) -> DatedBatch:
        """Read a batch, and give each of its series the label that the stream knows it by."""
        recent = self.recent
        memory = recent.memory
        batch = read_dated_batch(
            X,
            config.request,
            self.fitted.schema,
            memory.names,
            memory.mode,
            memory.step,
            recent.zone,
        )
        labels = list(batch.labels)
        for mode in memory.series_modes:
            own = labels[mode]
            by_position = list(recent.by_position[mode])
            length = int(batch.codes[mode].max()) + 1
            if own is not None:
                own = as_known(own, recent.known_labels(mode), f"mode {mode}")
            elif length == len(by_position):
                own = by_position
            else:
                raise ValueError(
                    f"X has {length} slices along mode {mode}, where the model has "
                    f"{len(by_position)}. Label them, to say which are absent or new."
                )
            if len(set(own)) < len(own):
                raise ValueError(f"X repeats a label of mode {mode}. Give each series its own.")
            labels[mode] = own
        return batch._replace(labels=labels)

    def _merged(self, X: Any, config: Config) -> Memory:
        """Return the remembered rows, with the dated rows of `X` among them."""
        batch = self._read(X, config).dated_rows()
        if batch.times is None or not len(batch.values):
            raise ValueError(
                "The model was fitted on dated rows, and X has no dates to place its rows by. Give "
                "it the same index or keys."
            )
        return self.recent.memory.merged(batch)[0]

    def with_first_batch(self, X: Any, config: Config) -> "DatedStream":
        """Remember the rows that the model has just been fitted to."""
        merged = self._merged(X, config)
        recent = self.recent.remembering(merged, self._periods)
        recent = recent.knowing_only(merged.labels_with_readings())
        return replace(self, recent=replace(recent, n_new=0))

    def with_batch(self, X: Any, config: Config) -> "DatedStream":
        """Remember more rows, and renew whichever of the fits is due."""
        recent = self.recent.remembering(self._merged(X, config), self._periods)
        stream = replace(self, recent=recent)
        if recent.is_due(self.fitted.model.shape[recent.memory.mode], self._periods):
            stream = stream._refitted(config)
        return stream._with_newcomers(config)

    def _refitted(self, config: Config) -> "DatedStream":
        recent = replace(self.recent, n_new=0)
        lesson: Memory | None = recent.memory
        if isinstance(self.fitted.member, RobustMember):
            lesson = without_long_faults(self.fitted, recent, config)
        labels = recent.settled_labels()
        if lesson is None or not all(labels[mode] for mode in lesson.series_modes):
            return replace(self, recent=recent)
        window = lesson.with_labels(labels).spaced()[0]
        same_columns = list(labels[-1]) == list(recent.by_position[-1])
        fitted = refitted(self.fitted, window, config, same_columns)
        return DatedStream(fitted, replace(recent, labels=labels, newcomers=None))

    def _with_newcomers(self, config: Config) -> "DatedStream":
        """Renew their fit whenever the least known of them has twice as many readings."""
        recent = self.recent
        counts = recent.readings_of_newcomers(recent.memory)
        newcomers = recent.newcomers_for(recent.memory)
        if not counts:
            newcomers = None
        elif newcomers is None or min(counts) >= 2 * newcomers.n_readings:
            newcomers = _fit_newcomers(recent.memory, counts, config)
        return replace(self, recent=replace(recent, newcomers=newcomers))

    def apply(self, X: Any, config: Config) -> ResultsInContext:
        """Read a batch, and get ready to give any result for it among the remembered rows."""
        if config.output == "scores":
            raise ValueError("A model that runs on dated rows gives no scores. Use fit for those.")
        batch = self._read(X, config)
        in_context = partial(self._in_context, batch, config)
        return ResultsInContext(self.fitted, batch.flat, config, in_context)

    def _in_context(
        self, batch: DatedBatch, config: Config, completes: bool, hidden: Fold | None
    ) -> InContext:
        recent = self.recent
        memory = recent.memory
        # A batch with no dates, or from before the remembered rows, has no use for them.
        if batch.times is None:
            steps = memory.step * np.arange(batch.codes[memory.mode].max() + 1)
            batch = batch._replace(times=steps, local=steps)
            memory = memory.take(slice(0, 0))
        elif len(memory.times) and batch.times[-1] < memory.times[0]:
            memory = memory.take(slice(0, 0))
        if hidden is not None:
            batch = batch._replace(values=hidden.hide(batch.values))
        window, cells = memory.merged(batch)

        # A score needs a fill for each hidden entry, even one that was its series' only reading.
        fillable = window
        if hidden is None:
            fillable = _without_unknown_series(window, recent.labels)
        fits = []
        if recent.readings_of_newcomers(fillable):
            fits.append(self._for_new_series(window, fillable, config, completes))
        source, places = window.for_a_fit_of(recent.labels)
        fits.append(FitOnWindow(self.fitted.on(source, config, completes), window.mode, places))
        return InContext(window, batch, cells, fits)

    def _for_new_series(
        self, window: Memory, fillable: Memory, config: Config, completes: bool
    ) -> FitOnWindow:
        """Apply the fit that `partial_fit` made for the new series, or else adapt the main one."""
        newcomers = self.recent.newcomers_for(fillable)
        if newcomers is not None:
            source, places = window.for_a_fit_of(newcomers.labels, newcomers.time_mode)
            applied = newcomers.fitted.on(source, config, completes)
            return FitOnWindow(applied, newcomers.time_mode, places)
        source, places = window.for_adapting(fillable.labels, self.recent.labels)
        return FitOnWindow(self.fitted.on(source, config, completes), window.mode, places)


def _fit_newcomers(memory: Memory, counts: list[int], config: Config) -> Newcomers:
    """Fit the latest steps of all the series. The new ones have these `counts` of readings."""
    n_steps = max(2 * max(counts), _FEWEST_STEPS_FOR_NEWCOMERS)
    latest = memory.take(slice(-n_steps, None))
    if np.isnan(latest.values).all():
        latest = memory
    n_series = latest.values.size // len(latest.times)
    if config.request.folds and len(latest.times) >= tuning.STEPS_PER_SERIES * n_series:
        # As a few columns, the series each get their own centre and scale. As samples they do
        # not, and a few readings could not pin down the level of a new one.
        latest = latest.with_time_at(0)
    # A period that was given may be too long for so few steps.
    fitted = fit_tensor(latest.spaced()[0], config.for_a_refit(period="auto"))[0]
    return Newcomers(fitted, latest.mode, memory.labels, min(counts))


def _without_unknown_series(window: Memory, fitted: SeriesLabels) -> Memory:
    """Leave out the series that have no reading here and had none in the fit, with a warning."""
    labels = []
    unknown = []
    for own, seen, known in zip(window.labels, window.labels_with_readings(), fitted, strict=True):
        informed = {*seen, *known}
        labels.append([label for label in own if label in informed])
        unknown += [label for label in own if label not in informed]
    if not unknown:
        return window
    warn(
        f"The series {list_labels(unknown)} of X have no recent reading to go by, and are left "
        "empty."
    )
    return window.with_labels(labels)
