"""A cycle along an ordered mode, which lets a gap draw on the same phase of other cycles.

The mode is *folded* into two, cycles and phases, as a series of hours is into days and hours of the
day. A step's *slot* counts the phases that have passed since some cycle began.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from ..._backend import NUMPY, Backend
from ..._stored import stored
from ..._typing import Array
from ..clock import DAY, Clock
from .field import MOST_STEPS, Field, has_basis
from .interpolation import interpolate

# A wave of the mean profile is kept to the extent that it exceeds this many times its noise.
_NOISE_MULTIPLE = 4
# The spread at each phase is smoothed over this share of the cycle.
_SMOOTHING = 1 / 48
# This share of the mean spread is added to each, so that no phase counts as free of noise.
_FLOOR = 0.1


class Folded(NamedTuple):
    values: Array
    places: Array
    """Each step's place among the pairs of a cycle and a phase."""


def fold(values: Array, mode: int, slots: Array, period: int) -> Folded:
    """Split `mode` of the `values` into cycles and phases. Cycles with no step are left out."""
    cycles = np.unique(slots // period, return_inverse=True)[1]
    places = cycles * period + slots % period
    steps = np.moveaxis(values, mode, 0)
    folded = np.full(((cycles.max() + 1) * period, *steps.shape[1:]), np.nan, values.dtype)
    folded[places] = steps
    # Two steps share a slot when summer time ends. An observation then wins over a gap.
    shared = np.bincount(places)[places] > 1
    np.fmax.at(folded, places[shared], steps[shared])
    split = folded.reshape(-1, period, *steps.shape[1:])
    return Folded(np.moveaxis(split, (0, 1), (mode, mode + 1)), places)


def unfold(folded: Array, mode: int, places: Array) -> Array:
    """Undo `fold`."""
    shape = folded.shape
    return folded.reshape(*shape[:mode], -1, *shape[mode + 2 :]).take(places, mode)


def _means(folded: Array, mode: int) -> tuple[Array, Array]:
    """Return each phase's mean over cycles and any samples, and how many values it rests on."""
    axes = tuple({0, mode})
    seen = ~np.isnan(folded)
    counts = seen.sum(axes, keepdims=True).squeeze(mode)
    totals = folded.sum(axes, float, keepdims=True, where=seen).squeeze(mode)
    means = interpolate(totals / np.where(counts > 0, counts, np.nan), mode)
    return np.nan_to_num(means), counts


def _profile(folded: Array, mode: int) -> tuple[Array, Array]:
    """Return the mean and the relative spread at each phase."""
    means, counts = _means(folded, mode)
    variances = _means((folded - np.expand_dims(means, mode)) ** 2, mode)[0]

    # Cosine waves of the mean that its own sampling noise could explain are shrunk away.
    noise = np.mean(variances / np.maximum(counts - 1, 1), mode, keepdims=True)
    waves = fft.dct(means, axis=mode, norm="ortho")
    waves *= np.clip(1 - _NOISE_MULTIPLE * noise / (waves**2 + 1e-100), 0, 1)
    means = fft.idct(waves, axis=mode, norm="ortho")

    width = _SMOOTHING * means.shape[mode]
    spreads = np.sqrt(gaussian_filter1d(variances, width, mode, mode="wrap"))
    # Halfway to equal spreads, since slow changes are as large at a quiet phase as at any other.
    spreads = np.sqrt(spreads + _FLOOR * spreads.mean(mode, keepdims=True) + 1e-100)
    spreads /= spreads.mean(mode, keepdims=True)
    return means.astype(np.float32), spreads.astype(np.float32)


def _cross_correlation(data: Array, profile: Array) -> Array:
    """Sum over phases the `data` times the `profile` that starts at each phase in turn."""
    spectrum = fft.rfft(data, axis=0).conj() * fft.rfft(profile, axis=0)
    return fft.irfft(spectrum, len(data), axis=0)


def _as_samples(folded: Array, mode: int) -> Array:
    """Make all the steps one sample if they were mode 0, which a field treats as samples."""
    return folded[None] if mode == 0 else folded


@stored("cycle")
@dataclass(frozen=True)
class Cycle:
    """Which phase each step along `mode` has."""

    mode: int
    period: int
    start: int | None = 0
    """The slot of the first step in fit; None if the steps are now others."""
    origin: float = 0.0
    """The time of slot 0."""
    step: float = 0.0
    """The time from one slot to the next; zero if the fit had no dates."""

    @classmethod
    def of(cls, mode: int, period: int, clock: Clock | None) -> "Cycle":
        if clock is None or clock.only_counts:
            return cls(mode, period)
        # Cycles begin at midnight, when a break between neighbours usually costs the least.
        start = round(clock.local[0] % DAY / clock.step)
        return cls(mode, period, start, float(clock.local[0] - start * clock.step), clock.step)

    def slots(self, length: int, clock: Clock | None) -> Array:
        if clock is not None and clock.only_counts:
            return (self.start or 0) + clock.steps - clock.steps[0]
        if clock is None or not self.step:
            return (self.start or 0) + np.arange(length)
        return np.round((clock.local - self.origin) / self.step).astype(np.int64)

    def fold(self, values: Array, clock: Clock | None) -> Folded:
        return fold(values, self.mode, self.slots(values.shape[self.mode], clock), self.period)

    def between_cycles(self, values: Array, clock: Clock | None) -> Array:
        """Fill by a line between the nearest cycles that have that phase, as a simple rival."""
        folded, places = self.fold(values, clock)
        return unfold(interpolate(folded, self.mode), self.mode, places)


def _best_start(cycle: Cycle, means: Array, values: Array, clock: Clock | None) -> int:
    """Return the phase of the first step at which the profile is nearest to the values."""
    period = cycle.period
    values = np.moveaxis(values, cycle.mode, 0)
    profile = np.moveaxis(means, cycle.mode, 0).astype(float)
    seen = ~np.isnan(values)
    counts = np.maximum(seen.sum(0), 1)
    # Each series may have moved to another level, so both it and its profile are centred.
    centred = values - values.sum(0, where=seen) / counts
    slots = replace(cycle, start=0).slots(len(values), clock)
    folded = fold(centred, 0, slots, period).values
    totals = np.nansum(folded, 0)
    weights = (~np.isnan(folded)).sum(0)

    # |values - profile|^2 is a constant, plus |profile|^2, less twice their product.
    squares = _cross_correlation(weights, profile**2)
    squares -= _cross_correlation(weights, profile) ** 2 / counts
    distances = squares - 2 * _cross_correlation(totals, profile)
    return int(distances.reshape(period, -1).sum(1).argmin())


def _in_phase(cycle: Cycle, means: Array, values: Array, clock: Clock | None) -> Cycle | None:
    """Return the `cycle` as it lies in new `values`, or None if they are too short to show it."""
    if clock is not None and cycle.step > 0:
        # With much shorter steps, several would fall in each slot.
        return None if clock.step < cycle.step / 2 else cycle
    if cycle.mode == 0 or cycle.start is None:
        return replace(cycle, start=_best_start(cycle, means, values, clock))
    return cycle


@stored("profile")
@dataclass(frozen=True, eq=False)
class Profile:
    """The mean of each series at each phase of a cycle."""

    cycle: Cycle
    means: Array

    @classmethod
    def of(cls, cycle: Cycle, values: Array, clock: Clock | None) -> "Profile":
        return cls(cycle, _profile(cycle.fold(values, clock).values, cycle.mode)[0])

    def at(self, values: Array, clock: Clock | None) -> Array:
        """Lay the profile on the steps of `values`. With no dates, the values show the phase."""
        mode = self.cycle.mode
        cycle = _in_phase(self.cycle, self.means, values, clock)
        if cycle is None:
            return self.means.mean(mode, keepdims=True)
        return self.means.take(cycle.slots(values.shape[mode], clock) % cycle.period, mode)


@stored("season")
@dataclass(frozen=True, eq=False)
class Season:
    """A profile over the cycle, and a field on cycles x phases for the rest.

    Its values are standardized.
    """

    cycle: Cycle
    means: Array
    spreads: Array
    """The spreads, shaped like the data with phases for steps, and any other samples as one."""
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
        backend: Backend = NUMPY,
    ) -> "Season | None":
        """Learn a season, going on from any `start`'s field. Return None if nothing is seen.

        The field, which is most of the work, runs on the `backend`.
        """
        mode = cycle.mode
        folded = cycle.fold(values, clock).values
        means, spreads = _profile(folded, mode)
        residuals = (folded - np.expand_dims(means, mode)) / np.expand_dims(spreads, mode)
        residuals = _as_samples(residuals, mode)
        # Both the cycles and the phases are ordered.
        ordered = (*ordered[:mode], True, True, *ordered[mode + 1 :])
        if mode == 0:
            ordered = (False, *ordered)
        if not has_basis(residuals, ordered):
            return None
        earlier = None if start is None else start.field
        field = Field.learn(backend.send(residuals), ordered, rng, rounds, earlier)
        return cls(cycle, means, spreads, field)

    def _fold(self, values: Array, clock: Clock | None, in_order: bool) -> Folded | None:
        """Fold the samples by the cycle, or return None if it cannot be followed in them."""
        if self.cycle.mode == 0 and not in_order:
            return None
        cycle = _in_phase(self.cycle, self.means, values, clock)
        return None if cycle is None else cycle.fold(values, clock)

    def fill(
        self,
        values: Array,
        clock: Clock | None,
        in_order: bool,
        max_steps: int = MOST_STEPS,
        rough: bool = False,
        backend: Backend = NUMPY,
    ) -> Array:
        """Fill as `Field.fill` does, or return all NaN if the cycle cannot be followed."""
        folded = self._fold(values, clock, in_order)
        if folded is None:
            return np.full_like(values, np.nan)
        mode = self.cycle.mode
        means = np.expand_dims(self.means, mode)
        spreads = np.expand_dims(self.spreads, mode)
        residuals = (folded.values - means) / spreads
        samples = backend.send(_as_samples(residuals, mode))
        filled = backend.fetch(self.field.fill(samples, in_order, max_steps, rough))
        return unfold(means + spreads * filled.reshape(residuals.shape), mode, folded.places)

    def errors(
        self, values: Array, clock: Clock | None, in_order: bool, rng: np.random.Generator
    ) -> Iterator[Array] | None:
        """Draw `Field.error` in the gaps endlessly, or return None if the cycle is lost."""
        folded = self._fold(values, clock, in_order)
        if folded is None:
            return None
        return self._errors(folded, in_order, rng)

    def _errors(self, folded: Folded, in_order: bool, rng: np.random.Generator) -> Iterator[Array]:
        mode = self.cycle.mode
        gaps = np.isnan(folded.values)
        while True:
            error = self.field.error(_as_samples(gaps, mode), in_order, rng)
            yield unfold(error.reshape(gaps.shape), mode, folded.places)
