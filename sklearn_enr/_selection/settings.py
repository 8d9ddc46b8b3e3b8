"""What the user has fixed."""

from dataclasses import dataclass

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
