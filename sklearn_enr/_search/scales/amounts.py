"""How far the fills on a root scale fall short of the true total."""

import numpy as np

from ..._filling.scales.amount import Amount
from ..._typing import Array
from ..blend.weighing import BlendTrials, WeighedBlend
from .judging import by_variable

# An amount, such as rain, is often nothing at all. Other skewed variables, such as incomes or
# concentrations, are seldom added up over their gaps, and a factor would only add to their errors.
_LEAST_AT_THE_FLOOR = 0.05
# Fills that miss more than this know too little of when it rains for a factor to mend them.
_LARGEST_FACTOR = 3


def total_factor(truth: Array, fills: Array, groups: Array) -> float:
    """Return the ratio of two totals, drawn towards one as far as its standard error demands."""
    if fills.sum() <= 0:
        return 1.0
    ratio = truth.sum() / fills.sum()
    # This is the usual standard error of a ratio of two sums over clusters.
    error = np.linalg.norm(np.bincount(groups, truth - ratio * fills)) / fills.sum()
    excess = ratio - 1
    if excess <= error:
        return 1.0
    # The square of the excess, less that of its error, estimates the square of the true excess.
    trust = 1 - (error / excess) ** 2
    return float(min(1 + trust * excess, _LARGEST_FACTOR))


def choose_amounts(trials: BlendTrials, best: WeighedBlend) -> Amount:
    """Give each amount on a root scale the factor that its validation entries call for."""
    root = best.blend.error_root
    rooted = Amount(root.mode, (root.powers < 1).astype(float), root.lows)
    factors = np.ones(len(root.powers))
    for variable, own, groups in by_variable(trials, rooted):
        truth = trials.entries.values[own] - root.lows[variable]
        if np.mean(truth <= 0) < _LEAST_AT_THE_FLOOR:
            continue
        fills = np.maximum(best.predictions[own] - root.lows[variable], 0)
        factors[variable] = total_factor(truth, fills, groups)
    return Amount(root.mode, factors - 1, root.lows)
