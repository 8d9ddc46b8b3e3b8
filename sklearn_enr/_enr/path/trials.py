"""Models fitted on the training splits, and the record of how they did."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._backend import NUMPY
from ..._observations import Loss, Observations
from ..._threads import expect_rank, run_all, threads_for
from ..._typing import Array, Factors, Modes
from ..._validation import Gain, ValidationSet
from ...regularizers import Regularizer
from ...solvers import ALS, Solver
from ...solvers._objective import Objective
from ...solvers._penalty import Penalty
from ..progress import Progress
from ..starts.components import grown, no_components, orthogonalized
from ..starts.growth import cold_start
from ..starts.noise_level import at_noise_level


@dataclass(frozen=True)
class Point:
    """A point on the path: everything about the objective that the search varies."""

    level: float
    """The penalty's weight, as the size of noise whose components it would just remove."""
    regularizer: Regularizer
    loss: Loss
    smoothness: tuple[float, ...]

    def penalty(self, data: Observations, scale: float) -> Penalty:
        """The penalty for these data, which were divided by `scale`."""
        unweighted = Penalty(self.regularizer, 1.0, self.smoothness, scale)
        return at_noise_level(unweighted, data, self.level)


@dataclass(frozen=True)
class Trial:
    """The models fitted at a point, one for each split, and their validation residuals."""

    point: Point
    models: list[Factors]
    residuals: Array
    spread: float
    """The typical size of the residuals."""
    number: int | None = None
    """The trial's place in `Trials.history`, if it was recorded."""

    @property
    def rank(self) -> int:
        """The middle rank among the splits."""
        return self.typical_model[0].shape[1]

    @property
    def typical_model(self) -> Factors:
        by_rank = sorted(self.models, key=lambda model: model[0].shape[1])
        return by_rank[len(by_rank) // 2]


class Record(NamedTuple):
    """What is kept of every trial, for `path_`."""

    point: Point
    rank: int
    spread: float


@dataclass
class Trials:
    """The means to fit every split at the same point, and to compare the results."""

    validation: ValidationSet
    scale: float
    """What the data were divided by."""
    nonnegative: Modes
    rng: np.random.Generator
    progress: Progress
    tol: float
    history: list[Record] = field(default_factory=list)

    def objective(self, point: Point, train: Observations) -> Objective:
        return Objective(train, point.penalty(train, self.scale), point.loss, self.nonnegative)

    def evaluate(self, point: Point, models: list[Factors]) -> Trial:
        residuals = self.validation.residuals(models)
        return Trial(point, models, residuals, self.validation.spread(residuals))

    def record(self, trial: Trial) -> Trial:
        """Enter a trial in the history, and return it with its number."""
        self.history.append(Record(trial.point, trial.rank, trial.spread))
        return replace(trial, number=len(self.history) - 1)

    def empty(self, point: Point) -> Trial:
        """Return a trial whose models have no components."""
        return self.evaluate(point, [no_components(train) for train in self.validation.trains])

    def cold_start(self, point: Point, rank: int) -> Trial:
        """Return a trial with the largest components of fits that had some to spare."""
        models = [
            cold_start(self.objective(point, train), rank, self.rng)
            for train in self.validation.trains
        ]
        return self.evaluate(point, models)

    def fit(
        self,
        point: Point,
        start: Trial,
        *,
        grow_to: int = 0,
        solver: Solver | None = None,
        effort: int = 1,
    ) -> Trial:
        """Continue from `start` at `point`, with candidate components up to rank `grow_to`.

        More `effort` multiplies the iterations and divides the tolerance.
        """
        expect_rank(grow_to)
        solver = solver or ALS()
        trains = self.validation.trains
        rngs = [self.rng, *self.rng.spawn(len(trains) - 1)]

        def fit_split(number: int) -> Factors:
            objective = self.objective(point, trains[number])
            # The grown factors are not bound to a name, so that the solver can free them.
            solution = solver.solve(
                objective.problem,
                grown(objective, start.models[number], grow_to, point.level, rngs[number]),
                tuning.TRIAL_ITERATIONS * effort,
                self.tol / effort,
                self.progress.advance,
            )
            return orthogonalized(objective, solution.factors)

        models = run_all(fit_split, range(len(trains)), self._splits_at_once(solver, start.rank))
        return self.record(self.evaluate(point, models))

    def _splits_at_once(self, solver: Solver, rank: int) -> int:
        """Return how many splits to fit side by side, which also shares out the solver's work."""
        train = self.validation.trains[0]
        # A plugin's solver may keep a state, and a device belongs to the thread that chose it.
        if type(solver) is not ALS or getattr(train, "backend", None) != NUMPY:
            return 1
        # Only long passes release the GIL for long enough. Each takes an entry some nanoseconds.
        return threads_for(4 * train.count * max(1, rank / tuning.PLAIN_RANK))

    def gain(self, new: Trial, old: Trial) -> Gain:
        return self.validation.gain(new.residuals, old.residuals)

    def is_exact(self, trial: Trial) -> bool:
        """Whether the errors are as small as the precision allows."""
        return trial.spread < self.validation.precision

    def agree(self, one: Trial, other: Trial) -> bool:
        """Whether two trials predict the same, as nearly as the precision allows."""
        mean_square = np.mean((one.residuals - other.residuals) ** 2)
        return bool(mean_square < self.validation.precision**2)

    def is_as_good(self, new: Trial, old: Trial, standard_errors: float = 1) -> bool:
        """Whether `new` loses no more than chance explains, and no more than a step must gain."""
        gain = self.gain(new, old)
        allowed_loss = np.clip(standard_errors * gain.error, tuning.TIE, tuning.PROGRESS)
        return bool(gain.mean > -allowed_loss) or self.agree(new, old)
