"""The signs of a model in which the factors of some modes must be non-negative.

A component is unchanged when two of its vectors change sign. So one signed mode is enough to carry
the sign of every component.
"""

import numpy as np

from .._typing import Factors, Modes


def signed_modes(nonnegative: Modes, order: int) -> list[int]:
    """List the modes whose factors may have either sign."""
    return [mode for mode in range(order) if mode not in nonnegative]


def can_hold_centres(nonnegative: Modes, order: int, standardized_mode: int | None) -> bool:
    """Say whether a component can equal the centres, whatever their signs.

    The centres of a standardized mode lie in that mode's vector. A common centre is one number,
    whose sign can go to any signed mode.
    """
    if standardized_mode is None:
        return bool(signed_modes(nonnegative, order))
    return standardized_mode not in nonnegative


def made_nonnegative(factors: Factors, nonnegative: Modes) -> Factors:
    """Return a start near `factors` that has no negative entry in these modes.

    If a mode is signed, it takes over the sign of each vector that is mostly negative, which leaves
    the model as it is. Any entry that is still negative is reflected.
    """
    factors = list(factors)
    signed = signed_modes(nonnegative, len(factors))
    for mode in nonnegative:
        if signed:
            flipped = factors[mode].sum(axis=0) < 0
            carrier = factors[signed[0]]
            factors[signed[0]] = np.where(flipped, -carrier, carrier)
        factors[mode] = abs(factors[mode])
    return factors


def with_standard_signs(factors: Factors, nonnegative: Modes) -> Factors:
    """Return the same model, with each vector's largest entry positive in all modes but one.

    That one is the first signed mode, or mode 0 if there is none.
    """
    factors = list(factors)
    carrier = min(signed_modes(nonnegative, len(factors)), default=0)
    for mode, factor in enumerate(factors):
        if mode != carrier:
            largest = factor[abs(factor).argmax(axis=0), np.arange(factor.shape[1])]
            signs = np.sign(largest)
            factors[mode] = factor * signs
            factors[carrier] = factors[carrier] * signs
    return factors
