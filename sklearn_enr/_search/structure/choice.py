"""Choosing a structure: the survey proposes, and the validation entries decide.

The search starts from what is evident. Each doubt is a rival that differs in one thing, and takes
over if it predicts the same held-out entries clearly better. For that, cheap fits are enough.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ... import _tuning as tuning
from ..._backend import NUMPY
from ..._filling.units import robust_spread, slices_of
from ..._observations import (
    Dense,
    Fold,
    Observations,
    Partitioned,
    model_at,
    observe_entries,
    observe_tensor,
)
from ..._typing import Array
from ..._validation import GapShape
from ..._validation.baselines import interpolation_errors
from ..._validation.gaps import random_box
from ..._validation.offsets import Offsets
from ..blend.choice import why_no_field
from ..blend.weights import simplex_weights
from ..path.payoff import Payoff
from ..path.pruning import fades, is_as_good
from ..path.search import Search
from ..report import trial
from ..task import Task
from ..working import Standardized, fibre_count
from .survey import Proposal, Survey


def _part(task: Task, long: Sequence[int]) -> tuple[Observations, Array | None]:
    """A box that holds a bounded number of entries, or all of small data; and what is present."""
    data, present = task.data, task.present
    if data.count <= tuning.CHEAP_ENTRIES:
        return data, present
    box = random_box(data.shape, data.size * tuning.CHEAP_ENTRIES / data.count, task.seed, long)
    inside = None if present is None else np.broadcast_to(present, data.shape)[box]
    if isinstance(data, Dense):
        if data.mask(box).any():
            return observe_tensor(NUMPY, data.backend.fetch(data.tensor[box])), inside
    else:
        indices, values, weights = data.inside(box)
        if len(values):
            shape = [side.stop - side.start for side in box]
            return observe_entries(NUMPY, shape, list(indices.T), values, weights), inside
    return data, present


def _at_hand(data: Observations, ordered: list[bool], task: Task) -> Observations:
    """What the search works on: of data on a cluster, some whole slices in this process.

    They are slices of the longest mode that allows it. A tensor's bands need them to be samples.
    """
    if not isinstance(data, Partitioned):
        return data
    share, modes = min(tuning.ENOUGH_FOR_A_START / data.count, 1), range(len(ordered))
    mode = max(modes if task.on_keys else [0], key=lambda j: data.extent[j] * (not ordered[j]))
    if share < 1 and (ordered[mode] or share * data.extent[mode] < tuning.FEWEST_SLICES):
        return data
    fold = Fold(task.seed + 1, share, along=tuple(j for j in modes if j != mode))
    return data.fetched(fold)


def _errors(search: Search, judge: Search, local: bool = False) -> Array:
    """The validation errors in the units of `judge`; if `local`, with interpolation blended in."""
    validation, errors = search.validation, search.best.residuals
    if local and (modes := search.working.structure.smooth_modes):
        splits = list(zip(validation.trains, validation.tests, strict=True))
        lines = [np.concatenate([interpolation_errors(*s, mode) for s in splits]) for mode in modes]
        columns = np.transpose([errors, *np.where(np.isnan(lines), errors, lines)])
        errors = columns @ simplex_weights(columns)
    own, other = (
        scales[slices_of(validation.entries.indices, mode)]
        for mode, _, scales in (search.working.structure.units, judge.working.structure.units)
    )
    return errors * own / other


def _ratio(judge: Search, new: Array, old: Array) -> float:
    return max(judge.validation.spread(new), 1e-100) / max(judge.validation.spread(old), 1e-100)


def _is_low_rank(search: Search) -> bool:
    """Whether a few components leave only noise, which they fit no better than they predict it."""
    best, train = search.best, search.validation.trains[0]
    entries = train.some(tuning.SMALL_SAMPLE)
    residuals = entries.values - model_at(best.models[0], entries.indices.T)
    alike = robust_spread(best.residuals) < tuning.CLIFF * robust_spread(residuals)
    few = 2 * best.rank < fibre_count(train) and not fades(search.trials, best)
    return (few and (alike or search.clear_rank)) or search.trials.is_exact(best)


def _size(search: Search) -> tuple[int, bool]:
    return (
        search.best.rank + search.working.centred,
        search.working.structure.units.mode is not None,
    )


class Choice:
    """The chosen `proposal`, its `search` unless nothing can be held out, and what was `tried`."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.task, self.proposal = survey, survey.task, survey.evident
        self.tried: list[dict[str, Any]] = []
        self.search: Search | None = None
        self._is_local = self.task.settings.local is not False and self.task.values is not None
        if survey.doubtful_modes or survey.doubts_variables:
            self._settle_doubts()
        if self.search is None:
            self._hold_out(self.task.data, self.task.present, self.proposal.ordered)
            self.search = self._search(self.proposal)
        if self.task.settings.standardize == "auto":
            self._try_plainer_units()
        self.offsets: list[Offsets] = []
        """Of each split, if they are worth comparing with."""
        self._try_offsets()

    def _hold_out(self, data: Observations, present: Array | None, modes: frozenset[int]) -> None:
        """Until the next call, all searches share these data and their validation entries."""
        self._data, self._ordered = data, [mode in modes for mode in range(len(data.shape))]
        self._gaps, task = GapShape((1,) * len(data.shape)), self.task
        if task.settings.datafit.fills_gaps:
            least = tuning.CLUMPED_KEYS if task.on_keys else 0
            self._gaps = GapShape.of(
                data, self._ordered, self.proposal.variables, task.seed, least, present
            )

    def _search(self, proposal: Proposal, most_rank: int | None = None) -> Search | None:
        settings, data, gaps = self.task.settings, self._data, self._gaps
        spanned = np.flatnonzero(np.equal(gaps.patch, data.shape)).tolist()
        working = Standardized.of(data, self.survey.structure(proposal, data, spanned), settings)
        at_hand = _at_hand(working.data, self._ordered, self.task)
        held = settings.datafit.validation_set(at_hand, gaps, self._ordered, self.task.seed)
        limit = working.rank_limit(settings)
        limit = limit if most_rank is None else min(limit, most_rank - working.centred)
        task, payoff = self.task, None
        free = settings.max_rank is None and settings.alpha is None and data is task.data
        if free and task.values and settings.datafit.fills_gaps and not why_no_field(task):
            payoff = Payoff(task, working.structure, held)
        return Search(task, working, held, limit, payoff) if held.tests else None

    def _challenge(
        self, change: str, margin: float | None, slack: float = 1, **changes: Any
    ) -> None:
        """Make the `changes` if they save this share of the loss, beyond a standard error.

        With no `margin`, it is enough to lose no more than that error. Either way the typical error
        must stay below `slack` times what it was.
        """
        best, proposal = self.search, self.proposal._replace(**changes)
        if best is None or (rival := self._search(proposal, tuning.CHEAP_RANK)) is None:
            return
        new, old = (_errors(each, best, self._is_local) for each in (rival, best))
        gain, ratio = best.validation.gain(new, old), _ratio(best, new, old)
        enough = gain.mean + gain.error > 0 if margin is None else gain.mean - gain.error > margin
        won = enough and ratio < slack and not best.trials.is_exact(best.best)
        self.tried.append(trial(change, ratio, won))
        if won:
            self.search, self.proposal = rival, proposal

    def _settle_doubts(self) -> None:
        task, survey = self.task, self.survey
        self._hold_out(
            *_part(task, survey.doubtful_modes), self.proposal.ordered | {*survey.doubtful_modes}
        )
        self.search = self._search(self.proposal, tuning.CHEAP_RANK)
        for mode in survey.doubtful_modes:
            # Except among samples, where sorted classes can mimic it, an order needs no margin if
            # it opens the way to the field, whose gain these trials do not see.
            margin, slack = (None, np.inf) if self._is_local and mode else (tuning.PROGRESS, 1.0)
            ordered = self.proposal.ordered | {mode}
            self._challenge(f"{{{mode}}} ordered", margin, slack, ordered=ordered)
        if survey.doubts_variables:
            centred = survey.can_centre(None) and survey.needs_centre
            # It is the simpler, and is judged in its rival's units, so it needs no margin.
            self._challenge("one unit", -np.inf, variables=None, centred=centred)
        # A cheap fit that met no limit is the real one.
        if (best := self.search) is not None:
            highest = max(rank for _, rank, _ in best.trials.record)
            limited = best.limit <= highest and best.limit < best.working.rank_limit(task.settings)
            self.search = None if limited or self._data is not task.data else best

    def _try_plainer_units(self) -> None:
        """Centres add components to exactly low-rank data, and scales weigh even noise unevenly.

        That shows only in a full search. A simpler model then wins if it predicts as well.
        """
        (variables, centred, _), best = self.proposal, self.search
        if best is None or best.path.idle or not (centred or variables is not None):
            return
        cramped = centred and best.best.rank + 1 == self.task.settings.max_rank
        rivals: dict[str, int | None] = {"units as given": None}
        if centred and variables is not None:
            rivals["no centres"] = variables
        for change, mode in rivals.items() if cramped or _is_low_rank(best) else ():
            proposal = self.proposal._replace(variables=mode, centred=False)
            rival = self._search(proposal) or best
            plain = replace(rival.best, residuals=_errors(rival, best))
            as_good = rival.trials.is_exact(rival.best) or is_as_good(best.trials, plain, best.best)
            won = as_good and _size(rival) < _size(best) and _is_low_rank(rival)
            won = bool(won or (cramped and best.trials.gain(plain, best.best).mean > 0))
            ratio = _ratio(best, plain.residuals, best.best.residuals)
            verdict = "kept as simpler" if won else "not simpler" if as_good else "no gain"
            self.tried.append(trial(change, ratio, won) | {"verdict": verdict})
            if won:
                self.search, self.proposal = rival, proposal
                return

    def _try_offsets(self) -> None:
        """Where offsets alone come near the CP model, search again on what they leave."""
        best, settings = self.search, self.task.settings
        if best is None or settings.offsets is False:
            return
        held, structure = best.validation, best.working.structure
        noisy = best.best.spread > tuning.NOISY * held.variation
        if not (settings.offsets or noisy or self.task.on_keys):
            return
        rough = not (settings.offsets or noisy)  # Then they are only a distant baseline.
        self.offsets = [Offsets.of(train, structure.ordered, rough) for train in held.trains]
        alone = np.concatenate(
            [o.taken_from_entries(t).values for o, t in zip(self.offsets, held.tests, strict=True)]
        )
        free = settings.max_rank is None and not settings.nonnegative and structure.units.mode != 0
        near = held.spread(alone) < tuning.OFFSETS_NEAR * best.best.spread
        if not (settings.offsets or (free and noisy and near and not best.path.idle)):
            return
        rivals: dict[str, tuple[int, ...]] = {"damped offsets": ()}
        idle = self.offsets[0].uninformative(held.trains[0])[: len(structure.order) - 2]
        if idle and self.task.on_keys and not isinstance(best.working.data, Partitioned):
            rivals["no interactions with " + ", ".join(f"{{{j}}}" for j in idle)] = tuple(idle)
        plain, winner = best.working, best
        for change, modes in rivals.items():
            working = plain.without_offsets(modes)
            less = held.less([each._replace(idle=modes) for each in self.offsets])
            rival = Search(self.task, working, less, working.rank_limit(settings), best.path.payoff)
            new, old = rival.best.residuals, winner.best.residuals
            won = bool(settings.offsets and not modes) or held.gain(new, old).mean > tuning.TIE
            self.tried.append(trial(change, _ratio(best, new, old), won))
            winner = rival if won else winner
        self.search = winner
