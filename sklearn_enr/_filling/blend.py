"""The fill of a gap as a weighted mean of what several fillers make of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._backend import backend_of, find_gaps, move
from .._enr.model import Model
from .._enr.structure import Structure
from .._enr.units import along
from .._stored import stored
from .._threads import side_by_side
from .._typing import Array, Tensor
from .adapting import Moved, carried
from .fillers import CP, Filler, FillerInput
from .fillers.gaussian import GAUSSIAN
from .fillers.interpolation import distance_to_observed
from .fillers.lenders import Lender, Loan
from .relations import Relations
from .root import LINEAR, Root
from .scales.base import Scale

# Weights differ by the distance to the nearest observation: up to each of these, and beyond.
DISTANCES = np.array([1, 3, 9, 27, np.finfo(np.float32).max])


def at_gaps(per_slice: Array, mode: int | None, gaps: Tensor) -> Tensor:
    """Return, for each gap, the value of its slice along `mode`."""
    backend = backend_of(gaps)
    by_slice = backend.send(along(per_slice, mode, gaps.ndim))
    return backend.xp.broadcast_to(by_slice, gaps.shape)[gaps]


def distance_classes(gaps: Tensor, structure: Structure) -> Tensor:
    """Place each gap in `DISTANCES`, by its nearest observation along any ordered mode."""
    backend = backend_of(gaps)
    nearest = backend.full(gaps.shape, np.inf, np.float32)
    for mode in structure.smooth_modes:
        nearest = backend.xp.minimum(nearest, distance_to_observed(gaps, mode))
    return backend.xp.searchsorted(backend.send(DISTANCES.astype(np.float32)), nearest[gaps])


def weighed_mode(model: Model) -> int | None:
    """Return the mode whose slices each have their own weights: variables, or a table's columns."""
    if len(model.shape) == 2 and not any(model.ordered):
        return 1
    return model.units.variable_mode


def classify_gaps(data: FillerInput) -> tuple[Tensor, Tensor]:
    """Return each gap's variable and class of distance, which index the tables of weights."""
    return data.once(_classify_gaps)


def _classify_gaps(data: FillerInput) -> tuple[Tensor, Tensor]:
    gaps = find_gaps(data.tensor)
    mode = weighed_mode(data.model)
    n_variables = 1 if mode is None else gaps.shape[mode]
    variables = at_gaps(np.arange(n_variables), mode, gaps)
    return variables, distance_classes(gaps, data.structure)


def fill_gaps(
    fillers: Mapping[str, Filler], data: FillerInput, rough: bool = False
) -> dict[str, Tensor]:
    """Return what each of the `fillers` makes of the gaps in `data`, on its backend."""
    backend = data.backend
    places = backend.xp.where(find_gaps(data.tensor).reshape(-1))[0]

    def fill(filler: Filler) -> Tensor:
        return move(filler.fill(data, rough), backend).reshape(-1)[places]

    fills = side_by_side(fill, [*fillers.values()], backend)
    return dict(zip(fillers, fills, strict=True))


def stand_in_for(filler: Filler, names: Mapping[str, object]) -> str:
    """Return the one of the `names` that takes over where `filler` has nothing to say."""
    return next((name for name in (filler.fallback, GAUSSIAN) if name in names), CP)


