"""What the CP model is asked to do."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from .._observations import Observations
from .._typing import Factors, Modes
from ..regularizers import Regularizer
from ..solvers import Solver
from .datafit import LeastSquares
from .model import Model
from .progress import Progress


@dataclass(frozen=True)
class Settings:
    """Checked parameters, in the data's units. What is left as None is for the fit to choose."""

    datafit: LeastSquares
    max_rank: int | None
    alpha: float | None
    regularizers: tuple[Regularizer, ...]
    """The candidates, mildest first."""
    solver: Solver
    smooth_modes: Mapping[int, float | None] | None
    standardize: int | Literal["auto", "center"] | None
    local: bool | None
    limits: tuple[Any, Any]
    """The parameters `min_value` and `max_value`."""
    nonnegative: Modes
    """The modes whose factors must be non-negative."""
    init: Literal["auto", "random"] | Factors
    max_iter: int
    tol: float | None
    periods: Mapping[Any, int] | None
    """The period of each mode, where the key None stands for the one that is ordered."""
    rooted: bool | None
    offsets: bool | None
    scales: frozenset[str] = frozenset()
    """The names of the scales to look for, besides a root."""

    @property
    def leaves_a_choice(self) -> bool:
        return self.datafit.is_open or None in (self.max_rank, self.alpha)

    def continuing(self, model: Model, alpha: float, p: float) -> "Settings":
        """Return these settings with an earlier fit's choice of whatever they leave open.

        The order stays open, so that it still counts as found. `CPTask.earlier` supplies it.
        """
        max_rank = self.max_rank
        if max_rank is None:
            max_rank = max(len(model.weights), 1)
            if self.alpha is not None and self.alpha < alpha:
                # A weaker penalty keeps more components, and they need room.
                max_rank = 2 * len(model.weights) + 8
        order = len(model.shape)
        with_that_p = tuple(each for each in self.regularizers if each.schatten_p(order) == p)
        return replace(
            self,
            datafit=self.datafit.continuing(model),
            max_rank=max_rank,
            alpha=alpha if self.alpha is None else self.alpha,
            regularizers=with_that_p or self.regularizers,
            standardize=model.standardize if self.standardize == "auto" else self.standardize,
            init="auto",
        )


@dataclass(frozen=True, kw_only=True)
class CPTask:
    """Some observations, and all else that their CP model depends on."""

    data: Observations
    settings: Settings
    seed: int
    progress: Progress
    earlier: Model | None = None
    """The model that a warm start continues."""
    start: Factors | None = None
    """The `earlier` model's components on these data, without any centres."""

    def __post_init__(self) -> None:
        init = self.settings.init
        shape = self.data.shape
        if not isinstance(init, str) and tuple(map(len, init)) != shape:
            raise ValueError(
                f"init is a model of shape {tuple(map(len, init))}, but the data have shape "
                f"{shape}. Give one of that shape."
            )
