"""The parameter `fill_categories`: a table's levels are filled after its numbers."""

from typing import Any

import numpy as np

from .._filling.categories import Categories, CategoryFiller, Timeline
from .._inputs.arrays.tensors import TensorInput
from .._inputs.recent.memory import positions
from .._inputs.schema import Schema
from .._inputs.tables.categories import CategoryColumns
from .._inputs.tables.containers import TableContainer
from .._typing import Array


def category_columns(source: TensorInput) -> CategoryColumns | None:
    """None unless the input is a table with categories that are to be filled."""
    container = source.container
    if not isinstance(container, TableContainer) or container.categories is None:
        return None
    if any(category.is_filled for category in container.categories.categories):
        return container.categories
    return None


def timeline_of(source: TensorInput, ordered: tuple[bool, ...]) -> Timeline | None:
    """Where the table's rows lie along the first ordered mode that lists them, if there is one."""
    places = [np.arange(source.given_shape[0])]
    if source.layout is not None:
        places = list(source.layout.codes)
    elif source.dated_batch is not None:
        places = [codes.ravel() for codes in source.dated_batch.codes[:-1]]
    for mode in range(len(places)):
        if ordered[mode]:
            steps = places.pop(mode)
            series = np.zeros(len(steps), np.int64)
            for others in places:
                series = series * (others.max() + 1) + others
            return Timeline(series, steps)
    return None


def learn_categories(
    columns: CategoryColumns, numbers: Array, timeline: Timeline | None, seed: int
) -> CategoryFiller:
    filled = [k for k, category in enumerate(columns.categories) if category.is_filled]
    rng = np.random.default_rng(seed)
    return CategoryFiller.learn(numbers, columns.coded, filled, timeline, rng)


def relearn_categories(
    filler: CategoryFiller, numbers: Array, coded: Categories, timeline: Timeline | None, seed: int
) -> CategoryFiller:
    """From later rows, unless one of the categories to be filled has no level in them."""
    filled = [model.column for model in filler.models]
    if (coded.codes[:, filled] < 0).all(axis=0).any():
        return filler
    return CategoryFiller.learn(numbers, coded, filled, timeline, np.random.default_rng(seed))


def fill_categories(
    filler: CategoryFiller,
    source: TensorInput,
    numbers: Array,
    schema: Schema,
    timeline: Timeline | None,
    rng: np.random.Generator | None,
) -> Array:
    """The codes of the categories of `source`, given its filled `numbers`."""
    container = source.container
    assert isinstance(container, TableContainer) and container.categories is not None
    coded = container.categories.coded
    own: Array | slice = slice(None)
    if source.dated_batch is not None:
        # The columns of a running model's batch may have come, gone or moved.
        assert schema.roles is not None and schema.columns is not None
        fitted_names = schema.columns[schema.roles.values]
        places = positions(fitted_names.tolist(), [str(each.name) for each in container.sources])
        numbers = np.where(places < 0, np.nan, numbers[:, places])
        names = [str(each.name) for each in container.categories.sources]
        own = positions(names, schema.category_names)
        n_levels = np.array([len(category.levels) for category in schema.roles.categories])
        codes = np.full((len(numbers), len(n_levels)), -1)
        codes[:, own] = coded.codes
        coded = Categories(codes, n_levels)
    # Numbers that are absent, or that `max_gap` left open, count as typical ones.
    known = np.where(np.isnan(numbers), filler.centres, numbers)
    return filler.fill(known, coded, timeline, rng)[:, own]


def describe_categories(filler: CategoryFiller, names: list[Any]) -> str:
    """For `summary`. `names` are those of all the categories."""
    lines = []
    for model in filler.models:
        line = f"{names[model.column]}: {len(model.frequencies)} levels"
        if not np.isnan(model.error):
            line += (
                f", {model.error:.0%} wrong on held-out rows "
                f"(the commonest level: {model.baseline_error:.0%})"
            )
        lines.append(line)
    return "\n".join(lines)
