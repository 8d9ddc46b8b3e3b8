"""The parameter `fill_categories`: a table's levels are filled after its numbers."""

from collections.abc import Sequence

import numpy as np

from .._filling.categories import Categories, CategoryFiller, Timeline
from .._inputs.arrays.tensors import TensorInput
from .._inputs.tables.categories import CategoryColumns
from .._inputs.tables.containers import TableContainer
from .._threads import use_threads
from .._typing import Array
from .config import Config


def categories_to_fill(source: TensorInput) -> CategoryColumns | None:
    """Return the categories of a table, if any of them is to be filled."""
    container = source.container
    if not isinstance(container, TableContainer) or container.categories is None:
        return None
    if any(category.is_filled for category in container.categories.categories):
        return container.categories
    return None


def timeline_of(places: Sequence[Array], ordered: Sequence[bool]) -> Timeline | None:
    """Order some rows along the first ordered mode, from their `places` in the leading modes."""
    for mode, steps in enumerate(places):
        if not ordered[mode]:
            continue
        series = np.zeros(len(steps), np.int64)
        for others in [*places[:mode], *places[mode + 1 :]]:
            series = series * (others.max() + 1) + others
        return Timeline(series, steps)
    return None


def timeline_of_rows(source: TensorInput, ordered: Sequence[bool]) -> Timeline | None:
    """Order the rows of the caller's table, if they lie along an ordered mode."""
    if source.layout is None:
        return timeline_of([np.arange(source.given_shape[0])], ordered)
    return timeline_of(source.layout.codes, ordered)


def learn_categories(
    numbers: Array,
    categories: Categories,
    filled: Sequence[int],
    timeline: Timeline | None,
    config: Config,
) -> CategoryFiller:
    """Learn the categories at the positions `filled`, from rows whose `numbers` have no gaps."""
    rng = np.random.default_rng(config.draw_seed())
    with use_threads(config.n_threads, np.inf):
        return CategoryFiller.learn(numbers, categories, filled, timeline, rng)
