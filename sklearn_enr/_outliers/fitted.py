"""What one robust fit makes of a batch: a low-rank part, scores, outliers and cleaned data."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._filling import Batch, Filled, Fit, Moved
from .._filling.fitted import Band
from .._filling.units import along
from .._observations import Entries, Observations
from .._stored import stored
from .._typing import Array, Tensor
from .judge import SHORTEST, Judge
from .noise import ALARM, NoiseSpread
from .stuck import StuckRuns


@stored("robust member")
@dataclass(frozen=True)
class RobustFit(Fit):
    """A fit, and what it takes to tell outliers from noise."""

    spread: NoiseSpread = field(kw_only=True)
    flags_by_score: bool = True
    """Otherwise the outliers are those of the objective."""
    stuck: StuckRuns | None = None
    judge: Judge | None = None
    """For series. Without one, an entry is judged by its distance from the low-rank part."""

    @property
    def periods(self) -> dict[int, int]:
        judge = self.judge
        return {judge.mode: judge.season.cycle.period} if judge and judge.season else {}

    @property
    def uses_neighbours(self) -> bool:
        return self.judge is not None

    def fill(self, batch: Batch) -> "RobustFilled":
        return RobustFilled(self, batch)

    def adapt(self, moved: Moved, entries: Entries, batch: Batch | None) -> "RobustFit":
        adapted = super().adapt(moved, entries, batch)
        assert isinstance(adapted, RobustFit)
        if self.judge is None or self.model.ordered[moved.mode]:
            return adapted
        if batch is None or batch.values.shape[self.judge.mode] < SHORTEST:
            return replace(adapted, judge=None)
        stuck = StuckRuns.of(batch.on_host, self.judge.mode, self.model.units.variable_mode)
        judge = Judge.learn(batch.on_host, stuck, (), False, None, np.random.default_rng(0))[0]
        return replace(adapted, judge=judge, stuck=stuck)


class RobustFilled(Filled):
    """Its outputs also include "outlier_scores", "outliers", "cleaned" and "parts"."""

    fit: RobustFit

    @cached_property
    def _stuck(self) -> Tensor | None:
        """True in stuck runs, if there are any."""
        rule = self.fit.stuck
        if rule is None:
            return None
        stuck = rule.find(self.batch.on_host)
        if not stuck.any():
            return None
        stuck = self.batch.owner.send(stuck)
        if rule.mode == 0:
            # A run from sample to sample means nothing unless the samples are a series.
            rest = self._without(stuck).data
            if not self.fit.model.structure_of(rest, self.batch.dated).ordered[0]:
                return None
        return stuck

    def _without(self, cells: Tensor) -> Batch:
        values = self.batch.owner.xp.where(cells, np.nan, self.batch.values)
        return replace(self.batch, values=values)

    @cached_property
    def trusted(self) -> Observations:
        if self._stuck is None:
            return self.batch.data
        return self._without(self._stuck).data

    @cached_property
    def _judge(self) -> Judge | None:
        judge = self.fit.judge
        if judge is None or not self.structure.ordered[judge.mode]:
            return None
        return judge if self.batch.values.shape[judge.mode] >= SHORTEST else None

    @cached_property
    def _residuals(self) -> Tensor:
        return self.batch.owner.cast(self.batch.values, float) - self.low_rank

    @cached_property
    def _scales(self) -> Tensor:
        units = self.structure.units
        return self.batch.owner.send(along(units.scales, units.mode, self.low_rank.ndim))

    @cached_property
    def outlier_scores(self) -> Tensor:
        owner = self.batch.owner
        if self._judge is not None:
            assert self.fit.stuck is not None
            values = self.batch.on_host
            known = self.fit.model.known(values)
            clock = self.batch.clocks.get(self._judge.mode)
            scores = self._judge.scores(known, self.fit.stuck, clock).astype(float)
            return owner.send(np.where(np.isnan(known), 0 * values, scores))
        residuals = self._residuals / self._scales
        scores = residuals / self.fit.spread.at(self.low_rank / self._scales)
        if self._stuck is None:
            return scores
        # Across a long gap the model may err by the variable's whole spread. A stuck value is an
        # outlier however plausible it is.
        beyond = owner.xp.sign(residuals) * owner.xp.clip(abs(residuals), ALARM + 0.1, np.inf)
        return owner.xp.where(self._stuck, beyond, scores)

    @cached_property
    def flagged(self) -> Tensor:
        if self.fit.flags_by_score:
            return abs(self.outlier_scores) > ALARM
        return abs(self._residuals) > self.fit.model.loss.threshold * self._scales

    def _local_fills(self, judge: Judge, good: Array) -> Array:
        good = self.fit.model.known(good)
        fills = judge.fill(good, self.batch.clocks.get(judge.mode))
        return self.structure.limits.clip(fills, good, self.structure.ordered[0])

    @cached_property
    def cleaned(self) -> Tensor:
        owner = self.batch.owner
        good = self._without(self.flagged).values
        if self._judge is None:
            fills = self.fills_of(good)
        else:
            fills = self._local_fills(self._judge, owner.fetch(good))
        return owner.xp.where(owner.xp.isnan(good), self.batch.like_values(fills), good)

    @property
    def outliers(self) -> Tensor:
        xp = self.batch.owner.xp
        if self._judge is not None:
            values = self.batch.owner.cast(self.batch.values, float)
            return xp.where(self.flagged, values - self.cleaned, 0)
        outliers = xp.zeros_like(self._residuals)
        excess = self._residuals[self.flagged]
        if not self.fit.flags_by_score:
            # The objective leaves as much of a residual in the noise as still pulls on the model.
            scales = (outliers + self._scales)[self.flagged]
            pull = self.fit.model.loss.evaluate((excess / scales).clip(-1e100, 1e100), xp)[1]
            excess = excess - pull * scales
        outliers[self.flagged] = excess
        return outliers

    @property
    def parts(self) -> Tensor:
        """Those of `decompose`, stacked on axis 1."""
        return self.batch.owner.xp.stack([self.low_rank, self.outliers], 1)

    def band(self, name: str, coverage: float) -> Band:
        band = super().band(name, coverage)
        if name == "cleaned":
            return band._replace(centre=self.batch.owner.fetch(self.cleaned))
        return band
