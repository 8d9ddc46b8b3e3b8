"""Mixtures of Gaussians for short rows of numbers and categories.

`rows` arranges the data, `gaussians` conditions on what a row holds, and `em` fits one number of
components. `learning` tries several numbers and weighs them, which gives a `Mixture`.
"""

from .learning import (
    LIGHT,
    MOST_COLUMNS,
    THOROUGH,
    is_affordable,
    learn_mixture,
    refit_mixture,
    with_piles,
)
from .mixture import Mixture

__all__ = [
    "LIGHT",
    "MOST_COLUMNS",
    "THOROUGH",
    "Mixture",
    "is_affordable",
    "learn_mixture",
    "refit_mixture",
    "with_piles",
]
