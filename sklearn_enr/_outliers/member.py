"""What one robust fit has learned, and how that is carried to a batch with other labels."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._enr.robust.noise import NoiseSpread
from .._filling import Batch, Member, Moved
from .._filling.adapting import carried
from .._filling.at_cells import FilledCells
from .._observations import Entries
from .._stored import stored
from .._typing import Array
from .filled import RobustCells, RobustFilled, without_cells
from .ranges import Ranges
from .rows import RowDetector
from .series import SHORTEST, SeriesDetectors
from .stuck_runs import StuckRuns


@stored("robust member")
@dataclass(frozen=True)
class RobustMember(Member):
    """A fit, and what it takes to tell outliers from noise."""

    spread: NoiseSpread = field(kw_only=True)
    flags_by_score: bool = True
    """Whether entries are flagged by their scores. If not, the objective gives the outliers."""
    ranges: Ranges | None = None
    """Values far outside their range are flagged, whatever else scores them."""
    stuck: StuckRuns | None = None
    detectors: SeriesDetectors | None = None
    """These detectors score series."""
    row_detector: RowDetector | None = None
    """This detector scores a table, and steps that are too few or too mixed to be a series.

    With neither kind, the low-rank part gives the scores."""
    doubt: float = 0.0
    """How likely the steps are to be only the rows of a sorted table, from 0 to 1."""
    low_rank_weight: float = 0.0
    """Beside detectors, an entry also gets this multiple of its score from the low-rank part."""
    completer: Member | None = None
    """The fit that fills the gaps of those series or that table, and the flagged entries."""
    completer_start: int = 0
    """The first of the samples that the completer was fitted to."""

    @property
    def periods(self) -> dict[int, int]:
        return {} if self.detectors is None else self.detectors.periods

    @property
    def uses_neighbours(self) -> bool:
        return self.detectors is not None or self.row_detector is not None

    def fill(self, batch: Batch) -> RobustFilled:
        return RobustFilled(self, batch)

    @property
    def works_cell_by_cell(self) -> bool:
        return not self.uses_neighbours and self.stuck is None

    def output_at_cells(self, name: str, cells: FilledCells, values: Array) -> Array:
        return RobustCells(cells, values).output(name)

    def widened(self, factor: float) -> Member:
        widened = super().widened(factor)
        assert isinstance(widened, RobustMember)
        if self.completer is None:
            return widened
        return replace(widened, completer=self.completer.widened(factor))

    def adapt(self, moved: Moved, entries: Entries, batch: Batch | None) -> "RobustMember":
        adapted = super().adapt(moved, entries, batch)
        assert isinstance(adapted, RobustMember)
        if self.spread.mode is not None and self.spread.mode in moved.slices:
            # A new variable is taken to be as noisy, in its own units, as a typical one.
            positions = moved.slices[self.spread.mode]
            constants = carried(self.spread.constants, positions, np.median(self.spread.constants))
            slopes = carried(self.spread.slopes, positions, np.median(self.spread.slopes))
            spread = replace(self.spread, constants=constants, slopes=slopes)
            adapted = replace(adapted, spread=spread)
        if self.ranges is not None and self.ranges.mode and self.ranges.mode in moved.slices:
            ranges = self.ranges.for_variables(moved.slices[self.ranges.mode])
            adapted = replace(adapted, ranges=ranges)
        if self.stuck is not None and self.stuck.variables in moved.slices:
            adapted = replace(adapted, stuck=None)
        adapted = adapted._with_new_series(moved, batch)
        return replace(adapted, completer=adapted._adapted_completer(moved, entries, batch))

    def _adapted_completer(
        self, moved: Moved, entries: Entries, batch: Batch | None
    ) -> Member | None:
        """Adapt the completer to the sound entries, so that no fault shapes its own repair."""
        if self.completer is None:
            return None
        if batch is not None and moved.slices:
            flagged = self.fill(batch).flagged
            entries = entries.take(~batch.owner.fetch(flagged)[tuple(entries.indices.T)])
            batch = without_cells(batch, flagged)
        samples = moved.samples - self.completer_start
        is_known = (samples >= 0) & (samples < self.completer.model.shape[0])
        own = moved._replace(samples=np.where(is_known, samples, -1))
        return self.completer.adapt(own, entries, batch)

    def _with_new_series(self, moved: Moved, batch: Batch | None) -> "RobustMember":
        """Learn from the `batch` what is usual in any new columns or series, if it shows that."""
        adapted = self
        if batch is not None and self.detectors is not None:
            n_steps = batch.values.shape[self.detectors.mode]
            batch = None if n_steps < SHORTEST else batch

        if self.row_detector is not None:
            n_modes = self.row_detector.n_modes
            if any(mode >= len(self.model.shape) - n_modes for mode in moved.slices):
                adapted = replace(adapted, row_detector=None)
                if batch is not None:
                    relearned = RowDetector.learn(batch.on_host, batch.categories, n_modes)
                    adapted = replace(adapted, row_detector=relearned)

        if self.detectors is None or all(self.model.ordered[mode] for mode in moved.slices):
            return adapted
        if batch is None:
            return replace(adapted, detectors=None)
        stuck = StuckRuns.of(batch.on_host, self.detectors.mode, self.model.units.variable_mode)
        rng = np.random.default_rng(0)
        detectors = SeriesDetectors.learn(batch.on_host, stuck, (), None, rng)[0]
        return replace(adapted, detectors=detectors, stuck=stuck)
