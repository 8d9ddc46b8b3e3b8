"""What one fit has learned, and what it makes of a batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._backend import NUMPY, backend_of, find_gaps, move
from .._enr.model import Model
from .._enr.structure import Structure
from .._enr.units import in_units
from .._observations import Entries, Observations, model_at, model_tensor
from .._stored import stored
from .._typing import Array, Factors, Tensor
from .adapting import Moved, adapt_model
from .bands.calibration import Calibration
from .bands.widths import Widths, width_at_keys
from .batch import Batch
from .blend import Blend, at_gaps, fill_gaps, weighed_mode
from .fillers import Filler, FillerInput
from .fillers.lenders import Loan
from .placement import Placement
from .relations import Relations
from .root import LINEAR, Root
from .scales.base import Scale

if TYPE_CHECKING:
    from .at_cells import FilledCells


@stored("member")
@dataclass(frozen=True)
class Member:
    """The CP model, the blend that makes fills of it, and the size of their errors."""

    model: Model
    blend: Blend | None = None
    calibration: Calibration | None = None
    all_scores: Array | None = field(default=None, kw_only=True)
    """The scores of every sample of a Dask array, if the model was fitted to a slab of it."""

    @property
    def whole_model(self) -> Model:
        """The model of every sample that was given to `fit`. It is only to be shown."""
        if self.all_scores is None:
            return self.model
        return self.model.of_samples(self.all_scores, self.model.structure)

    @property
    def root(self) -> Root:
        """The scale on which the errors of the fills are measured."""
        return LINEAR if self.blend is None else self.blend.error_root

    @property
    def scales(self) -> tuple[Scale, ...]:
        """The other scales that some of the variables have."""
        return () if self.blend is None else self.blend.scales

    def beside(self, predictions: Array, entries: Entries) -> Array:
        """Rewrite the `predictions` of some entries, so that their differences are the errors."""
        for scale in self.scales:
            predictions = scale.beside(predictions, entries.values, entries.indices)
        return predictions

    @property
    def periods(self) -> dict[int, int]:
        """The length of each cycle that the results draw on, by mode."""
        return {} if self.blend is None else self.blend.periods

    @property
    def uses_neighbours(self) -> bool:
        """Whether results need samples as arrays. The CP model alone needs only their entries."""
        return self.blend is not None

    @property
    def uses_categories(self) -> bool:
        """Whether a row with no numbers is still filled from what it holds."""
        fillers = () if self.blend is None else self.blend.fillers.values()
        return any(filler.uses_categories for filler in fillers)

    def fill(self, batch: Batch) -> "Filled":
        return Filled(self, batch)

    @property
    def works_cell_by_cell(self) -> bool:
        """Whether a result at a cell needs only the CP model there."""
        return not self.uses_neighbours

    def output_at_cells(self, name: str, cells: "FilledCells", values: Array) -> Array:
        """Return the property of `Filled` with that `name`, at `cells` that hold these `values`."""
        if name == "completed":
            return np.where(np.isnan(values), cells.fills, values)
        return getattr(cells, name)

    def widened(self, factor: float) -> "Member":
        """Return this fit for errors that are larger by a `factor` than validation showed."""
        if self.calibration is None:
            return self
        return replace(self, calibration=self.calibration.widened(factor))

    def adapt(self, moved: Moved, entries: Entries, batch: Batch | None) -> "Member":
        """Adapt to input with other labels, given its `entries` and, if it fits, its `batch`."""
        calibration = self.calibration
        if calibration is not None:
            for mode, positions in moved.slices.items():
                calibration = calibration.for_slices(mode, positions)
        model = adapt_model(self.model, moved, entries)
        adapted = replace(self, model=model, calibration=calibration, all_scores=None)
        if self.blend is None:
            return adapted
        filled = None if batch is None else adapted.fill(batch)

        def adapt_blend(blend: Blend) -> Blend:
            # The fillers learn on the root scale, so the variables must be settled first.
            blend = blend.for_variables(moved, weighed_mode(model))
            data = None if filled is None else filled.filler_input_on(blend.root)
            for mode in moved.slices:
                blend = blend.adapt(mode, data)
            scales = tuple(scale.map_blends(adapt_blend) for scale in blend.scales)
            return replace(blend, scales=scales)

        return replace(adapted, blend=adapt_blend(self.blend))

    def scores(self, data: Observations) -> Array:
        """Solve each sample's coefficients, as features for another model."""
        structure = self.model.structure_of(data, dated=True)
        if structure.finds_series:
            # A score that drew on its neighbours would leak their labels.
            structure = structure.for_lone_samples()
        return self.model.solve(data, structure)

    # A long table asks for entries by their keys alone, and gives no observations with them.

    def rows(self, keys: Sequence[Placement]) -> Factors:
        """Return a row of the model's factors for each label."""
        return list(map(Placement.rows, keys, self.model.with_scores(), self.model.ordered))

    def clip_at_keys(self, values: Array, keys: Sequence[Placement]) -> Array:
        limits = self.model.structure.limits
        return limits.clip_at(values, 0 if limits.mode is None else keys[limits.mode].slices)

    def at_keys(self, keys: Sequence[Placement]) -> Array:
        values = model_at(self.rows(keys), [key.codes for key in keys])
        return self.clip_at_keys(values, keys)

    def width_at_keys(self, coverage: float, centre: Array, keys: Sequence[Placement]) -> Array:
        if self.calibration is None:
            return np.zeros(())
        steps = []
        for mode, key in enumerate(keys):
            observed = np.ones(self.model.shape[mode], bool)
            observed[self.calibration.empty_slices[mode]] = False
            steps.append(key.steps(observed, self.model.ordered[mode]))
        slices = [key.slices for key in keys]
        return width_at_keys(self.model, self.calibration, coverage, centre, slices, steps)


