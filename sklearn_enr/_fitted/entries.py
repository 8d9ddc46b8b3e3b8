"""A long table of entries: its fit, and the results at keys alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from sklearn.metrics import r2_score

from .. import _tuning as tuning
from .._backend import NUMPY, backend_of
from .._filling import Placement, Predictor
from .._filling.screening import Screen
from .._inputs.arrays.containers import check_same_order
from .._inputs.arrays.partitions import is_lazy
from .._inputs.labels.keys import Key
from .._inputs.labels.mode import Mode
from .._inputs.labels.naming import list_labels
from .._inputs.labels.remarks import compare_with_fit, warn_of_doubtful_labels
from .._inputs.libraries import columns_of
from .._inputs.parameters import check_reading
from .._inputs.schema import Schema
from .._inputs.tables.long import (
    as_table,
    map_rows,
    observe_table,
    read_keys,
    rows_to_score,
)
from .._observations import Observations
from .._search.bands.averaging import Errors
from .._threads import use_threads
from .._typing import Array, Tensor
from ..solvers._penalty import keep_columns
from .config import Config
from .diagnostics import empty_slices, warn_of_empty_slices, warn_of_fit
from .features import Features
from .fitted import Fitted
from .learning import learn, record_of
from .screening import may_hold_any, screen_for, warn_of_values
from .warm_start import WarmStart, settings_to_fit

AtKeys = Callable[[Sequence[Placement]], Array]


def _names_of_columns(table: Any) -> list[str]:
    return list(map(str, columns_of(table) or ()))


def labels_of_keys(schema: Schema) -> list[Array]:
    """Return the labels of each mode. In a long table every mode has some."""
    return cast(list[Array], schema.labels)


def fit_entries(
    X: Any, y: Any, sample_weight: Any, config: Config, earlier: Fitted | None = None
) -> tuple[Fitted, Errors]:
    """Fit the values `y` at the keys `X`. Return the errors on the validation entries too."""
    check_reading(config.parameters)
    if y is None:
        raise ValueError("ENRRegressor requires y to be passed, but the target y is None.")
    table = as_table(X)
    order = table.shape[1]
    if order < 2:
        raise ValueError(
            f"X has {order} feature(s) (shape={table.shape}) while a minimum of 2 is "
            "required: one column of keys for each mode."
        )
    if earlier is None:
        features = Features.of(table, order)
    else:
        check_same_order(_names_of_columns(table), earlier.schema.names, "its columns")
        features = earlier.features

    settings = settings_to_fit(config, order, earlier)
    is_smooth = [mode in (settings.smooth_modes or ()) for mode in range(order)]
    owner = backend_of(X)
    if owner == NUMPY:
        owner = backend_of(y)
    home, backend = config.backends_to_fit(owner, is_lazy(table) or is_lazy(y))
    size = np.inf if is_lazy(table) else tuning.CELLS_PER_LISTED_ENTRY * len(table)
    with use_threads(config.n_threads, size):
        missing_values = config.parameters["missing_values"]
        observe = partial(
            observe_table, table, y, sample_weight, missing_values, is_smooth, backend
        )
        data, modes, dtype_name = observe()
        screen = None
        is_needed = False
        if config.screens:
            screen, is_needed = screen_for(data, False, None, partial(may_hold_any, data=data))
        if screen is not None and is_needed:
            if config.warns_of_data:
                _warn_of_set_aside(screen, data)
            data, modes, dtype_name = observe(screen)
        labels = [mode.labels for mode in modes]
        if config.warns_of_data:
            warn_of_doubtful_labels(modes, is_smooth)
        warm = None
        if earlier is not None:
            warm = _warm_start(earlier, modes)
        orders = [mode.kind for mode in modes]
        result = learn(data, settings, config, warm, labels=orders, on_keys=True)
        if config.warns_of_data:
            name = partial(_name_labels, modes)
            warn_of_empty_slices(empty_slices(data, result), name)
        warn_of_fit(data, settings, result, config.warns_of_data)

    schema = Schema(
        names=_names_of_columns(table) or [None] * order,
        labels=labels,
        home=(home.name, home.device),
        origin=(owner.name, owner.device),
        dtype_name=dtype_name,
        zones=[mode.zone for mode in modes],
    )
    predictor = Predictor((result.member,))
    fitted = Fitted(predictor, schema, features, record_of(result, config), screen=screen)
    return fitted, Errors.of(result.splits, result.predictions)


def _warn_of_set_aside(screen: Screen, data: Observations) -> None:
    """Name the values that a sample of the entries shows, and the extremes, which it may miss."""
    values = data.some(tuning.SAMPLE_SIZE).values
    extremes = np.array([data.summary.low, data.summary.high], values.dtype)
    values = np.append(values, extremes)
    warn_of_values(values[screen.rejects_in_column(values)], "y")


def _name_labels(modes: Sequence[Mode], number: int, places: Array) -> str:
    mode = modes[number]
    return f"the labels {list_labels(mode.labels[places])} of column {mode.name!r}"


def _warm_start(earlier: Fitted, modes: Sequence[Mode]) -> WarmStart:
    """Carry the `earlier` fit to the labels of these `modes`."""
    distinct = [Key.of_distinct(mode.name, mode.labels) for mode in modes]
    keys = list(map(Key.placed_among, distinct, labels_of_keys(earlier.schema)))
    factors = keep_columns(earlier.member.rows(keys), earlier.model.interactions)
    positions = [key.positions for key in keys]
    return WarmStart(earlier.member, earlier.record.penalty, factors, positions)


def _on_rows(
    function: AtKeys, schema: Schema, ordered: Sequence[bool], n_threads: int | None, table: Any
) -> Array:
    """Place the keys of some rows among the fitted labels, and apply `function` to them."""
    if not len(table):
        return np.empty(0)
    keys = read_keys(table)
    known = labels_of_keys(schema)
    compare_with_fit(keys, known, schema.zones, ordered)
    with use_threads(n_threads, len(table)):
        return function(list(map(Key.placed_among, keys, known)))


@dataclass(frozen=True)
class KeyedResults:
    """What a fit gives for the keys in `X`, which come with no observations."""

    fitted: Fitted
    X: Any
    table: Any
    """`X`, as `as_table` reads it."""
    config: Config

    def __post_init__(self) -> None:
        check_same_order(_names_of_columns(self.table), self.fitted.schema.names, "its columns")

    def _by_row(self, function: AtKeys) -> Callable[[Any], Array]:
        fitted = self.fitted
        return partial(
            _on_rows, function, fitted.schema, fitted.model.ordered, self.config.n_threads
        )

    def _map(self, function: AtKeys) -> Tensor:
        return map_rows(self._by_row(function), self.X, self.table, self.fitted.schema.dtype_name)

    def predictions(self) -> Tensor:
        return self._map(self.fitted.predictor.at_keys)

    def bands(self, coverage: float, remedy: str) -> tuple[Tensor, Tensor]:
        """Return the lower and upper bounds. The `remedy` ends the error if there are none."""
        predictor = self.fitted.predictor
        predictor.check_coverage(coverage, remedy)
        lower = self._map(partial(predictor.band_at_keys, -1, coverage))
        upper = self._map(partial(predictor.band_at_keys, 1, coverage))
        return lower, upper

    def score(self, y: Any, sample_weight: Any) -> float:
        predict = self._by_row(self.fitted.predictor.at_keys)
        missing_values = self.config.parameters["missing_values"]
        rows = rows_to_score(predict, self.table, y, sample_weight, missing_values)
        if self.fitted.screen is not None:
            rejected = self.fitted.screen.rejects_in_column(rows[0])
            warn_of_values(rows[0, rejected], "y")
            rows = rows[:, ~rejected]
        values, predictions, weights = rows
        return float(r2_score(values, predictions, sample_weight=weights))
