"""A Gaussian with two levels: a row is its group's effect, plus its own part.

A group's effect and its traits are one normal vector, whose covariance is that *between* groups.
The rows' own parts are independent, with the covariance *within* groups. Each level of a factor,
such as a category or the number of a visit, shifts the rows that have it. All is learned by EM.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...._stored import stored
from ...._typing import Array
from ...groups import sum_by_group
from ..rows import count_values
from .normal import LEAST_VARIANCE, EstimatedNormal, centres_and_scales

# Rows are worked on in lots of whole groups, whose matrices have about this many cells in all.
_LOT_CELLS = 500_000
# A lot holds at least so many rows, which is enough to learn from.
_FEWEST_LOT_ROWS = 1000
# If a lot cannot hold every group, EM learns from so many rows of each that it does hold.
_ENOUGH_ROWS_PER_GROUP = 10
_MOST_ITERATIONS = 15
_TOLERANCE = 2e-3
# Correlations are drawn towards zero as if by this many more rows, or groups, for each column.
_PRIOR_ROWS = 0.5


class GroupRows(NamedTuple):
    """Some rows with NaN in their gaps, and the groups that they belong to."""

    values: Array
    groups: Array
    """Each row's group, which indexes `traits` and `in_fit`."""
    traits: Array
    in_fit: Array
    """Each group's position among those of the fit, or -1 if it is new."""
    levels: Sequence[Array] = ()
    """Each row's level of each factor, or -1 if it is unknown."""
    n_levels: Sequence[int] = ()

    @property
    def lot_length(self) -> int:
        """The number of rows that are worked on together."""
        width = self.values.shape[1] + self.traits.shape[1]
        return max(_LOT_CELLS // width**2, _FEWEST_LOT_ROWS)

    def take(self, rows: Array) -> tuple[Array, "GroupRows"]:
        """Return the groups that these `rows` belong to, and a table of only those."""
        groups, codes = np.unique(self.groups[rows], return_inverse=True)
        levels = [each[rows] for each in self.levels]
        own = self.values[rows], codes, self.traits[groups], self.in_fit[groups]
        return groups, GroupRows(*own, levels, self.n_levels)

    def lots(self) -> Iterator[tuple[Array, Array, "GroupRows"]]:
        """Yield the rows and the groups of each lot, and the lot."""
        sizes = np.bincount(self.groups, minlength=len(self.traits))
        lot_of_group = (np.cumsum(sizes) - sizes) // self.lot_length
        lot_of_row = lot_of_group[self.groups]
        order = np.argsort(lot_of_row, kind="stable")
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(lot_of_row[order]))):
            yield rows, *self.take(rows)

    def sample(self, rng: np.random.Generator) -> "GroupRows":
        """Return about one lot of random rows.

        Only many groups show how groups differ, so large ones give only some of their rows.
        """
        if len(self.groups) <= self.lot_length:
            return self.take(np.arange(len(self.groups)))[1]
        n_groups = len(self.traits)
        groups = rng.permutation(n_groups)[self.groups]
        order = np.lexsort((rng.random(len(groups)), groups))
        place_in_group = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        rows_per_group = max(self.lot_length // n_groups, _ENOUGH_ROWS_PER_GROUP)
        return self.take(order[place_in_group < rows_per_group][: self.lot_length])[1]


@stored("factor effects")
@dataclass(frozen=True)
class Effects:
    """How far each level of a factor shifts each column. A last, unknown level shifts none."""

    shifts: Array
    errors: Array
    """The variance of each shift, given the data."""
    variance: Array
    """The variance of the shifts among the levels, for each column."""

    @classmethod
    def unknown(cls, n_levels: int, variance: Array) -> "Effects":
        shifts = np.zeros((n_levels + 1, len(variance)))
        return cls(shifts, shifts + variance, variance)

    def updated(self, levels: Array, own_parts: Array, seen: Array, noise: Array) -> "Effects":
        """Take a step of EM, from the rows' expected `own_parts`, whose variance is `noise`."""
        length = len(self.shifts)
        levels = levels % length
        totals = sum_by_group(own_parts + self.shifts[levels], levels, length)
        shifts = totals / (np.bincount(levels, minlength=length)[:, None] + noise / self.variance)
        shifts[-1] = 0
        errors = 1 / (sum_by_group(1.0 * seen, levels, length) / noise + 1 / self.variance)
        variance = (shifts**2 + errors)[:-1].mean(axis=0) + LEAST_VARIANCE
        return Effects(shifts, errors, variance)

    def at_other_times(self, times: Array, others: Array) -> "Effects":
        """Expect shifts at `others` from those at these `times`, less surely the further off."""
        shifts = self.shifts[:-1]
        result = Effects.unknown(len(others), self.variance)
        result.shifts[:-1] = np.transpose([np.interp(others, times, each) for each in shifts.T])
        errors = np.transpose([np.interp(others, times, each) for each in self.errors[:-1].T])
        nearest = np.interp(others, times, range(len(times))).round().astype(int)
        distances = abs(others - times[nearest])
        speeds = abs(np.diff(shifts, axis=0)).sum(axis=0) / np.ptp(times)
        result.errors[:-1] = errors + np.minimum(np.outer(distances, speeds) ** 2, self.variance)
        return result

    def redrawn(self, rng: np.random.Generator) -> "Effects":
        return replace(self, shifts=rng.normal(self.shifts, np.sqrt(self.errors)))


class Posterior(NamedTuple):
    """What some rows say about their groups and their own parts, in the model's units."""

    means: Array
    """The expected effect and traits of each group."""
    covariances: Array
    own_parts: Array
    """The expected own part of each row."""
    gains: Array
    """For each row, the matrix that turns its observed residuals into its expected own part."""


class GroupPrediction(NamedTuple):
    """The mean and the standard deviation of each cell and of each trait, in the data's units."""

    values: Array
    value_spreads: Array
    traits: Array
    trait_spreads: Array


def _precisions_by_pattern(values: Array, covariance: Array) -> tuple[Array, Array]:
    """Invert the covariance of the observed cells, once for each pattern of gaps in the rows.

    Return those precisions, with zeros for the gaps, and the pattern of each row.
    """
    seen = ~np.isnan(values)
    # A last byte gives even a row of no columns something to be compared by.
    packed = np.c_[np.packbits(seen, axis=1), np.zeros(len(seen), np.uint8)]
    keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
    _, firsts, patterns = np.unique(keys, return_index=True, return_inverse=True)
    both = seen[firsts, :, None] & seen[firsts, None, :]
    return np.linalg.inv(np.where(both, covariance, np.eye(len(covariance)))) * both, patterns


def _times(matrices: Array, vectors: Array) -> Array:
    """Multiply each of the `vectors` by its own matrix."""
    return np.einsum("nij,nj->ni", matrices, vectors)


def _shrunk(scatter: Array, count: int) -> Array:
    """Return a covariance from the `scatter` of `count` rows, with smaller correlations."""
    share = count / (count + _PRIOR_ROWS * len(scatter))
    variances = scatter.diagonal() / count
    covariance = share * (scatter + scatter.T) / (2 * count)
    return covariance + np.diag((1 - share) * variances + LEAST_VARIANCE)


@stored("two-level Gaussian")
@dataclass(frozen=True)
class TwoLevel:
    """The model works on columns and traits that have been centred and scaled."""

    centres: Array
    scales: Array
    """The centres and the scales list the columns, and then the traits."""
    between: EstimatedNormal
    within: EstimatedNormal
    effects: Sequence[Effects]
    group_means: Array
    group_counts: Array
    """Each group of the fit has the mean and the number of its observations in each column."""

    @property
    def n_columns(self) -> int:
        return len(self.within.mean)

    @classmethod
    def start(cls, rows: GroupRows) -> "TwoLevel":
        """Make a first guess, from the groups' means and the deviations from them."""
        n_groups = len(rows.traits)
        n_columns = rows.values.shape[1]
        units = zip(centres_and_scales(rows.values), centres_and_scales(rows.traits), strict=True)
        centres, scales = map(np.concatenate, units)
        values = (rows.values - centres[:n_columns]) / scales[:n_columns]
        counts = sum_by_group(1.0 - np.isnan(values), rows.groups, n_groups)
        means = sum_by_group(np.nan_to_num(values), rows.groups, n_groups) / np.maximum(counts, 1)
        deviations = np.nan_to_num(values - means[rows.groups])
        traits = (rows.traits - centres[n_columns:]) / scales[n_columns:]
        by_group = np.c_[np.where(counts > 0, means, np.nan), traits]

        def guess(parts: Array, counts: Array) -> EstimatedNormal:
            # One more observation, of half the variance, keeps an empty column possible.
            scatter = parts.T @ parts + np.eye(len(counts)) / 2
            covariance = scatter / np.sqrt(np.outer(counts + 1, counts + 1))
            return EstimatedNormal(np.zeros(len(counts)), covariance, counts)

        between = guess(np.nan_to_num(by_group), count_values(by_group))
        within = guess(deviations, np.maximum(counts - 1, 0).sum(axis=0))
        effects = [Effects.unknown(n, np.full(n_columns, 0.5)) for n in rows.n_levels]
        nothing = np.empty((0, n_columns))
        return cls(centres, scales, between, within, effects, nothing, nothing)

    def _shifts(self, rows: GroupRows) -> Array:
        shifts = np.zeros(rows.values.shape)
        for effects, levels in zip(self.effects, rows.levels, strict=True):
            shifts += effects.shifts[levels]
        return shifts

    def _in_own_units(self, rows: GroupRows) -> tuple[Array, Array]:
        """Return the rows less the shifts of their levels, and the traits."""
        d = self.n_columns
        values = (rows.values - self.centres[:d]) / self.scales[:d] - self._shifts(rows)
        return values, (rows.traits - self.centres[d:]) / self.scales[d:]

    def _remembered(self, rows: GroupRows) -> tuple[Array, Array]:
        """Return the mean that the fit saw in each group and column, and the precision it has here.

        The rows may be those of the fit again. So the mean counts only for as many observations as
        these rows are too few to repeat.
        """
        means = np.zeros((len(rows.traits), self.n_columns))
        counts = np.zeros_like(means)
        is_known = (rows.in_fit >= 0) & (rows.in_fit < len(self.group_means))
        means[is_known] = self.group_means[rows.in_fit[is_known]]
        counts[is_known] = self.group_counts[rows.in_fit[is_known]]
        counts -= np.bincount(rows.groups, minlength=len(counts))[:, None]
        return means, counts.clip(0) / self.within.covariance.diagonal()

    def _posterior(self, rows: GroupRows, values: Array, traits: Array, means: Array) -> Posterior:
        """Condition on `values` and `traits` in the model's units, and on remembered `means`."""
        d = self.n_columns
        n_groups = len(traits)
        by_pattern, patterns = _precisions_by_pattern(values, self.within.covariance)
        by_row = by_pattern[patterns]
        values = np.nan_to_num(values)

        # The prior, the remembered means, the traits and the rows each add to the precision.
        prior = np.linalg.inv(self.between.covariance)
        direct = np.c_[self._remembered(rows)[1], ~np.isnan(traits) / LEAST_VARIANCE]
        precisions = prior + direct[:, :, None] * np.eye(len(prior))
        precisions[:, :d, :d] += sum_by_group(by_row, rows.groups, n_groups)
        pulls = prior @ self.between.mean + direct * np.c_[means, np.nan_to_num(traits)]
        pulls[:, :d] += sum_by_group(_times(by_row, values), rows.groups, n_groups)

        covariances = np.linalg.inv(precisions)
        expected = _times(covariances, pulls)
        gains = (self.within.covariance @ by_pattern)[patterns]
        own_parts = _times(gains, values - expected[rows.groups, :d])
        return Posterior(expected, covariances, own_parts, gains)

    def posterior(self, rows: GroupRows) -> Posterior:
        return self._posterior(rows, *self._in_own_units(rows), self._remembered(rows)[0])

    def _with_new_effects(self, rows: GroupRows, own_parts: Array) -> tuple["TwoLevel", Array]:
        """Update the factors in turn, and return what they leave of the rows' own parts."""
        seen = ~np.isnan(rows.values)
        noise = self.within.covariance.diagonal()
        effects = []
        for old, levels in zip(self.effects, rows.levels, strict=True):
            effects.append(old.updated(levels, own_parts, seen, noise))
            own_parts = own_parts + (old.shifts - effects[-1].shifts)[levels]
        return replace(self, effects=effects), own_parts

    def _em_step(self, rows: GroupRows) -> "TwoLevel":
        d = self.n_columns
        means, covariances, own_parts, gains = self.posterior(rows)
        model, own_parts = self._with_new_effects(rows, own_parts)

        mean = means.mean(axis=0)
        scatter = (means - mean).T @ (means - mean) + covariances.sum(axis=0)
        between = replace(self.between, mean=mean, covariance=_shrunk(scatter, len(means)))

        # An own part is uncertain in its gaps, and elsewhere as much as its group's effect is.
        within = self.within.covariance
        scatter = own_parts.T @ own_parts + len(gains) * within - gains.sum(axis=0) @ within
        scatter += np.tensordot(gains @ covariances[rows.groups, :d, :d], gains, ([0, 2], [0, 2]))
        covariance = _shrunk(scatter, len(gains))
        return replace(model, between=between, within=replace(self.within, covariance=covariance))

    def learned(
        self, rows: GroupRows, rng: np.random.Generator, n_iterations: int | None = None
    ) -> "TwoLevel":
        """Go on learning from a sample of the rows, and remember the means of them all."""
        nothing = np.empty((0, self.n_columns))
        model = replace(self, group_means=nothing, group_counts=nothing)
        lot = rows.sample(rng)
        for _ in range(n_iterations or _MOST_ITERATIONS):
            earlier = model
            model = model._em_step(lot)
            if _change(earlier, model) < _TOLERANCE:
                break

        is_named = rows.in_fit[rows.groups] >= 0
        values = model._in_own_units(rows)[0][is_named]
        groups = rows.in_fit[rows.groups[is_named]]
        n_groups = rows.in_fit.max() + 1
        counts = sum_by_group(1.0 - np.isnan(values), groups, n_groups)
        means = sum_by_group(np.nan_to_num(values), groups, n_groups) / np.maximum(counts, 1)
        return replace(model, group_means=means, group_counts=counts)

    def means_by_step(self) -> Array:
        """Return the mean of each column at each level of the last factor, in the data's units."""
        d = self.n_columns
        return self.effects[-1].shifts[:-1] * self.scales[:d] + self.centres[:d]

    def with_other_levels(self, rows: GroupRows, prior: Effects) -> "TwoLevel":
        """Learn the last factor from a `prior`, and from `rows` that have other levels of it."""
        kept = self.effects[:-1]
        lot = rows.sample(np.random.default_rng(0))
        expected = prior.shifts[lot.levels[-1]] * self.scales[: self.n_columns]
        lot = lot._replace(values=lot.values - expected)
        moves = Effects(0 * prior.shifts, prior.errors, variance=prior.errors)
        for _ in range(_MOST_ITERATIONS):
            model = replace(self, effects=[*kept, replace(moves, variance=prior.errors)])
            moves = model._with_new_effects(lot, model.posterior(lot).own_parts)[0].effects[-1]
        last = Effects(prior.shifts + moves.shifts, moves.errors, prior.variance)
        return replace(self, effects=[*kept, last])

    def _in_data_units(self, rows: GroupRows, groups: Array, own: Array) -> tuple[Array, Array]:
        """Return the rows and the traits, from the vectors of the `groups` and the `own` parts."""
        d = self.n_columns
        values = groups[rows.groups, :d] + own + self._shifts(rows)
        traits = groups[:, d:] * self.scales[d:] + self.centres[d:]
        return values * self.scales[:d] + self.centres[:d], traits

    def predict(self, rows: GroupRows) -> GroupPrediction:
        d = self.n_columns
        result = GroupPrediction(
            *(np.full(each.shape, np.nan) for each in 2 * [rows.values] + 2 * [rows.traits])
        )
        within = self.within.covariance
        for at_rows, at_groups, lot in rows.lots():
            means, covariances, own_parts, gains = self.posterior(lot)
            values, traits = self._in_data_units(lot, means, own_parts)
            result.values[at_rows] = values
            result.traits[at_groups] = traits

            # A gap inherits the part of its group's error that its row's other cells do not show.
            inherited = np.eye(d) - gains
            variances = (inherited @ covariances[lot.groups, :d, :d] * inherited).sum(axis=2)
            variances += (inherited * within).sum(axis=2)
            for effects, levels in zip(self.effects, lot.levels, strict=True):
                variances += _times(inherited**2, effects.errors[levels])
            result.value_spreads[at_rows] = np.sqrt(variances.clip(0)) * self.scales[:d]
            variances = covariances.diagonal(axis1=1, axis2=2)[:, d:]
            result.trait_spreads[at_groups] = np.sqrt(variances) * self.scales[d:]
        return result

    def draw(self, rows: GroupRows, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a model, and from it the gaps in the rows and in the traits.

        Data are simulated with the same gaps, and moved by the fills of what they differ by.
        """
        d = self.n_columns
        model = replace(
            self,
            between=self.between.redrawn(rng),
            within=replace(self.within.redrawn(rng), mean=self.within.mean),
            effects=[effects.redrawn(rng) for effects in self.effects],
        )
        centred = replace(model, between=replace(model.between, mean=0 * model.between.mean))
        drawn_values = np.full(rows.values.shape, np.nan)
        drawn_traits = np.full(rows.traits.shape, np.nan)
        for at_rows, at_groups, lot in rows.lots():
            groups = model.between.sample(len(at_groups), rng)
            own_parts = model.within.sample(len(at_rows), rng)
            values, traits = model._in_own_units(lot)
            values -= groups[lot.groups, :d] + own_parts
            traits -= groups[:, d:]
            means, precisions = model._remembered(lot)
            means -= rng.normal(groups[:, :d], 1 / np.sqrt(precisions + LEAST_VARIANCE))
            moves = centred._posterior(lot, values, traits, means)
            drawn = model._in_data_units(lot, groups + moves.means, own_parts + moves.own_parts)
            drawn_values[at_rows], drawn_traits[at_groups] = drawn
        return drawn_values, drawn_traits


def _change(old: TwoLevel, new: TwoLevel) -> float:
    """Return the largest change in a covariance or a shift."""
    changes = [new.between.covariance - old.between.covariance]
    changes.append(new.within.covariance - old.within.covariance)
    changes += [a.shifts - b.shifts for a, b in zip(new.effects, old.effects, strict=True)]
    return max(float(abs(change).max()) for change in changes)
