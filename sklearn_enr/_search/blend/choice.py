"""Which fillers help to fill the gaps, on what scale, and with what weights.

One round of learning, on some samples, tells rivals apart. Only the winners get the other rounds,
and only their last round takes every sample.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._enr.model import Model
from ..._filling.blend import Blend
from ..._filling.fillers import FILLERS, Filler, Hints, Proposal
from ..._filling.fillers.field import ROUNDS
from ..._filling.fillers.gaussian import work_per_step
from ..._filling.fillers.lenders import learn_lenders
from ..._filling.root import LINEAR, Root
from ..._threads import run_both, side_by_side
from ..._typing import Array
from ..._validation import AbsoluteErrors, Margin, SquaredErrors, challenge, error_ratio
from ..field_trials import is_too_sparse_for_a_field, trial_samples
from ..report import Tried, trial, was_kept
from ..scales.choice import try_scales, with_amounts
from ..splits import Split
from ..structure.variables import sample_for
from ..task import Task
from .exact_relations import try_relations
from .outdone import without_outdone_models
from .weighing import BlendTrials, WeighedBlend

NOT_AN_ARRAY = "the input is sparse, or in Dask chunks that give no slab for the client"


class Chosen(NamedTuple):
    """The blend that won, and what it makes of the validation entries."""

    blend: Blend
    predictions: Array
    centres: Array
    """The centres of those entries' bands."""
    spreads: Array | None
    baseline_errors: dict[str, Array]


class BlendChoice(NamedTuple):
    """The outcome of `choose_blend`."""

    best: Chosen | None
    """The winner. It is None if no blend adds anything to the CP model."""
    tried: list[Tried]


def root_to_try(task: Task, model: Model) -> Root:
    asked = task.settings.rooted
    if asked is False:
        return LINEAR
    if asked is None and model.units.mode == 0:
        # Each sample has its own units, so no one curve suits them all.
        return LINEAR
    mode = model.units.variable_mode
    n_variables = 1 if mode is None else model.shape[mode]
    return Root.of(sample_for(task.data, mode), mode, n_variables)


def reason_for_no_blend(task: Task, model: Model, clear_rank: bool) -> str:
    """Return why no blend is even to be tried, or an empty string."""
    if task.settings.local is not None:
        return "" if task.settings.local else "not asked for"
    if task.values is None:
        return NOT_AN_ARRAY
    # The CP model knows nothing of the order of the steps, nor of the groups and their traits.
    may_know_all = not any(model.ordered) and task.groups is None
    if clear_rank and may_know_all and not _may_be_a_table(task, model):
        return "the CP model leaves only noise"
    if is_too_sparse_for_a_field(task):
        return "too little is observed to repay its time"
    return ""


def _may_be_a_table(task: Task, model: Model) -> bool:
    """Whether data whose rank looks clear are still worth comparing with one Gaussian."""
    if len(model.shape) != 2:
        return False
    gap_share = 1 - task.data.count / task.data.size
    if work_per_step(model.shape, gap_share) <= tuning.CHEAP_GAUSSIAN:
        return True
    # In a skewed table a few large values can make any rank look clear.
    return root_to_try(task, model).n_rooted > 0


