"""The last steps of choosing a blend, which settle what its variables' scales do to its fills."""

from ..._enr.units import slices_of
from ..._validation import AbsoluteErrors, error_ratio
from ..blend.weighing import BlendTrials, WeighedBlend
from ..report import Tried, trial
from .amounts import choose_amounts
from .angles import choose_angles
from .in_time import choose_changing, choose_totals
from .judging import with_scale

# Each function returns its scale for the variables that earn it, or None if none proposes it.
_CHOICES = {"angle": choose_angles, "total": choose_totals, "changing": choose_changing}


def try_scales(trials: BlendTrials, best: WeighedBlend) -> tuple[WeighedBlend, list[Tried]]:
    """Return the blend with the scales that earn their place, and what those gain."""
    tried = []
    indices, truth, _ = trials.entries
    for name, choose in _CHOICES.items():
        scale = choose(trials, best) if name in trials.task.settings.scales else None
        if scale is None or not scale.sizes.any():
            continue
        rival = with_scale(trials, best, scale)
        own = scale.sizes[slices_of(indices, scale.mode)] != 0
        if own.any():
            new = trials.errors(scale.beside(rival.predictions, truth, indices))
            old = trials.errors(scale.beside(best.predictions, truth, indices))
            ratio = error_ratio(new[own], old[own], AbsoluteErrors(trials.groups[own]))
            tried.append(trial(scale.title, ratio, won=True))
        best = rival
    return best, tried


def with_amounts(trials: BlendTrials, best: WeighedBlend) -> WeighedBlend:
    """Make the fills of the variables on a root scale add up."""
    amounts = choose_amounts(trials, best)
    if not amounts.sizes.any():
        return best
    return with_scale(trials, best, amounts)