class Band(NamedTuple):
    """A band's centre, and how far it reaches to each side, as arrays on the host."""

    centre: Array
    below: Array
    above: Array


class Filled:
    """One fit on one batch. Fills, bands and draws all come from these same steps.

    Each step is computed when it is first needed. Tensors are on the backend of the batch.
    """

    def __init__(self, member: Member, batch: Batch) -> None:
        self.member = member
        self.batch = batch

    @property
    def trusted(self) -> Observations:
        """The observations that the scores are solved from."""
        return self.batch.data

    @cached_property
    def structure(self) -> Structure:
        return self.member.model.structure_of(self.trusted, self.batch.dated)

    @cached_property
    def scores(self) -> Array:
        return self.member.model.solve(self.trusted, self.structure)

    @cached_property
    def low_rank(self) -> Tensor:
        factors = self.member.model.with_scores(self.scores)
        return model_tensor([self.batch.owner.send(factor) for factor in factors])

    def filler_input_on(self, root: Root) -> FillerInput:
        """Return the batch as fillers that work on this scale are given it."""
        units = self.structure.units

        @cache
        def low_rank() -> Tensor:
            return in_units(root.forward(move(self.low_rank, self.batch.backend)), units)

        return FillerInput(
            tensor=in_units(root.forward(self.member.model.known(self.batch.tensor)), units),
            low_rank=low_rank,
            model=self.member.model,
            scores=self.scores,
            structure=self.structure,
            clocks=self.batch.clocks,
            categories=self.batch.categories,
            places=self.batch.places,
            groups=self.batch.groups,
        )

    @cached_property
    def filler_input(self) -> FillerInput:
        blend = self.member.blend
        return self.filler_input_on(LINEAR if blend is None else blend.root)

    @cached_property
    def centres(self) -> Tensor:
        """The values around which the bands and draws lie.

        They are the CP model within the bounds, and blended wherever the batch has gaps.
        """
        blend = self.member.blend
        if blend is not None:
            data = self.filler_input
            if find_gaps(data.tensor).any():
                return self._blended(blend, data, fill_gaps(blend.fillers, data))
        return self.constrained(self.low_rank, self.batch.values)

    @cached_property
    def fills(self) -> Tensor:
        """The `centres`, except that those of skewed variables are raised until they add up."""
        if self.member.blend is None:
            return self.centres
        return self._as_means(self.member.blend, self.centres)

    def finish(self, blend: Blend, data: FillerInput, by_filler: Mapping[str, Tensor]) -> Tensor:
        """Make the `fills` from what each filler of a `blend` makes of the gaps in `data`.

        The search judges its blends by this method too. Any step that changes a fill belongs here.
        """
        return self._as_means(blend, self._blended(blend, data, by_filler))

    def _blended(self, blend: Blend, data: FillerInput, by_filler: Mapping[str, Tensor]) -> Tensor:
        owner = self.batch.owner
        gaps = find_gaps(data.tensor)
        units = self.structure.units
        # Only the correction goes through the fillers' units, so the CP model loses no precision.
        correction = blend.correct_gaps(data, by_filler) * at_gaps(units.scales, units.mode, gaps)
        rooted = data.backend.copy(blend.root.forward(move(self.low_rank, data.backend)), float)
        rooted[gaps] += correction
        fills = blend.root.inverse(rooted)
        for scale in blend.scales:
            fills = scale.refill(move(fills, NUMPY), self)
        return self._possible(blend, move(fills, owner), self.batch.values)

    def _as_means(self, blend: Blend, centres: Tensor) -> Tensor:
        if not blend.scales:
            return centres
        fills = self.batch.owner.fetch(centres)
        for scale in blend.scales:
            fills = scale.to_means(fills)
        return self._possible(blend, self.batch.owner.send(fills), self.batch.values)

    def constrained(self, fills: Tensor, values: Tensor) -> Tensor:
        """Make the `fills` for the gaps in `values` keep the bounds, relations and scales."""
        if self.member.blend is None:
            return self._within(None, fills, values)
        return self._possible(self.member.blend, fills, values)

    def _possible(self, blend: Blend, fills: Tensor, values: Tensor) -> Tensor:
        # An angle must be back on its dial before it meets a bound.
        fills = self._within(blend.relations, self.on_scales(blend.scales, fills), values)
        if blend.relations is None:
            return fills
        return self.on_scales(blend.scales, fills)

    def on_scales(self, scales: Sequence[Scale], tensor: Tensor) -> Tensor:
        """Move the values in the batch's gaps to the nearest that the `scales` allow."""
        owner = backend_of(tensor)
        for scale in scales:
            tensor = owner.send(scale.constrain(owner.fetch(tensor), self))
        return tensor

    def _within(self, relations: Relations | None, fills: Tensor, values: Tensor) -> Tensor:
        clip = partial(
            self.structure.limits.clip, values=values, together=self.structure.ordered[0]
        )
        fills = clip(fills)
        if relations is None:
            return fills
        owner = backend_of(fills)
        observed = backend_of(values).fetch(values)
        gaps = np.isnan(observed)
        free = gaps
        # A cell that the relations push against its bound stays there, and the others make up.
        for _ in range(2):
            table = relations.enforce(np.where(gaps, owner.fetch(fills), observed), free)
            fills = clip(owner.send(np.where(gaps, table, owner.fetch(fills))))
            free = free & (owner.fetch(fills) == table)
        return fills

    @property
    def completed(self) -> Tensor:
        values = self.batch.values
        xp = self.batch.owner.xp
        return xp.where(xp.isnan(values), self.batch.like_values(self.fills), values)

    def output(self, name: str) -> Tensor:
        """Return what `transform` gives for that `output`, which is the name of a property here."""
        return getattr(self, name)

    @cached_property
    def model_of_gaps(self) -> Filler | None:
        """The filler that knows the whole distribution of the gaps, if any does."""
        if self.member.blend is None:
            return None
        return self.member.blend.model_of(self.filler_input)

    @cached_property
    def widths(self) -> Widths:
        """What the validation errors say about the bands."""
        assert self.member.calibration is not None
        fetch = self.batch.owner.fetch
        model = self.model_of_gaps
        return Widths.in_tensor(
            self.member.model,
            self.member.calibration,
            self.structure,
            values=self.member.model.known(self.batch.on_host),
            low_rank=fetch(self.low_rank),
            fills=fetch(self.centres),
            spreads=None if model is None else model.spread(self.filler_input),
        )

    @property
    def loan(self) -> Loan | None:
        """What the gaps that are unlike the validated ones borrow, if there are any."""
        if self.member.blend is None:
            return None
        return self.member.blend.loan(self.filler_input)

    def _beyond_validation(self, widths: Array, coverage: float) -> Array:
        """Widen the bands of gaps that are unlike the validated ones, to the model's own."""
        blend = self.member.blend
        if blend is None or self.model_of_gaps is None:
            return widths
        spreads = self.model_of_gaps.spread(self.filler_input)
        novelty = self.widths.calibration.novelty(spreads)
        for filler in blend.fillers.values():
            novelty[..., filler.lapsed_columns(self.filler_input)] = 1
        return np.fmax(widths, novelty * ndtri((1 + coverage) / 2) * spreads * self.widths.scales)

    def half_widths(self, coverage: float) -> Array:
        """Return the half-width of the band around each of the `centres`, on the root scale."""
        widths = self._beyond_validation(self.widths.at(coverage), coverage)
        loan = self.loan
        if loan is not None and loan.half_widths is not None:
            lent = loan.half_widths(coverage) * self.widths.scales
            widths = widths + loan.shares * (lent - widths)
        for scale in self.member.scales:
            widths = scale.half_widths(widths, coverage, self)
        return widths

    def displacement(self, errors: Array) -> Array:
        """Convert `errors` on the fit's root scale to moves of the `centres`, in data units."""
        root = self.member.root
        if not root.n_rooted:
            return errors
        centres = self.batch.owner.fetch(self.centres)
        change = root.inverse(root.forward(centres) + errors) - centres
        # Undoing a fourth root turns the error of a dry hour's fill into a flood beside a storm.
        return change.clip(-self.widths.span, self.widths.span)

    def band(self, name: str, coverage: float) -> Band:
        """Return the band around the output of that `name`. It has no width if not calibrated."""
        fills = self.batch.owner.fetch(self.fills)
        if self.member.calibration is None:
            return Band(fills, np.zeros(()), np.zeros(()))
        width = self.half_widths(coverage)
        below = abs(self.displacement(-width))
        above = abs(self.displacement(width))
        if self.fills is self.centres:
            return Band(fills, below, above)
        # The band stays where it is when a fill moves off its centre, but it must hold the fill.
        shifts = fills - self.batch.owner.fetch(self.centres)
        return Band(fills, np.maximum(below + shifts, 0), np.maximum(above - shifts, 0))
