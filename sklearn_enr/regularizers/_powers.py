"""The regularizers of Fan et al. (2023): a power of each vector's norm."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from .._checks import check_choice, check_number, is_integer
from .._typing import Array
from ._base import Regularizer

_NEWTON_STEPS = 12


def _power_prox(norms: Array, weight: float | Array, q: float) -> Array:
    """Return the t >= 0 that minimizes (t - norms)^2 / 2 + weight t^q."""
    if q == 1:
        return np.maximum(norms - weight, 0)
    if q == 2:
        return norms / (1 + 2 * weight)
    slope = np.broadcast_to(weight * q, norms.shape)
    threshold = 0.0 * slope
    if q < 1:
        # Below a threshold the minimum is at zero. There it jumps to a positive root.
        jump = (2 * (1 - q) * slope / q) ** (1 / (2 - q))
        threshold = jump * (2 - q) / (2 - 2 * q)
    result = np.where(slope > 0, 0.0, norms)
    moving = (norms > threshold) & (slope > 0)
    target = norms[moving]
    slope = slope[moving]
    # A minimum solves t + slope t^(q - 1) = target. The left side is convex in log t, so Newton's
    # method in log t falls from any point above the largest root to that root.
    log_t = np.log(target)
    if q > 1:
        log_t = np.minimum(log_t, np.log(target / slope) / (q - 1))
    for _ in range(_NEWTON_STEPS):
        t = np.exp(log_t)
        pull = slope * np.exp((q - 1) * log_t)
        log_t -= (t + pull - target) / (t + (q - 1) * pull)
    result[moving] = np.exp(log_t)
    return result


class _Powers(Regularizer):
    """The sum over modes of (p / q) norm^q, for exponents q with 1/p = sum 1/q.

    By the weighted AM-GM inequality a component of size s costs at least s^p, with equality when
    every norm^q equals s^p.
    """

    @abstractmethod
    def _exponents(self, order: int) -> Sequence[float]:
        """Return each mode's power q."""

    def schatten_p(self, order: int) -> float:
        return 1 / sum(1 / q for q in self._exponents(order))

    def value(self, norms: Array, mode: int, order: int) -> Array:
        q = self._exponents(order)[mode]
        return self.schatten_p(order) / q * norms**q

    def gradient(self, norms: Array, mode: int, order: int) -> Array:
        return self.schatten_p(order) * norms ** (self._exponents(order)[mode] - 1)

    def balance(self, sizes: Array, order: int) -> Array:
        return sizes ** (self.schatten_p(order) / np.array(self._exponents(order))[:, None])

    def prox(self, norms: Array, step: float | Array, mode: int, order: int) -> Array:
        q = self._exponents(order)[mode]
        # Exponents worked out from p carry rounding errors, which would miss the closed forms.
        if abs(q - round(q)) < 1e-9 * q:
            q = round(q)
        return _power_prox(norms, step * self.schatten_p(order) / q, q)


class _GivenP(_Powers):
    """Powers that are worked out from a parameter `p`."""

    p: float | None

    def check(self, order: int) -> None:
        check_number(
            f"The p of the {type(self).__name__.lower()} regularizer", self.p, 0, 1, also=[None]
        )

    def schatten_p(self, order: int) -> float:
        return 1 / order if self.p is None else float(self.p)


class Symmetric(_GivenP):
    """The same power, p times the order, in every mode (Theorem 1 of Fan et al., 2023).

    Parameters
    ----------
    p : float in (0, 1], optional
        The Schatten exponent. The default is one over the tensor's order.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_enr.regularizers import Symmetric
    >>> Symmetric(p=1 / 3).balance(np.array([8.0]), order=3).ravel()
    array([2., 2., 2.])
    """

    def __init__(self, p: float | None = None) -> None:
        self.p = p

    def _exponents(self, order: int) -> Sequence[float]:
        return [self.schatten_p(order) * order] * order


class Asymmetric(_GivenP):
    """One sharp mode, and convex powers in the rest (Theorem 2 of Fan et al., 2023).

    Parameters
    ----------
    p : float in (0, 1], optional
        The Schatten exponent, which sets the sharp mode's power. It must be below ``1 / (d - 1)``
        in form "a" and ``2 / (d - 1)`` in form "b", for order d. The default is ``1 / d``.
    form : {"a", "b"}, default="b"
        The other modes have power 1 in form "a" and power 2 in form "b".
    sharp_mode : int, default=0
        The mode that carries the sharp power.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_enr.regularizers import Asymmetric
    >>> Asymmetric(p=0.5, sharp_mode=2).balance(np.array([16.0]), order=3).ravel()
    array([2., 2., 4.])
    """

    def __init__(self, p: float | None = None, form: str = "b", sharp_mode: int = 0) -> None:
        self.p = p
        self.form = form
        self.sharp_mode = sharp_mode

    def _convex_power(self) -> float:
        return 1.0 if self.form == "a" else 2.0

    def check(self, order: int) -> None:
        super().check(order)
        check_choice("form", self.form, ["a", "b"])
        if not (is_integer(self.sharp_mode) and -order <= self.sharp_mode < order):
            raise ValueError(
                f"sharp_mode must be a mode from 0 to {order - 1}; got {self.sharp_mode!r}."
            )
        limit = self._convex_power() / (order - 1)
        if self.schatten_p(order) >= limit:
            raise ValueError(
                f"The asymmetric regularizer takes 0 < p < {limit:.4g} on a tensor of order "
                f"{order} (with form={self.form!r}); got p={self.p!r}. Lower p, or use "
                "regularizer='symmetric', which takes 0 < p <= 1."
            )

    def _exponents(self, order: int) -> Sequence[float]:
        exponents = [self._convex_power()] * order
        # The powers' reciprocals add up to 1 / p, and the sharp mode's makes up the difference.
        convex_part = (order - 1) / self._convex_power()
        exponents[self.sharp_mode] = 1 / (1 / self.schatten_p(order) - convex_part)
        return exponents


class ModePowers(_Powers):
    """Any power in each mode, which covers Table 1 of Fan et al. (2023).

    Parameters
    ----------
    exponents : sequence of float
        One positive power a mode. Their reciprocals add up to 1 / p, and p must be at most 1.

    Examples
    --------
    >>> from sklearn_enr.regularizers import ModePowers
    >>> ModePowers((2, 1, 1)).schatten_p(order=3)
    0.4
    """

    def __init__(self, exponents: Sequence[float]) -> None:
        self.exponents = exponents

    def check(self, order: int) -> None:
        if np.shape(self.exponents) != (order,):
            raise ValueError(
                f"exponents needs one number for each of {order} modes; got {self.exponents!r}."
            )
        for exponent in self.exponents:
            check_number("Each of exponents", exponent)
        if self.schatten_p(order) > 1 + 1e-12:
            raise ValueError(
                f"exponents {self.exponents!r} give p = {self.schatten_p(order):.4g}. "
                "Lower them until p is at most 1."
            )

    def _exponents(self, order: int) -> Sequence[float]:
        return [float(exponent) for exponent in self.exponents]
