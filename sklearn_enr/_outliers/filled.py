"""What one robust fit makes of a batch: a low-rank part, scores, outliers and cleaned data."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._backend import NUMPY
from .._enr.robust.noise import ALARM
from .._enr.units import along, slices_of
from .._filling import Batch, Filled
from .._filling.at_cells import FilledCells
from .._filling.draws import ONE_DEVIATION
from .._filling.member import Band
from .._observations import Observations
from .._typing import Array, Tensor
from .doubt import confirmed
from .series import KINDS, SHORTEST, Findings, SeriesDetectors, without_levels

if TYPE_CHECKING:
    from .member import RobustMember


def without_cells(batch: Batch, cells: Tensor) -> Batch:
    """Return the `batch` with gaps in place of the `cells` that are marked."""
    return replace(batch, values=batch.owner.xp.where(cells, np.nan, batch.values))


class RobustFilled(Filled):
    """One robust fit on one batch.

    It adds the outputs "outlier_scores", "outliers", "cleaned" and "parts".
    """

    member: "RobustMember"

    @cached_property
    def _stuck(self) -> Tensor | None:
        """A mask of the stuck runs, or None if there are none."""
        rule = self.member.stuck
        if rule is None:
            return None
        stuck = rule.find(self.batch.on_host)
        if not stuck.any():
            return None
        stuck = self.batch.owner.send(stuck)
        if rule.mode == 0:
            # A run from sample to sample means nothing unless the samples are a series.
            rest = without_cells(self.batch, stuck).data
            if not self.member.model.structure_of(rest, self.batch.dated).ordered[0]:
                return None
        return stuck

    @property
    def _indices(self) -> Array | None:
        """The places of the batch's values, unless they are a whole tensor."""
        return None

    @cached_property
    def _excess(self) -> Tensor | None:
        """The `Ranges.excess` of the batch, or None if no value is absurd."""
        ranges = self.member.ranges
        if ranges is None:
            return None
        values = self.batch.on_host
        if self._indices is None:
            ranges = ranges.following(values, self.member.model.ordered)
        if not ranges.absurd(values, self._indices).any():
            return None
        return self.batch.owner.send(ranges.excess(values, self._indices))

    @cached_property
    def trusted(self) -> Observations:
        batch = self.batch
        if self._stuck is not None:
            batch = without_cells(batch, self._stuck)
        if self._excess is not None:
            batch = without_cells(batch, self._excess != 0)
        return batch.data

    @cached_property
    def _detectors(self) -> SeriesDetectors | None:
        detectors = self.member.detectors
        if detectors is None or self.batch.values.shape[detectors.mode] < SHORTEST:
            return None
        # If neighbours were not alike in the fit either, a batch cannot show that it is in order.
        was_smooth = self.member.model.structure.strengths[detectors.mode] > 0
        if was_smooth and not self.structure.ordered[detectors.mode]:
            return None
        return detectors

    @cached_property
    def _residuals(self) -> Tensor:
        return self.batch.owner.cast(self.batch.values, float) - self.low_rank

    @cached_property
    def _scales(self) -> Tensor:
        units = self.structure.units
        return self.batch.owner.send(along(units.scales, units.mode, self.low_rank.ndim))

    @property
    def _spreads(self) -> Tensor:
        """The spreads of the noise about the low-rank part, in units of the `_scales`."""
        return self.member.spread.at(self.low_rank / self._scales, self._indices)

    @cached_property
    def _findings(self) -> Findings | None:
        """What the detectors make of the batch, or None if the low-rank part is to score it."""
        member = self.member
        if member.row_detector is None and self._detectors is None:
            return None
        known = member.model.known(self.batch.on_host)
        if self._detectors is None:
            return self._findings_by_rows(known)
        assert member.stuck is not None
        clock = self.batch.clocks.get(self._detectors.mode)
        findings = self._detectors.examine(known, member.stuck, clock)
        if member.row_detector is None:
            return findings
        return confirmed(findings, known, self.batch.categories, member.row_detector, member.doubt)

    def _findings_by_rows(self, known: Array) -> Findings:
        member = self.member
        assert member.row_detector is not None
        absurd = self._excess is not None and self.batch.owner.fetch(self._excess != 0)
        findings = member.row_detector.examine(known, self.batch.categories, absurd)
        if member.detectors is not None:
            return member.detectors.allowing_for_wander(findings)
        ordered = member.model.ordered[: -member.row_detector.n_modes]
        if len(ordered) == 1:
            return findings
        # The rows form a panel. Unless another mode is ordered, each sample's rows are a series.
        return without_levels(findings, ordered.index(True) if any(ordered) else 1)

    @cached_property
    def outlier_scores(self) -> Tensor:
        scores = self._model_scores
        ranges = self.member.ranges
        if ranges is None:
            return scores
        owner = self.batch.owner
        xp = owner.xp
        if ranges.holds_codes.any():
            is_code = owner.send(ranges.are_codes(self.batch.on_host, self._indices))
            scores = xp.where(is_code, xp.clip(scores, -ALARM, ALARM), scores)
        if self._excess is None:
            return scores
        least = ALARM * self._excess
        is_higher = (least != 0) & ~(scores * xp.sign(least) > abs(least))
        return xp.where(is_higher, least, scores)

    @property
    def _model_scores(self) -> Tensor:
        """The scores before the ranges have had their say."""
        if self._findings is None:
            return self._low_rank_scores
        owner = self.batch.owner
        # Nothing is known of a variable that was empty in fit, so its readings score zero.
        scores = np.nan_to_num(self._findings.scores.astype(float))
        scores = owner.send(np.where(np.isnan(self.batch.on_host), np.nan, scores))
        if not self.member.low_rank_weight:
            return scores
        others = self.member.low_rank_weight * self._low_rank_scores
        return owner.xp.where(abs(others) > abs(scores), others, scores)

    @property
    def _low_rank_scores(self) -> Tensor:
        owner = self.batch.owner
        residuals = self._residuals / self._scales
        scores = residuals / self._spreads
        if self._stuck is None:
            return scores
        # Across a long gap the model may err by the variable's whole spread. A stuck value is an
        # outlier however plausible it is.
        beyond = owner.xp.sign(residuals) * owner.xp.clip(abs(residuals), ALARM + 0.1, np.inf)
        return owner.xp.where(self._stuck, beyond, scores)

    @cached_property
    def flagged(self) -> Tensor:
        if self.member.flags_by_score:
            return abs(self.outlier_scores) > ALARM
        return abs(self._residuals) > self.member.model.loss.threshold * self._scales

    @cached_property
    def _sound(self) -> Batch:
        return without_cells(self.batch, self.flagged)

    @cached_property
    def _completion(self) -> Filled | None:
        if self._findings is None:
            return None
        assert self.member.completer is not None
        return self.member.completer.fill(self._sound)

    @cached_property
    def cleaned(self) -> Tensor:
        sound = self._sound.values
        if self._completion is not None:
            fills = self._completion.fills
        else:
            fills = self.constrained(self.low_rank, sound)
        owner = self.batch.owner
        ranges = self.member.ranges
        if ranges is not None and self._excess is not None and ranges.holds_codes.any():
            flagged = owner.fetch(self.flagged)
            fills = owner.send(ranges.as_codes(owner.fetch(fills), flagged, self._indices))
        xp = owner.xp
        return xp.where(xp.isnan(sound), self.batch.like_values(fills), sound)

    @property
    def expectation(self) -> Array:
        """What each entry should be, and its standard deviation, stacked on axis 1."""
        fetch = self.batch.owner.fetch
        if self._completion is None or self._findings is None:
            spreads = self._spreads * self._scales
            return np.stack([fetch(self.low_rank), fetch(spreads)], 1)
        replaced = np.isnan(self._sound.on_host)
        expected = np.where(replaced, fetch(self.cleaned), self._findings.fills)
        spreads = self._findings.spreads
        if self._completion.member.calibration is not None:
            band = self._completion.band("completed", ONE_DEVIATION)
            spreads = np.where(replaced, (band.below + band.above) / 2, spreads)
        return np.stack([expected, spreads], 1)

    @property
    def evidence(self) -> Array:
        """The scores, the kinds of fault, the values and the cleaned values, stacked on axis 1."""
        fetch = self.batch.owner.fetch
        kinds = np.full(self.batch.values.shape, KINDS.index("spike"))
        if self._findings is not None:
            kinds = self._findings.kinds
        elif self._stuck is not None:
            kinds[fetch(self._stuck)] = KINDS.index("stuck")
        scores = fetch(self.outlier_scores)
        return np.stack([scores, kinds, self.batch.on_host, fetch(self.cleaned)], 1)

    @property
    def outliers(self) -> Tensor:
        xp = self.batch.owner.xp
        if self._findings is not None:
            values = self.batch.owner.cast(self.batch.values, float)
            return xp.where(self.flagged, values - self.cleaned, 0)
        outliers = xp.zeros_like(self._residuals)
        excess = self._residuals[self.flagged]
        if not self.member.flags_by_score:
            # The objective leaves as much of a residual in the noise as still pulls on the model.
            scales = (outliers + self._scales)[self.flagged]
            pull = self.member.model.loss.evaluate((excess / scales).clip(-1e100, 1e100), xp)[1]
            excess = excess - pull * scales
        outliers[self.flagged] = excess
        return outliers

    @property
    def parts(self) -> Tensor:
        """The low-rank part and the outliers, stacked on axis 1."""
        return self.batch.owner.xp.stack([self.low_rank, self.outliers], 1)

    def band(self, name: str, coverage: float) -> Band:
        band = super().band(name, coverage)
        if name == "cleaned":
            return band._replace(centre=self.batch.owner.fetch(self.cleaned))
        return band


class RobustCells(RobustFilled):
    """A robust fit with no detectors and no stuck runs, on the `values` at some `cells`.

    All of `RobustFilled` then works entry by entry, once it is told the model at those cells.
    """

    def __init__(self, cells: FilledCells, values: Array) -> None:
        super().__init__(cells.member, Batch(values, NUMPY))
        self.cells = cells

    @property
    def _indices(self) -> Array:
        return self.cells.indices

    @cached_property
    def low_rank(self) -> Array:
        return self.cells.low_rank

    @cached_property
    def _scales(self) -> Array:
        units = self.cells.model.units
        return units.scales[slices_of(self.cells.indices, units.mode)]

    def constrained(self, fills: Array, values: Array) -> Array:
        return self.cells.fills
