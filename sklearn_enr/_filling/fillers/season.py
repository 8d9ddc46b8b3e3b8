"""A cycle along an ordered mode, which lets a gap draw on the same phase of other cycles."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from ..._stored import stored
from ..._typing import Array
from ..clock import DAY, Clock
from .field import MOST_STEPS, Field, has_basis
from .interpolation import interpolate

# A wave of the mean profile is kept to the extent that it exceeds this many times its noise.
_NOISE_MULTIPLE = 4
# The spread at each phase is smoothed over this share of the cycle, and has this floor.
_SMOOTHING, _FLOOR = 1 / 48, 0.1


def fold(values: Array, mode: int, slots: Array, period: int) -> tuple[Array, Array]:
    """`values` with `mode` split into cycles and phases, and each step's place among the pairs.

    Steps can share a slot, as when summer time ends. Cycles with no step in them are left out.
    """
    cycles = np.unique(slots // period, return_inverse=True)[1]
    places, steps = cycles * period + slots % period, np.moveaxis(values, mode, 0)
    folded = np.full(((cycles.max() + 1) * period, *steps.shape[1:]), np.nan, values.dtype)
    folded[places] = steps
    shared = np.bincount(places)[places] > 1
    np.fmax.at(folded, places[shared], steps[shared])
    split = folded.reshape(-1, period, *steps.shape[1:])
    return np.moveaxis(split, (0, 1), (mode, mode + 1)), places


def unfold(folded: Array, mode: int, places: Array) -> Array:
    shape = folded.shape
    return folded.reshape(*shape[:mode], -1, *shape[mode + 2 :]).take(places, mode)


def _means(folded: Array, mode: int) -> tuple[Array, Array]:
    """At each phase, over cycles and any samples: the mean, and how many values it rests on."""
    axes, seen = tuple({0, mode}), ~np.isnan(folded)
    counts = seen.sum(axes, keepdims=True).squeeze(mode)
    totals = folded.sum(axes, float, keepdims=True, where=seen).squeeze(mode)
    means = interpolate(totals / np.where(counts > 0, counts, np.nan), mode)
    return np.nan_to_num(means), counts


def _profile(folded: Array, mode: int) -> tuple[Array, Array]:
    """The mean and the relative spread at each phase."""
    means, counts = _means(folded, mode)
    variances = _means((folded - np.expand_dims(means, mode)) ** 2, mode)[0]
    noise = np.mean(variances / np.maximum(counts - 1, 1), mode, keepdims=True)
    waves = fft.dct(means, axis=mode, norm="ortho")
    waves *= np.clip(1 - _NOISE_MULTIPLE * noise / (waves**2 + 1e-100), 0, 1)
    width = _SMOOTHING * means.shape[mode]
    spreads = np.sqrt(gaussian_filter1d(variances, width, mode, mode="wrap"))
    # Halfway to equal spreads, since slow changes are as large at a quiet phase as at any other.
    spreads = np.sqrt(spreads + _FLOOR * spreads.mean(mode, keepdims=True) + 1e-100)
    spreads /= spreads.mean(mode, keepdims=True)
    return fft.idct(waves, axis=mode, norm="ortho").astype(np.float32), spreads.astype(np.float32)


@stored("cycle")
@dataclass(frozen=True)
class Cycle:
    """Which phase each step along `mode` has."""

    mode: int
    period: int
    start: int | None = 0
    """The slot of the first step in fit; None if the steps are now others."""
    origin: float = 0.0
    step: float = 0.0
    """The time of slot 0, and from one slot to the next; zero if the fit had no dates."""

    @classmethod
    def of(cls, mode: int, period: int, clock: Clock | None) -> "Cycle":
        if clock is None:
            return cls(mode, period)
        # Cycles begin at midnight, when a break between neighbours usually costs the least.
        start = round(clock.local[0] % DAY / clock.step)
        return cls(mode, period, start, float(clock.local[0] - start * clock.step), clock.step)

    def slots(self, length: int, clock: Clock | None) -> Array:
        if clock is None or not self.step:
            return (self.start or 0) + np.arange(length)
        return np.round((clock.local - self.origin) / self.step).astype(np.int64)

    def between_cycles(self, values: Array, clock: Clock | None) -> Array:
        """The simplest seasonal fill: a line between the nearest cycles that have that phase."""
        slots = self.slots(values.shape[self.mode], clock)
        folded, places = fold(values, self.mode, slots, self.period)
        return unfold(interpolate(folded, self.mode), self.mode, places)


@stored("season")
@dataclass(frozen=True, eq=False)
class Season:
    """A profile over the cycle, and a field on cycles x phases for the rest.

    Its values are standardized.
    """

    cycle: Cycle
    means: Array
    spreads: Array
    """Shaped like the data, with phases for steps, and with one sample if those are not steps."""
    field: Field

    @classmethod
    def learn(
        cls,
        cycle: Cycle,
        values: Array,
        clock: Clock | None,
        ordered: tuple[bool, ...],
        rng: np.random.Generator,
        rounds: int,
        start: "Season | None" = None,
    ) -> "Season | None":
        mode, slots = cycle.mode, cycle.slots(values.shape[cycle.mode], clock)
        folded = fold(values, mode, slots, cycle.period)[0]
        means, spreads = _profile(folded, mode)
        rest = (folded - np.expand_dims(means, mode)) / np.expand_dims(spreads, mode)
        ordered = (*ordered[:mode], True, True, *ordered[mode + 1 :])
        if not mode:
            rest, ordered = rest[None], (False, *ordered)  # The whole series is one sample.
        if not has_basis(rest, ordered):
            return None
        field = Field.learn(rest, ordered, rng, rounds, start.field if start else None)
        return cls(cycle, means, spreads, field)

    def _best_start(self, values: Array) -> int:
        """The phase of the first step at which the profile is nearest to the values."""
        values, means = (np.moveaxis(a, self.cycle.mode, 0) for a in (values, self.means))
        period, seen, means = self.cycle.period, ~np.isnan(values), means.astype(float)
        counts = seen.sum(0)
        centred = values - values.sum(0, where=seen) / np.maximum(counts, 1)
        folded = fold(centred, 0, np.arange(len(values)), period)[0]
        totals, weights = np.nansum(folded, 0), (~np.isnan(folded)).sum(0)

        def slid(data: Array, profile: Array) -> Array:
            return fft.irfft(fft.rfft(data, axis=0).conj() * fft.rfft(profile, axis=0), period, 0)

        # Each series may have moved to another level, so its profile is centred on the same steps.
        energies = slid(weights, means**2) - slid(weights, means) ** 2 / np.maximum(counts, 1)
        return int((energies - 2 * slid(totals, means)).reshape(period, -1).sum(1).argmin())

    def _folded(self, values: Array, clock: Clock | None, in_order: bool) -> Any:
        """As `fold`; None if the cycle cannot be followed in these samples."""
        cycle, mode = self.cycle, self.cycle.mode
        dated = clock is not None and cycle.step > 0
        if not (mode or in_order) or (clock and dated and clock.step < cycle.step / 2):
            return None
        if not dated and (mode == 0 or cycle.start is None):
            cycle = replace(cycle, start=self._best_start(values))
        return fold(values, mode, cycle.slots(values.shape[mode], clock), cycle.period)

    def fill(
        self,
        values: Array,
        clock: Clock | None,
        in_order: bool,
        max_steps: int = MOST_STEPS,
        rough: bool = False,
    ) -> Array:
        """As `Field.fill`, or all NaN."""
        if (found := self._folded(values, clock, in_order)) is None:
            return np.full_like(values, np.nan)
        (folded, places), mode = found, self.cycle.mode
        means, spreads = np.expand_dims(self.means, mode), np.expand_dims(self.spreads, mode)
        rest = (folded - means) / spreads
        filled = self.field.fill(rest if mode else rest[None], in_order, max_steps, rough)
        return unfold(means + spreads * filled.reshape(rest.shape), mode, places)

    def error(
        self, values: Array, clock: Clock | None, in_order: bool, rng: np.random.Generator
    ) -> Array | None:
        """As `Field.error`, for the gaps of `values`."""
        if (found := self._folded(values, clock, in_order)) is None:
            return None
        gaps, mode = np.isnan(found[0]), self.cycle.mode
        error = self.field.error(gaps if mode else gaps[None], in_order, rng)
        return unfold(error if mode else error[0], mode, found[1])
