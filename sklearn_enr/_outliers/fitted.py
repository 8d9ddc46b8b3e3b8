"""What one robust fit predicts: a low-rank part, scores, outliers and cleaned data."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._filling import Batch, Fit, Solved
from .._filling.units import along
from .._stored import stored
from .._typing import Array, Tensor
from .judge import SHORTEST, Judge
from .noise import ALARM, NoiseSpread
from .stuck import StuckRuns


@stored("robust member")
@dataclass(frozen=True)
class RobustFit(Fit):
    """Its outputs also include "outlier_scores", and "parts": both of those of `decompose`."""

    spread: NoiseSpread = field(kw_only=True)
    flags_by_score: bool = True
    """Otherwise the outliers are those of the objective."""
    stuck: StuckRuns | None = None
    judge: Judge | None = None
    """For series. Without one, an entry is judged by its distance from the low-rank part."""

    @property
    def periods(self) -> dict[Any, int]:
        judge = self.judge
        return {judge.mode: judge.season.cycle.period} if judge and judge.season else {}

    def relearned(self, values: Array | None) -> "RobustFit":
        if self.judge is None or values is None or values.shape[self.judge.mode] < SHORTEST:
            return replace(self, judge=None)
        stuck = StuckRuns.of(values, self.judge.mode, self.model.units.mode or None)
        judge = Judge.learn(values, stuck, (), False, None, np.random.default_rng(0))[0]
        return replace(self, judge=judge, stuck=stuck)

    def _stuck(self, batch: Batch, series: bool = True) -> Tensor | None:
        """True in stuck runs, if there are any. Those from sample to sample need a `series`."""
        if self.stuck is None or not (series or self.stuck.mode):
            return None
        stuck = self.stuck.find(batch.owner.fetch(batch.values))
        return batch.owner.send(stuck) if stuck.any() else None

    def solve(self, batch: Batch) -> Solved:
        """With stuck runs as gaps."""
        if (stuck := self._stuck(batch)) is not None:
            rest = replace(batch, values=batch.owner.xp.where(stuck, np.nan, batch.values))
            solved = super().solve(rest)
            if self._stuck(batch, solved.structure.ordered[0]) is not None:
                return solved
        return super().solve(batch)

    def _scores(self, batch: Batch, residual: Tensor, fitted: Tensor, series: bool) -> Tensor:
        """From the residuals and the fitted values, in the model's scales."""
        xp, scores = batch.owner.xp, residual / self.spread.at(fitted)
        if (stuck := self._stuck(batch, series)) is None:
            return scores
        # Across a long gap the model may err by the variable's whole spread. A stuck value is an
        # outlier however plausible it is.
        beyond = xp.sign(residual) * xp.clip(abs(residual), ALARM + 0.1, np.inf)
        return xp.where(stuck, beyond, scores)

    def _judged(self, name: str, judge: Judge, batch: Batch, solved: Solved) -> Array:
        values, clock = batch.owner.fetch(batch.values), batch.clocks.get(judge.mode)
        known = self.model.known(values)
        assert self.stuck is not None
        scores = judge.scores(known, self.stuck, clock).astype(float)
        if name == "outlier_scores":
            return np.where(np.isnan(known), 0 * values, scores)
        flagged, structure = abs(scores) > ALARM, solved.structure
        good = np.where(flagged, np.nan, known)
        fills = structure.limits.clip(judge.fill(good, clock), good, structure.ordered[0])
        cleaned = np.where(flagged | np.isnan(values), fills, values).astype(float)
        return cleaned if name == "cleaned" else np.where(flagged, values - cleaned, 0)

    def output(self, name: str, batch: Batch) -> Tensor:
        if name in ("scores", "low_rank"):
            return super().output(name, batch)
        owner, xp, solved = batch.owner, batch.owner.xp, self.solve(batch)
        if (
            (judge := self.judge)
            and solved.structure.ordered[judge.mode]
            and batch.values.shape[judge.mode] >= SHORTEST
        ):
            result = owner.send(self._judged(name, judge, batch, solved))
            if name != "parts":
                return result
            return xp.stack([self.low_rank(solved, owner), result], 1)
        low_rank, units = self.low_rank(solved, owner), solved.structure.units
        residual, series = owner.cast(batch.values, float) - low_rank, solved.structure.ordered[0]
        scales = owner.send(along(units.scales, units.mode, low_rank.ndim))
        if name == "outlier_scores":
            return self._scores(batch, residual / scales, low_rank / scales, series)
        if self.flags_by_score:
            flagged = abs(self._scores(batch, residual / scales, low_rank / scales, series)) > ALARM
        else:
            flagged = abs(residual) > self.model.loss.threshold * scales
        if name == "cleaned":
            good = xp.where(flagged, np.nan, batch.values)
            fills = batch.like_values(self.fills(good, low_rank, solved))
            return xp.where(xp.isnan(good), fills, batch.values)
        outliers, excess = xp.zeros_like(residual), residual[flagged]
        if not self.flags_by_score:
            scales = (outliers + scales)[flagged]
            pull = self.model.loss.evaluate((excess / scales).clip(-1e100, 1e100), xp)[1]
            excess = excess - pull * scales
        outliers[flagged] = excess
        return xp.stack([low_rank, outliers], 1) if name == "parts" else outliers

    def band(self, name: str, coverage: float, batch: Batch) -> tuple[Array, list[Array], bool]:
        centre, reaches, series = super().band(name, coverage, batch)
        if name == "cleaned":
            centre = batch.owner.fetch(self.output(name, batch))
        return centre, reaches, series
