"""The parameter `fill_categories`: a table's levels are filled after its numbers."""

from typing import Any

import numpy as np

from .._filling.categories import CategoryFiller, Timeline
from .._inputs.arrays.tensors import TensorInput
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