def choose_blend(
    task: Task, model: Model, splits: Sequence[Split], hints: Hints, clear_rank: bool
) -> BlendChoice:
    """Let each kind of filler propose, and keep what the validation entries support."""
    rows = np.concatenate([split.entries.indices[:, 0] for split in splits])
    samples = trial_samples(task, model.structure, rows, splits[-1].groups.max() + 1)
    trials = BlendTrials.on(task, model, splits, samples)

    # 1. Fillers with no margin are simply added. The rivals must each earn a place.
    proposals = [each for kind in FILLERS for each in kind.propose(trials.training, hints)]
    dear = {each.name: each.candidates[0] for each in proposals if each.is_dear}
    proposals = [each for each in proposals if not each.is_dear]
    added = {each.name: each.candidates[0] for each in proposals if each.margin is None}
    rivals = [each for each in proposals if each.margin is not None]
    fillers = trials.learn_to_weigh(added, rounds=1)

    root = root_to_try(task, model)
    # Along an ordered mode a blend nearly always helps, unless the data are exactly low-rank.
    may_not_help = (clear_rank or not any(model.ordered)) and not _has_a_model(trials, fillers)
    if not (rivals or root.n_rooted or may_not_help):
        # There is nothing to decide, so the rough blend need not be weighed.
        return _finished(trials, splits, fillers | dear, [])

    # 2. Each rival in turn challenges the blend so far. Meanwhile the added fillers learn afresh
    # on any root scale.
    rooted = trials.on_scale(root)
    linear, rival = run_both(
        lambda: _with_rivals(trials, trials.weigh(fillers), rivals),
        lambda: rooted.weigh(rooted.learn(added, rounds=1)) if root.n_rooted else None,
        trials.backend,
    )
    best, winners, tried = linear

    # 3. The winners join them there, and that blend challenges the linear one.
    if rival is not None:
        if winners:
            rival = rooted.weigh(rooted.learn(winners, rounds=1), base=rival)
        if not task.settings.rooted:
            tried.append(_try_root(rooted, rival, best))
        if task.settings.rooted or was_kept(tried[-1]):
            trials = rooted
            best = rival

    # 4. The winner gets its remaining rounds, unless it is no better than the CP model.
    if may_not_help and not _helps(trials, best):
        return BlendChoice(None, tried)
    return _finished(trials, splits, best.blend.fillers | dear, tried)


def _with_rivals(
    trials: BlendTrials, best: WeighedBlend, rivals: Sequence[Proposal]
) -> tuple[WeighedBlend, dict[str, Filler], list[Tried]]:
    """Return the blend with the winning rivals, those before they learned, and the verdicts."""
    winners = {}
    tried = []
    for proposal in rivals:
        filler, rival = _best_addition(trials, best, proposal)
        if rival is None:
            continue
        new = trials.errors(rival.predictions)
        old = trials.errors(best.predictions)
        margin = _margin(trials, proposal.margin or 0)
        outcome = challenge(new, old, AbsoluteErrors(trials.groups), margin)
        tried.append(trial(filler.describe(), outcome.error_ratio, outcome.won))
        if outcome.won:
            best = rival
            winners[proposal.name] = filler
    return best, winners, tried


def _best_addition(
    trials: BlendTrials, base: WeighedBlend, proposal: Proposal
) -> tuple[Filler, WeighedBlend | None]:
    """Return the proposal's candidate that does best beside `base`, and that blend."""

    def beside_base(filler: Filler) -> WeighedBlend | None:
        learned = trials.learn({proposal.name: filler}, rounds=1)
        return trials.weigh(learned, base=base) if learned else None

    winner = proposal.candidates[0]
    best = None
    least_error = np.inf
    blends = side_by_side(beside_base, proposal.candidates, trials.backend)
    for filler, candidate in zip(proposal.candidates, blends, strict=True):
        if candidate is None:
            continue
        error = abs(trials.errors(candidate.predictions)).mean()
        if error < least_error:
            winner = filler
            best = candidate
            least_error = error
    return winner, best


def _margin(trials: BlendTrials, share: float) -> Margin:
    """Ask a rival to save this `share` of the error, and a standard error more."""
    # That error is the one of a trial on all the samples, or large data would need a larger gain.
    return Margin(share, standard_errors=np.sqrt(len(trials.samples) / trials.model.shape[0]))


def _try_root(trials: BlendTrials, rooted: WeighedBlend, best: WeighedBlend) -> Tried:
    """Judge the `rooted` blend, which came from these `trials`, against the `best` linear one."""
    new = trials.errors(rooted.predictions)
    old = trials.errors(best.predictions)
    absolute = AbsoluteErrors(trials.groups)
    outcome = challenge(new, old, absolute, _margin(trials, tuning.ROOT_GAIN))
    is_a_table = _has_a_model(trials, best.blend.fillers)
    squares_ratio = error_ratio(new, old, SquaredErrors(trials.groups)) ** 2
    has_larger_squares = squares_ratio > 1 + tuning.PROGRESS

    if (trials.root.powers == 0).any():
        # Where sizes span orders of magnitude, the largest few would decide alone. So errors in
        # the logarithms, which are relative ones, have an equal say.
        new_relative = trials.scaled_errors(rooted.predictions)
        old_relative = trials.scaled_errors(best.predictions)
        ratio = np.sqrt(outcome.error_ratio * error_ratio(new_relative, old_relative, absolute))
        # Among series it also wins a tie, since it keeps large places' errors out of small ones.
        ties = ratio < 1 + tuning.PROGRESS and not (has_larger_squares or is_a_table)
        if ratio < 1 - tuning.LOG_GAIN or ties:
            return trial("a log scale", ratio, won=True)

    line = trial("a root scale", outcome.error_ratio, outcome.won)
    # A table's fills go on into other models, which need its means and not its medians.
    needs_means = is_a_table and not _is_one_quantity(trials.root)
    if outcome.won and needs_means and has_larger_squares:
        return line | {"verdict": "larger squared errors"}
    return line


