"""What a fit leaves behind, in the data's units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._models.cp import Model
from .._models.scaling import slices_of
from .._models.stuck import StuckRuns
from .._observations import SQUARED, Fold, Sample, model_at
from .._typing import Array
from .._validation import GapShape
from .._validation.baselines import baseline_errors
from .search import Search
from .trials import Point, Trial


class Split(NamedTuple):
    """A model of the data without a `fold`, and that fold's validation entries."""

    fold: Fold
    entries: Sample
    """In the data's units."""
    groups: Array
    """Labels that are equal for entries whose errors move together."""
    model: Model
    baselines: dict[str, Array]
    """The errors of simple methods, in the model's units."""

    def predicted(self) -> Sample:
        """The entries, with the model's values."""
        values = model_at(self.model.with_scores(), self.entries.indices.T)
        return self.entries._replace(values=values)


class Fit(NamedTuple):
    """The model, and how it came about, in the data's units."""

    model: Model
    alpha: float
    p: float
    history: Array
    converged: bool
    path: dict[str, Array] | None = None
    gaps: GapShape | None = None
    splits: tuple[Split, ...] = ()
    clear_rank: bool = False
    stuck: StuckRuns | None = None
    plain_penalty: tuple[float, float] | None = None
    """The alpha and p that would suit these data without the smoothness that was found in them."""


def path_table(search: Search, best: Trial) -> dict[str, Array]:
    settings, scale = search.settings, search.working.scale
    points, ranks, spreads = zip(*search.trials.record, strict=True)
    tried = [point.objective(search.working.data, scale, False).penalty for point in points]
    path = {
        "alpha": np.array([penalty.alpha for penalty in tried]),
        "p": np.array([point.regularizer.schatten_p(search.order) for point in points]),
        "rank": np.array(ranks) + search.working.centred,
        "held_out_error": np.array(spreads) * scale,
        "chosen": np.arange(len(points)) == best.number,
    }
    if settings.robust:
        path["outlier_alpha"] = np.array([point.loss.scaled(scale).weight for point in points])
        path["outlier_p"] = np.array([point.loss.exponent for point in points])
    for mode in np.flatnonzero(settings.smooth):
        path[f"smoothness_{mode}"] = np.full(len(points), settings.strengths[mode])
    return path


def plain_penalty(search: Search, best: Trial) -> tuple[float, float]:
    """Alpha and p for a model with no smooth mode, at the noise level of the validation errors.

    Smoothness does much of the regularizing, so the chosen penalty alone would be far too weak.
    """
    regularizer = search.settings.regularizers[-1]
    point = Point(max(best.point.level, best.spread), regularizer, SQUARED, (0.0,) * search.order)
    penalty = point.objective(search.working.data, search.working.scale, False).penalty
    return penalty.alpha, regularizer.schatten_p(search.order)


def splits_of(search: Search, best: Trial) -> Iterator[Split]:
    validation, units = search.validation, search.working.units
    groups = np.split(validation.groups, np.cumsum([len(t.values) for t in validation.tests])[:-1])
    for fold, train, test, labels, factors in zip(
        validation.folds, validation.trains, validation.tests, groups, best.models, strict=True
    ):
        objective = best.point.objective(train, search.working.scale, search.settings.nonnegative)
        slices = slices_of(test.indices, units.mode)
        entries = test._replace(values=test.values * units.scales[slices] + units.centres[slices])
        model = Model.from_solution(objective, factors, search.settings.smooth, units)
        baselines = baseline_errors(train, test, search.settings.smooth)
        yield Split(fold, entries, labels, model, baselines)
