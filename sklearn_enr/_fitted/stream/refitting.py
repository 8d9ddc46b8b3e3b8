"""A running model, fitted afresh to the rows that it remembers."""

from dataclasses import replace

import numpy as np

from ..._enr.model import Model
from ..._filling.categories import CategoryFiller
from ..._inputs.arrays.tensors import TensorInput
from ..._search.task import LabelKind
from ..categories import learn_categories, timeline_of
from ..config import Config
from ..fitted import Fitted
from ..tensors import fit_tensor


def kinds_found(model: Model) -> list[LabelKind]:
    """Return what a fit found of each mode's order, for the next one to begin with."""
    kinds: list[LabelKind] = ["unknown" if each else "none" for each in model.ordered]
    variables = model.units.variable_mode
    if variables is not None:
        kinds[variables] = "variables"
    return kinds


def refitted(earlier: Fitted, window: TensorInput, config: Config, same_columns: bool) -> Fitted:
    """Fit the `window` afresh. Batches are still read as those of the `earlier` fit were.

    The categories are filled from the columns of the first fit. So they are learned again only if
    the window has the `same_columns`.
    """
    fitted = fit_tensor(window, config.for_a_refit())[0]
    schema = replace(
        earlier.schema,
        names=fitted.schema.names,
        labels=fitted.schema.labels,
        given_shape=fitted.schema.given_shape,
        layout=None,
    )
    categories = earlier.categories
    if categories is not None and same_columns:
        categories = _relearned(categories, fitted, window, config)
    return replace(
        fitted,
        schema=schema,
        features=earlier.features,
        categories=categories,
        traits=earlier.traits,
    )


def _relearned(
    filler: CategoryFiller, fitted: Fitted, window: TensorInput, config: Config
) -> CategoryFiller:
    """Learn from the window, unless one of the categories to be filled has no level in it."""
    categories = window.categories()
    if categories is None:
        return filler
    *shape_of_rows, n_categories = categories.codes.shape
    codes = categories.codes.reshape(-1, n_categories)
    filled = [model.column for model in filler.models]
    if (codes[:, filled] < 0).all(axis=0).any():
        return filler
    numbers = fitted.on(window, config).output("completed").reshape(len(codes), -1)
    places = np.unravel_index(np.arange(len(codes)), shape_of_rows)
    timeline = timeline_of(places, fitted.model.ordered)
    return learn_categories(numbers, categories._replace(codes=codes), filled, timeline, config)