def _is_one_quantity(root: Root) -> bool:
    """Whether all the columns share a unit and a floor of zero, as rain gauges do."""
    return root.mode is None and bool(root.lows[0] == 0)


def _has_a_model(trials: BlendTrials, fillers: dict[str, Filler]) -> bool:
    return any(filler.is_a_model_of(trials.training) for filler in fillers.values())


def _helps(trials: BlendTrials, candidate: WeighedBlend) -> bool:
    """Whether a blend was asked for, gives the draws, or predicts better than the CP model."""
    if trials.task.settings.local or candidate.blend.model_of(trials.training):
        return True
    if candidate.blend.lenders:
        # A later batch may have gaps that validation knows nothing of, and only a lender can fill.
        return True
    new = abs(trials.errors(candidate.predictions))
    old = abs(trials.errors(trials.cp_predictions))
    if candidate.blend.root.n_rooted:
        # The gain is in squares. Those of roots are the absolute errors that this scale aims at.
        new = np.sqrt(new)
        old = np.sqrt(old)
    return challenge(new, old, SquaredErrors(trials.groups), Margin(tuning.TIE)).won


def _finished(
    trials: BlendTrials, splits: Sequence[Split], fillers: dict[str, Filler], tried: list[Tried]
) -> BlendChoice:
    """Give the chosen fillers their remaining rounds, and keep them if they still help."""
    model = trials.model
    rounds = ROUNDS - 1
    if len(trials.samples) < model.shape[0]:
        # A table's fillers start afresh on more rows, so only fields gain from these rounds.
        if not trials.training.is_a_table:
            fillers = trials.learn(fillers, rounds - 1)
            rounds = 1
        every_sample = np.arange(model.shape[0])
        trials = BlendTrials.on(trials.task, model, splits, every_sample).on_scale(trials.root)
    best = trials.weigh(trials.learn_to_weigh(fillers, rounds), rough=False)
    best = without_outdone_models(trials, best)
    best, relations_tried = try_relations(trials, best)
    best, scales_tried = try_scales(trials, best)
    tried = tried + relations_tried + scales_tried
    if not (best.blend.scales or _helps(trials, best)):
        return BlendChoice(None, tried)
    centres = best.predictions
    best = with_amounts(trials, best)

    # From here on nothing is chosen, so these predictions stand for what `transform` returns.
    blend = _taught_every_entry(trials, best.blend)
    # A model's spreads shrink as it learns, so the bands must be calibrated on the last ones.
    spreads = trials.spreads(blend)
    chosen = Chosen(blend, best.predictions, centres, spreads, trials.baseline_errors(best))
    return BlendChoice(chosen, tried)


def _taught_every_entry(trials: BlendTrials, blend: Blend) -> Blend:
    """Let the fillers learn from the validation entries too, as the CP model has done."""
    # Several splits hold out so much that it is worth one more round. For a table that round is
    # cheap in any case.
    if len(trials.splits) > 1 or _has_a_model(trials, blend.fillers):
        blend = replace(blend, fillers=trials.learn(blend.fillers, 1, trials.everything))
    lenders = learn_lenders(trials.everything, blend.fillers, trials.rng)

    def taught(inner: Blend) -> Blend:
        return _taught_every_entry(trials.on_scale(inner.root), inner)

    scales = tuple(scale.map_blends(taught) for scale in blend.scales)
    return replace(blend, other_lenders=lenders, scales=scales)
