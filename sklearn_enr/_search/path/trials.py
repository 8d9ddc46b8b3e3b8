"""Models fitted on the training splits, and the record of how they did."""

from dataclasses import dataclass, replace

import numpy as np

from ... import _tuning as tuning
from ..._observations import Loss, Observations
from ..._starts.components import grown, no_components, orthogonalized
from ..._starts.growth import cold_start
from ..._starts.noise_level import at_noise_level
from ..._typing import Array, Factors, Modes
from ..._validation import Gain, ValidationSet
from ...regularizers import Regularizer
from ...solvers import ALS, Solver
from ...solvers._objective import Objective
from ...solvers._penalty import Penalty
from ..progress import Progress
from ..working import Standardized


@dataclass(frozen=True)
class Point:
    """Everything that the search varies."""

    level: float
    """The penalty's weight, as a noise level."""
    regularizer: Regularizer
    loss: Loss
    smoothness: tuple[float, ...]

    def objective(self, data: Observations, scale: float, nonnegative: Modes) -> Objective:
        penalty = at_noise_level(
            Penalty(self.regularizer, 1.0, self.smoothness, scale), data, self.level
        )
        return Objective(data, penalty, self.loss, nonnegative)


@dataclass(frozen=True)
class Trial:
    """The models fitted at a point, one a split, and their validation residuals."""

    point: Point
    models: list[Factors]
    residuals: Array
    spread: float
    number: int = -1
    """Its place in `Trials.record`."""

    @property
    def rank(self) -> int:
        """The middle rank among the splits."""
        return self.typical_model[0].shape[1]

    @property
    def typical_model(self) -> Factors:
        return sorted(self.models, key=lambda model: model[0].shape[1])[len(self.models) // 2]


class Trials:
    """Fits every split in step, and compares the results."""

    def __init__(
        self,
        validation: ValidationSet,
        working: Standardized,
        nonnegative: Modes,
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self.validation, self.working, self.nonnegative = validation, working, nonnegative
        self.rng, self.progress = rng, progress
        self.record: list[tuple[Point, int, float]] = []

    def is_exact(self, trial: Trial) -> bool:
        """Whether the errors are as small as the precision allows."""
        return trial.spread < self.validation.precision

    def agree(self, one: Trial, other: Trial) -> bool:
        """Whether two trials predict the same, as nearly as the precision allows."""
        return bool(np.mean((one.residuals - other.residuals) ** 2) < self.validation.precision**2)

    def judge(self, point: Point, models: list[Factors]) -> Trial:
        residuals = self.validation.residuals(models)
        return Trial(point, models, residuals, self.validation.spread(residuals))

    def note(self, trial: Trial) -> Trial:
        """Enter a trial in the record."""
        self.record.append((trial.point, trial.rank, trial.spread))
        return replace(trial, number=len(self.record) - 1)

    def empty(self, point: Point) -> Trial:
        return self.judge(point, [no_components(train) for train in self.validation.trains])

    def cold(self, point: Point, rank: int) -> Trial:
        """The largest components of a fit that had some to spare."""
        objectives = (
            point.objective(t, self.working.scale, self.nonnegative) for t in self.validation.trains
        )
        return self.judge(point, [cold_start(each, rank, self.rng) for each in objectives])

    def fit(
        self,
        point: Point,
        start: Trial,
        *,
        grow_to: int = 0,
        solver: Solver | None = None,
        effort: int = 1,
    ) -> Trial:
        """Continue from `start` at `point`, with candidates up to rank `grow_to`."""
        models = []
        for train, factors in zip(self.validation.trains, start.models, strict=True):
            objective = point.objective(train, self.working.scale, self.nonnegative)
            # The start gets no name, so that the solver can free it.
            solution = (solver or ALS()).solve(
                objective.problem,
                grown(objective, factors, grow_to, point.level, self.rng),
                tuning.TRIAL_ITERATIONS * effort,
                tuning.TRIAL_TOL / effort,
                self.progress.advance,
            )
            models.append(orthogonalized(objective, solution.factors))
        return self.note(self.judge(point, models))

    def gain(self, new: Trial, old: Trial) -> Gain:
        return self.validation.gain(new.residuals, old.residuals)