def with_fallbacks(fillers: Mapping[str, Filler], fills: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return each filler's `fills` with no NaN left."""
    xp = backend_of(fills[CP]).xp
    complete = {CP: fills[CP]}
    for name, filler in fillers.items():
        stand_in = complete[stand_in_for(filler, complete)]
        complete[name] = xp.where(xp.isnan(fills[name]), stand_in, fills[name])
    return complete


@stored("blend")
@dataclass(frozen=True)
class Blend:
    """Fillers by name, and their weights. They work on the `root` scale, in the model's units."""

    fillers: dict[str, Filler]
    weights: dict[str, Array]
    """Each filler has a table by variable and class of distance. The tables sum to one.

    A table of one row serves all the variables.
    """
    root: Root = LINEAR
    local_weight: float = 0.0
    """The mean weight of all but the CP model, over the validation entries."""
    relations: Relations | None = None
    """The relations that the fills of a table are to keep."""
    scales: tuple[Scale, ...] = ()
    """The other scales that some of the variables have. They act on the fills in this order."""
    outdone: tuple[str, ...] = ()
    """The fillers that model the gaps, but too poorly to give the bands and the draws."""
    other_lenders: tuple[Lender, ...] = ()
    """The lenders that are not among the fillers."""

    @property
    def error_root(self) -> Root:
        """The scale on which the errors of the finished fills are measured."""
        root = self.root
        for scale in self.scales:
            if scale.replaces_root:
                root = root.straightened(scale.mode, scale.sizes != 0)
        return root

    @property
    def periods(self) -> dict[int, int]:
        """The length of each cycle that the fills draw on, by mode."""
        periods: dict[int, int] = {}
        for filler in self.fillers.values():
            periods |= filler.periods
        return periods

    @property
    def lenders(self) -> list[Lender]:
        """All that may lend to the gaps that are unlike the validated ones."""
        parts = [*self.fillers.values(), *self.other_lenders]
        return [part for part in parts if isinstance(part, Lender)]

    def has_lender(self, kind: type[Lender]) -> bool:
        return any(isinstance(lender, kind) for lender in self.lenders)

    def loan(self, data: FillerInput) -> Loan | None:
        """Return the loan of the first lender that has one for these samples."""
        loans = (data.once(lender.lend) for lender in self.lenders)
        return next(filter(None, loans), None)

    def correct_gaps(self, data: FillerInput, by_filler: Mapping[str, Tensor]) -> Tensor:
        """Return the blend of the fills that `fill_gaps` gave, less the CP model's fills."""
        fills = with_fallbacks(self.fillers, by_filler)
        variables, classes = classify_gaps(data)
        n_variables, n_classes = self.weights[CP].shape
        places = variables.clip(0, n_variables - 1) * n_classes + classes
        send = data.backend.send
        correction = data.backend.full(variables.shape, 0, float)
        for name, weights in self.weights.items():
            if name != CP:
                correction += send(weights.ravel())[places] * (fills[name] - fills[CP])

        loan = self.loan(data)
        if loan is None:
            return correction
        gaps = np.isnan(data.values)
        if isinstance(loan.fills, tuple):
            lent = sum(fills[name] for name in loan.fills) / len(loan.fills)
        else:
            lent = send(loan.fills[gaps])
        shares = send(np.broadcast_to(loan.shares, gaps.shape)[gaps])
        if loan.replaces is None:
            return correction + shares * (lent - fills[CP] - correction)
        weights = send(self.weights[loan.replaces].ravel())[places]
        return correction + shares * weights * (lent - fills[loan.replaces])

    def draw(
        self, data: FillerInput, spreads: Array, rng: np.random.Generator
    ) -> Iterator[Array] | None:
        """Simulate errors by the weightiest filler that can, the CP model aside.

        That model takes its noise as independent, and a blend is kept only where it is not.
        """
        others = [name for name in self.fillers if name != CP]
        for name in sorted(others, key=lambda name: -self.weights[name].sum()):
            errors = self.fillers[name].draw(data, spreads, rng)
            if errors is not None:
                return errors
        return None

    def model_of(self, data: FillerInput) -> Filler | None:
        """Return the filler that knows the whole distribution of these gaps, if any does."""
        for name, filler in reversed(self.fillers.items()):
            if name not in self.outdone and filler.is_a_model_of(data):
                return filler
        return None

    def for_variables(self, moved: Moved, mode: int | None) -> "Blend":
        """Return the blend for a batch's variables along `mode`, of which some may be new.

        A new variable gets the mean weights of the others, and a linear scale.
        """
        root = self.root
        if root.mode is not None and root.mode in moved.slices:
            root = root.for_slices(moved.slices[root.mode])
        weights = self.weights
        if mode is not None and mode in moved.slices and len(weights[CP]) > 1:
            weights = {
                name: carried(table, moved.slices[mode], table.mean(axis=0))
                for name, table in weights.items()
            }
        scales = tuple(scale.adapt(moved) for scale in self.scales)
        return replace(self, weights=weights, root=root, scales=scales)

    def adapt(self, mode: int, data: FillerInput | None) -> "Blend":
        """Adapt to other slices of `mode`. A filler that cannot do so passes its weight on."""
        fillers: dict[str, Filler] = {}
        weights: dict[str, Array] = {}
        for name, filler in self.fillers.items():
            adapted = filler.adapt(mode, data)
            if adapted is None:
                stand_in = stand_in_for(filler, fillers)
                weights[stand_in] = weights[stand_in] + self.weights[name]
            else:
                fillers[name] = adapted
                weights[name] = self.weights[name]
        lenders = tuple(filter(None, (lender.adapt(mode, data) for lender in self.other_lenders)))
        return replace(
            self, fillers=fillers, weights=weights, relations=None, other_lenders=lenders
        )
