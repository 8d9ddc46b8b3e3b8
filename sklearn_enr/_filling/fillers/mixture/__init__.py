"""Mixtures of Gaussians for short rows of numbers and categories.

`rows` arranges the data, `gaussians` conditions on what a row holds, and `em` fits one number of
components. `learning` tries several numbers and weighs them, which gives a `Mixture`.
"""

from .learning import is_affordable, learn_mixture, refit_mixture
from .mixture import Mixture
from .rows import Rows

__all__ = ["Mixture", "Rows", "is_affordable", "learn_mixture", "refit_mixture"]
