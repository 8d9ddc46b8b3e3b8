"""What the user has fixed."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

from .._models import Model
from .._typing import Factors
from ..regularizers import Regularizer
from ..solvers import Solver

Standardize: TypeAlias = int | Literal["auto", "center"] | None
LabelKind: TypeAlias = Literal["time", "none", "unknown", "variables"]


@dataclass(frozen=True)
class Settings:
    """Checked parameters, in the data's units. A number left as None is for the search."""

    max_rank: int | None
    alpha: float | None
    regularizers: tuple[Regularizer, ...]
    """The candidates, mildest first."""
    solver: Solver
    smoothness: tuple[float | None, ...]
    smooth: tuple[bool, ...]
    """Which modes are ordered, even if their strength turns out to be zero."""
    nonnegative: bool
    max_iter: int
    tol: float | None
    robust: bool = False
    outlier_alpha: float | None = None
    outlier_p: float | None = None
    standardize: Standardize = None
    from_keys: bool = False
    """Whether the data are a long table."""
    find_order: bool = False
    labels: tuple[LabelKind, ...] = ()
    """What each mode's labels say of its order, and of its being a list of variables."""
    local: bool | None = False
    limits: tuple[Any, Any] = (None, None)
    """`min_value` and `max_value`."""
    init: Literal["auto", "random"] | Factors = "auto"

    @property
    def strengths(self) -> tuple[float, ...]:
        """The smoothness, once the survey has settled it."""
        return tuple(strength or 0.0 for strength in self.smoothness)

    @property
    def leaves_a_choice(self) -> bool:
        open_loss = self.robust and self.outlier_alpha is None
        return open_loss or None in (self.max_rank, self.alpha)

    def keeping(self, model: Model, alpha: float, p: float) -> "Settings":
        """These settings, with an earlier fit's choice of whatever they leave open."""
        rank, order = len(model.weights), len(self.smooth)
        lowered = self.alpha is not None and self.alpha < alpha
        chosen = [each for each in self.regularizers if each.schatten_p(order) == p]
        strengths = zip(self.smoothness, model.smoothness, strict=True)
        kept = replace(
            self,
            max_rank=self.max_rank or max(1, 2 * rank + 8 if lowered else rank),
            alpha=alpha if self.alpha is None else self.alpha,
            regularizers=tuple(chosen) or self.regularizers,
            smoothness=tuple(last if given is None else given for given, last in strengths),
        )
        if self.find_order:
            kept = replace(kept, smoothness=model.smoothness, smooth=model.smooth, find_order=False)
        if self.standardize == "auto":
            kept = replace(kept, standardize=model.standardize)
        if not self.robust or self.outlier_alpha is not None:
            return kept
        loss = replace(model.loss, exponent=self.outlier_p or model.outlier_p)
        return replace(kept, outlier_alpha=loss.scaled(model.scale).weight, outlier_p=loss.exponent)
