"""What the user has fixed."""

from dataclasses import dataclass, replace

from .._models.cp import Model
from ..regularizers import Regularizer
from ..solvers import Solver


@dataclass(frozen=True)
class Settings:
    """Checked parameters, in the data's units. None means that the search chooses."""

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
    tol: float
    robust: bool = False
    outlier_alpha: float | None = None
    outlier_p: float | None = None

    @property
    def leaves_a_choice(self) -> bool:
        open_loss = self.robust and self.outlier_alpha is None
        return open_loss or None in (self.max_rank, self.alpha, *self.smoothness)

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
        if not self.robust or self.outlier_alpha is not None:
            return kept
        loss = replace(model.loss, exponent=self.outlier_p or model.outlier_p)
        return replace(kept, outlier_alpha=loss.scaled(model.scale).weight, outlier_p=loss.exponent)
