"""A pattern search over the strengths of the smooth modes."""

from collections.abc import Sequence
from dataclasses import replace

from .trials import Trial, Trials

_WEAKEST, _FIRST = 0.25, 4.0
_ITERATIONS = 4


class SmoothnessSearch:
    """Tries each open mode's next strength with a few iterations, and turns round on failure."""

    def __init__(self, trials: Trials, given: Sequence[float | None], most_rank: int) -> None:
        self.trials, self.most_rank, self.lengths = (
            trials,
            most_rank,
            trials.validation.trains[0].shape,
        )
        # Smoothness along fibres that are wholly missing cannot help to fill them.
        guesses = [0.0 if mode in trials.validation.along else _FIRST for mode in range(len(given))]
        self.start = tuple(
            guess if s is None else s for guess, s in zip(guesses, given, strict=True)
        )
        self.factors = {mode: 4.0 for mode, strength in enumerate(given) if strength is None}

    def improve(self, trial: Trial) -> Trial:
        # One component is usually an offset, which would ask for any amount of smoothness.
        if not self.factors or trial.rank < min(2, self.most_rank):
            return trial
        # A move must beat more iterations at the same point, or it would take their credit.
        baseline = self.trials.fit(trial.point, trial, max_iter=_ITERATIONS)
        credit = max(self.trials.gain(baseline, trial)[0], 0) / 2 + 1e-3
        best = baseline
        for mode in self.factors:
            for _ in range(2):
                strengths = list(best.point.smoothness)
                moved = (strengths[mode] or _WEAKEST / 4) * self.factors[mode]
                strengths[mode] = moved if moved >= _WEAKEST else 0.0
                point = replace(best.point, smoothness=tuple(strengths))
                gain = error = 0.0
                # A vector that varies over a third of its mode must stay affordable.
                if point != best.point and moved <= max(self.lengths[mode] / 3, 4) ** 2:
                    trial = self.trials.fit(point, best, max_iter=_ITERATIONS)
                    gain, error = self.trials.gain(trial, best)
                if gain <= credit + (error / 2 if self.factors[mode] > 1 else 0):
                    self.factors[mode] = 1 / self.factors[mode]
                    break
                best = trial
        return best
