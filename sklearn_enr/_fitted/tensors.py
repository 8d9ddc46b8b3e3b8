"""From a tensor to a `Fitted`. Read `fit_tensor` from top to bottom."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._backend import Backend, for_arithmetic, move
from .._enr.task import Settings
from .._filling import Member, Predictor
from .._filling.apply import Options, apply
from .._filling.traits import TraitFiller
from .._filling.unobserved import find_empty_variables, find_land
from .._inputs.arrays.tensors import TensorInput
from .._inputs.labels.naming import name_slices
from .._inputs.labels.order import places_of_text
from .._inputs.schema import Schema
from .._observations import Observations
from .._search import Result
from .._search.bands.averaging import Errors
from .._threads import use_threads
from .._typing import Array
from ..solvers._penalty import keep_columns
from .categories import categories_to_fill, learn_categories, timeline_of_rows
from .config import Config
from .diagnostics import (
    empty_slices,
    modes_with_positions,
    warn_of_empty_slices,
    warn_of_fit,
    warn_of_unobserved,
)
from .features import Features
from .fitted import Fitted, sample_names
from .learning import learn, record_of
from .long_gaps import gap_limit
from .screening import Screened, screened_for_fit, warn_of_set_aside
from .warm_start import WarmStart, settings_to_fit


def fit_tensor(
    source: TensorInput, config: Config, earlier: Fitted | None = None
) -> tuple[Fitted, Errors]:
    """Fit a tensor, perhaps from an `earlier` fit. Return its validation errors too."""
    settings = _settings_for(source, config, earlier)
    home, backend = config.backends_to_fit(source.origin[0], source.is_lazy)
    with use_threads(config.n_threads, math.prod(source.shape)):
        result, screened = _fit_member(source, settings, config, backend, earlier)
    member = result.member
    # A `max_gap` that does not suit the fit is refused now, and not at the first use.
    gap_limit(config.max_gap, member.model.ordered, source.clocks())

    fitted = Fitted(
        predictor=Predictor((member,)),
        schema=_schema_of(source, home),
        features=Features.of(source.container.original, source.given_shape[1]),
        record=record_of(result, config),
        screen=screened.screen,
        traits=_learn_traits(source.flat),
    )
    if config.datafit.fills_gaps:
        land = _find_land(source, screened, member)
        variables = None
        if member.model.units.variable_mode not in modes_with_positions(member, source):
            variables = find_empty_variables(member.model, screened.data)
        fitted = replace(fitted, land=land, empty_variables=variables)
    if config.warns_of_data:
        _warn_of_data(fitted, source, screened, result, config)
    warn_of_fit(screened.data, settings, result, config.warns_of_data)
    fitted = _with_categories(fitted, source.as_fitted(), config)
    return fitted, Errors.of(result.splits, result.predictions)


def _warn_of_data(
    fitted: Fitted, source: TensorInput, screened: Screened, result: Result, config: Config
) -> None:
    if screened.found is not None:
        warn_of_set_aside(screened.found, source, is_screened=config.screens)
    empty = empty_slices(screened.data, result)
    for mode_of_places in modes_with_positions(fitted.member, source):
        empty.pop(mode_of_places, None)
    if 0 in empty and screened.source.shape == source.shape and not source.is_lazy:
        # A row of totals or of codes is not empty to the caller, and has had its own warning.
        empty[0] = np.intersect1d(empty[0], source.storage.empty_samples())
    if config.output == "completed" and not config.fills_unobserved:
        variables = None
        mode = fitted.model.units.variable_mode
        if fitted.empty_variables is not None and mode is not None:
            variables = name_slices(source, mode, empty.pop(mode))
        warn_of_unobserved(fitted.land, variables)
    warn_of_empty_slices(empty, partial(name_slices, source))


def _settings_for(source: TensorInput, config: Config, earlier: Fitted | None) -> Settings:
    settings = settings_to_fit(config, len(source.shape), earlier)
    if earlier is None or not isinstance(config.parameters["period"], str):
        return settings
    # A period that was only found gives way to data that are too short to show it.
    found = earlier.member.periods
    periods = {mode: n for mode, n in found.items() if 2 * n <= source.shape[mode]}
    return replace(settings, periods=periods)


def _fit_member(
    source: TensorInput,
    settings: Settings,
    config: Config,
    backend: Backend,
    earlier: Fitted | None,
) -> tuple[Result, Screened]:
    """Return the result, and the data that it was fitted to."""
    part = _part_to_fit(source, settings, earlier)
    result, screened = _fit_part(part, source, settings, config, backend, earlier)
    if part.shape == source.shape:
        return result, screened
    if not result.member.uses_neighbours:
        # The CP model makes every result alone, so it is worth a solve on all the entries.
        return _fit_part(source, source, settings, config, backend, earlier)
    options = Options(backend, config.n_threads, screen=screened.screen)
    on_workers = apply(Predictor((result.member,)), source, options)
    member = replace(result.member, all_scores=on_workers.model_scores().compute())
    report = result.report | {"slab": [part.shape[0], source.shape[0]]}
    return result._replace(member=member, report=report), screened


def _draws_on_neighbours(settings: Settings, earlier: Fitted | None) -> bool:
    """Whether the fit may use more than the CP model, and so needs its data as an array."""
    if settings.datafit.fills_gaps:
        return settings.local is not False
    if earlier is not None:
        return earlier.predictor.uses_neighbours
    return settings.alpha is None


def _part_to_fit(source: TensorInput, settings: Settings, earlier: Fitted | None) -> TensorInput:
    """Return all of `source`, or the slab of a Dask array that fits in the client."""
    if source.is_lazy and _draws_on_neighbours(settings, earlier) and source.slab:
        return source.of_slab()
    if source.dense() is None and (settings.local or settings.periods):
        raise ValueError(
            "local=True needs the tensor as an array, as do a period and a root scale. X is "
            "sparse, mostly empty, or in Dask chunks whose samples are too large for the "
            "client. Give a dense array with NaN in its gaps, or leave local, period and "
            "power_transform 'auto'."
        )
    return source


def _fit_part(
    part: TensorInput,
    whole: TensorInput,
    settings: Settings,
    config: Config,
    backend: Backend,
    earlier: Fitted | None,
) -> tuple[Result, Screened]:
    screened = screened_for_fit(part, config, backend)
    part = screened.source
    data = screened.data
    labels = part.mode_orders()
    if config.output == "scores":
        labels[0] = "none"  # A score that drew on its neighbours would leak their labels.
    if not config.datafit.fills_gaps and labels[-1] == "unknown" and _names_its_variables(part):
        # In one unit for all, a robust fit would take the largest column for outliers.
        labels[-1] = "variables"
    dense = part.dense()
    warm = None
    if earlier is not None:
        warm = _warm_start(earlier, part, data, config)
    result = learn(
        data,
        settings,
        config,
        warm,
        tensor=None if dense is None else move(for_arithmetic(dense), backend),
        labels=labels,
        clocks=part.clocks(),
        categories=part.categories(),
        groups=part.groups(),
        named_columns=_has_named_columns(part),
        named_samples=sample_names(whole) is not None and part.shape == whole.shape,
        present=part.present(),
    )
    if screened.screen is not None:
        screen = replace(screened.screen, in_order=result.member.model.ordered[0])
        screened = screened._replace(screen=screen)
    return result, screened


def _has_named_columns(source: TensorInput) -> bool:
    if len(source.shape) != 2 or source.shape[1] == 1:
        return False
    names = source.modes()[1].labels
    return names is not None and names.dtype.kind == "U" and source.layout is None


def _names_its_variables(source: TensorInput) -> bool:
    """Tell whether the last mode lists a table's columns, under names that are not numbers."""
    names = source.modes()[-1].labels
    if names is None or len(names) == 1 or names.dtype.kind != "U":
        return False
    columns = source.container.column_labels()
    return columns is not None and set(names) <= set(columns) and places_of_text(names) is None


