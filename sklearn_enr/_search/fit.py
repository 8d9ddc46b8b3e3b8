"""The whole fit: survey the data, search, then solve on every entry."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._models.cp import VALUE_LIMIT, Model
from .._models.scaling import measure_slices, slices_of
from .._observations import SQUARED, Fold, Loss, Observations, Sample, Units, model_at
from .._starts.components import largest as random_factors
from .._starts.growth import cold_start, regrow, solve_and_grow
from .._starts.noise_level import at_noise_level
from .._typing import Array, Factors
from .._validation import GapShape
from .._validation.baselines import baseline_errors
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty
from .path import rank_limit
from .progress import Progress
from .pruning import at_clear_rank, is_as_good, merged
from .robust import SHARP_EXPONENT
from .search import Search
from .settings import Settings
from .survey import for_gaps, survey
from .trials import Trial
from .working import Working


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


def _given_objective(working: Working, settings: Settings) -> Objective:
    """The objective that the settings describe, with stand-ins for whatever they leave open."""
    penalty = Penalty(settings.regularizers[-1], 1.0, settings.strengths, working.scale)
    if settings.alpha is None:
        penalty = at_noise_level(penalty, working.data, tuning.UNVALIDATED_LEVEL)
    else:
        penalty = penalty.with_alpha(settings.alpha)
    loss = SQUARED
    if settings.outlier_alpha is not None:
        loss = Loss.from_weight(settings.outlier_alpha, settings.outlier_p or 1.0)
        loss = loss.scaled(1 / working.scale)
    elif settings.robust:
        loss = Loss(3.0, settings.outlier_p or SHARP_EXPONENT)
    return Objective(working.data, penalty, loss, settings.nonnegative)


def _path_table(search: Search, best: Trial) -> dict[str, Array]:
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


def _splits(search: Search, best: Trial) -> Iterator[Split]:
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


class Fitter:
    """Some data, and the ways to fit them."""

    def __init__(
        self, data: Observations, settings: Settings, seed: int, progress: Progress
    ) -> None:
        self.data, self.progress, self.rng = data, progress, np.random.default_rng(seed)
        self.asked = settings
        if not isinstance(settings.init, str) and tuple(map(len, settings.init)) != data.shape:
            raise ValueError(
                f"init is a model of shape {tuple(map(len, settings.init))}, but the data have "
                f"shape {data.shape}. Give one of that shape."
            )
        self.settings, units, self.entries = survey(data, settings)
        self.working = Working.of(data, self.entries, units, self.settings)
        settings.solver.check(self._given(self.working).problem)

    def _given(self, working: Working) -> Objective:
        return _given_objective(working, self.settings)

    def _limit(self, working: Working) -> int:
        """The most components to fit. The centres count towards `max_rank`."""
        most = self.settings.max_rank
        return rank_limit(working.data) if most is None else most - working.centred

    def _search(self, working: Working, gaps: GapShape, seed: int) -> Search:
        settings = self.settings
        if settings.max_rank is not None:
            settings = replace(settings, max_rank=self._limit(working))
        return Search(working, self._given(working), settings, gaps, seed, self.progress)

    def fit(self, start: Factors | None = None, validate: bool = False) -> Fit:
        """Search for whatever the settings leave open. With `validate`, always hold entries out.

        A `start` is in the data's units, and leaves out any centres.
        """
        settings, working = self.settings, self.working
        found = None
        if (start is None and settings.leaves_a_choice) or validate:
            self.progress.begin("search", tuning.SEARCH_SHARE)
            found = self._searched()
        if start is None and isinstance(settings.init, str) and settings.init == "auto" and found:
            objective, factors, working, findings = found
            rank_was_chosen = settings.alpha is None or settings.max_rank is None
            limit = 0 if rank_was_chosen else self._limit(working)
            return self._finish(working, objective, factors, limit)._replace(**findings)

        limit: int | None
        objective, limit, findings = self._given(working), self._limit(working), {}
        if found:
            objective, factors, working, findings = found
            limit = self._limit(working) if settings.max_rank else max(factors[0].shape[1], 1)
        if start is not None:
            factors = working.taken_in([factor[:, :limit] for factor in start])
        elif not isinstance(settings.init, str):
            factors, limit = working.without_centre(working.taken_in(settings.init)), None
        elif settings.init == "random":
            factors, limit = random_factors(objective, limit, self.rng), None
        else:
            factors = cold_start(objective, limit, self.rng)
        return self._finish(working, objective, factors, limit)._replace(**findings)

    def _searched(self) -> tuple[Objective, Factors, Working, dict[str, Any]] | None:
        """The chosen objective, a start for it, its units, and what else the search found."""
        seed = int(self.rng.integers(2**31))
        gaps = GapShape.of(self.data, self.settings.smooth, self.working.units.mode, seed)
        if tuning.SPAN: self.settings = for_gaps(self.settings, self.asked, gaps, self.data.shape)
        settings = self.settings
        search = self._search(self.working, gaps, seed)
        if not search.validation.tests:
            return None
        best, clear_rank = search.path.run(), False
        if settings.alpha is None:
            search, best, clear_rank = self._simplified(search, best)
            best = search.finish(best, clear_rank)
        working, given = search.working, search.given
        penalty = best.point.objective(working.data, working.scale, False).penalty
        if settings.alpha is not None:
            penalty = replace(given.penalty, smoothness=best.point.smoothness)
        open_loss = settings.robust and settings.outlier_alpha is None
        loss = replace(best.point.loss, cutoff=np.inf) if open_loss else given.loss
        objective, start = replace(given, penalty=penalty, loss=loss), best.typical_model
        if tuning.REGROW and gaps.mask is not None and best.rank:
            start = regrow(objective, best.rank, self.rng)
        splits = tuple(_splits(search, best))
        findings = {"gaps": gaps, "splits": splits, "clear_rank": clear_rank}
        if settings.leaves_a_choice:
            findings["path"] = _path_table(search, best)
        return objective, start, working, findings

    def _plainer_units(self) -> Iterator[Units]:
        """The units with less in them, plainest first."""
        mode, centres, scales = self.working.units
        if self.asked.standardize == "auto":
            if mode is not None or centres.any():
                yield Units(None, np.zeros(1), np.ones(1))
            if mode is not None and centres.any():
                yield Units(mode, 0 * centres, scales / self.working.scale)

    def _simplified(self, search: Search, best: Trial) -> tuple[Search, Trial, bool]:
        """Merge down to a clear rank, and undo any standardizing that only adds to the rank."""
        working, trials, most = search.working, search.trials, self.settings.max_rank
        whole = [working.with_centre(model) for model in best.models]
        compressed = at_clear_rank(trials, best, whole)
        smaller = compressed is not None and replace(best, models=compressed).rank <= best.rank
        if smaller or best.rank + working.centred == most or _shares_one_noise(search, best):
            for units in self._plainer_units():
                plain = Working.of(self.data, self.entries, units, self.settings)
                other = self._search(plain, search.validation.gaps, search.validation.seed)
                trial = _carried_over(search, other, replace(best, models=compressed or whole))
                if trial is not None:
                    compressed = at_clear_rank(other.trials, trial, trial.models)
                    search, best, working, trials = other, trial, plain, other.trials
                    break
        if compressed is not None and not working.centred:
            best = merged(trials, best, compressed)
        return search, best, compressed is not None

    def _finish(
        self, working: Working, objective: Objective, factors: Factors, limit: int | None
    ) -> Fit:
        """Solve on every entry, adding components up to `limit`. With none the solver is alone."""
        settings, summary, scale = self.settings, self.data.summary, working.scale
        self.progress.begin("fit", 1.0 if settings.local is False else tuning.FIT_SHARE)
        solve = partial(
            settings.solver.solve,
            objective.problem,
            tol=settings.tol,
            callback=self.progress.advance,
        )
        if limit is None:
            factors, trace, converged = solve(factors, settings.max_iter)
        else:
            factors, trace, converged = solve_and_grow(
                objective, factors, limit, solve, settings.max_iter, self.rng
            )
        model = Model.from_solution(objective, factors, settings.smooth, working.units)
        model = replace(model, order_found=settings.smooth[0] and self.asked.find_order)
        with np.errstate(over="ignore"):
            history = np.array(trace) * scale * scale
        if settings.robust and max(-summary.low, summary.high) > VALUE_LIMIT * scale:
            # Put back the constant cost of the outliers' clipped parts.
            exact = replace(
                objective, data=self.data.converted(working.units, np.dtype(float), np.inf)
            )
            unclipped = exact.problem.objective([factor.astype(float) for factor in factors])
            history += (unclipped - trace[-1]) * scale * scale
        alpha = objective.penalty.alpha if settings.alpha is None else settings.alpha
        p = objective.penalty.regularizer.schatten_p(len(model.shape))
        return Fit(model, alpha, p, history, converged)


def _shares_one_noise(search: Search, trial: Trial) -> bool:
    """Whether the standardized slices' errors are far more alike in the data's own units."""
    mode, _, scales = search.working.units
    if mode is None:
        return False
    entries = search.validation.entries._replace(values=trial.residuals)
    errors = measure_slices(entries, mode, len(scales), robust=True).scales
    logs, scales = np.log(errors[errors > 0]), scales[errors > 0]
    return len(logs) > 1 and bool(np.var(logs + np.log(scales)) < np.var(logs) / 2)


def _carried_over(search: Search, other: Search, trial: Trial) -> Trial | None:
    """A trial's uncentred models, refitted in `other`'s units; None if they then do worse."""
    old, new = search.working, other.working
    indices = search.validation.entries.indices
    ratios = old.units.scales[slices_of(indices, old.units.mode)]
    ratios = ratios / new.units.scales[slices_of(indices, new.units.mode)]
    factor = other.validation.spread(trial.residuals * ratios) / (trial.spread or 1)
    level = max(trial.point.level * factor, other.validation.least_level)
    point = replace(trial.point, level=level, loss=trial.point.loss.scaled(factor or 1))
    models = [new.taken_in(old.given_out(model)) for model in trial.models]
    refitted = other.trials.fit(point, replace(trial, models=models))
    compared = replace(refitted, residuals=refitted.residuals / ratios)
    exact = other.trials.is_exact(refitted) and new.units.mode == old.units.mode
    return refitted if exact or is_as_good(search.trials, compared, trial) else None