def _warm_start(
    earlier: Fitted, source: TensorInput, data: Observations, config: Config
) -> WarmStart:
    """Carry the `earlier` fit to the labels of `source`, and solve for its samples."""
    member = earlier.on(source, config).predictor.members[0]
    model = member.model
    scores = model.solve(data, model.structure_of(data, dated=True))
    factors = keep_columns(model.with_scores(scores), model.interactions)
    return WarmStart(member, earlier.record.penalty, factors)


def _find_land(source: TensorInput, screened: Screened, member: Member) -> Array | None:
    samples_are_maps = sum(member.model.ordered[1:]) >= 2 and set(source.clocks()) <= {0}
    if not samples_are_maps or source.roles is not None:
        return None
    if source.slab:
        return find_land(source.slab.values, source.slab.ever_observed)
    dense = screened.source.dense()
    if dense is None:
        return None
    return find_land(dense)


def _schema_of(source: TensorInput, home: Backend) -> Schema:
    owner, dtype_name = source.origin
    return Schema(
        names=source.axes.names,
        labels=source.axes.labels,
        home=(home.name, home.device),
        origin=(owner.name, owner.device),
        dtype_name=dtype_name,
        given_shape=source.given_shape,
        columns=source.container.column_labels(),
        roles=source.roles,
        layout=source.layout,
        coordinates=source.axes.coordinates,
    )


def _learn_traits(table: TensorInput) -> TraitFiller | None:
    groups = table.groups()
    if table.roles is None or groups is None or not groups.n_numbers:
        return None
    return TraitFiller.learn(table.values, groups)


def _with_categories(fitted: Fitted, source: TensorInput, config: Config) -> Fitted:
    """Learn to fill the categories of a table, from its rows with their numbers filled."""
    columns = categories_to_fill(source)
    if columns is None:
        return fitted
    numbers = fitted.on(source, config).output("completed")
    filled = [k for k, category in enumerate(columns.categories) if category.is_filled]
    timeline = timeline_of_rows(source, fitted.model.ordered)
    filler = learn_categories(numbers, columns.coded, filled, timeline, config)
    return replace(fitted, categories=filler)
